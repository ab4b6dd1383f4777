"""Users' frozen encoders, which turn raw values into vectors before a column is encoded."""
