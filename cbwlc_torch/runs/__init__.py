"""Runs, and what is stored of them."""
