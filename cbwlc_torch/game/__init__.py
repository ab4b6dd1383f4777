"""The game of Algorithm 1."""
