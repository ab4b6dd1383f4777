"""From context columns to tensors."""
