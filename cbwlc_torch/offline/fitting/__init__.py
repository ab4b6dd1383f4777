"""Fitting the final model to a whole log, once for each fold."""
