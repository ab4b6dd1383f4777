"""What `serving.litellm` needs beside its hooks: requests, their prices, and their reports."""
