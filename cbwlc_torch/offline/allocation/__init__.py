"""From predictions for new rows to a plan that keeps the limits."""
