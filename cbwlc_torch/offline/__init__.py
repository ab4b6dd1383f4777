"""From a whole log to a policy: the final fit, and what the log says of its worth."""
