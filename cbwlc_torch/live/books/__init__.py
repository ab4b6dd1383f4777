"""A live bandit's books: its choices, their charges, and the counters under every limit.

They depend on no model, and the same code keeps them in memory and in a store.
"""
