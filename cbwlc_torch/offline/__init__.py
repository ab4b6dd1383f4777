"""From a whole log to a policy: the final fit, and off-policy estimates of its value."""
