"""Wording and HTML that reports, a policy in a notebook, and the service share."""
