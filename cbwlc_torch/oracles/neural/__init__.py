"""The default oracle's parts, and its compiled kernel."""
