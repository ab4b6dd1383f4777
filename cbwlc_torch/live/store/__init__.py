"""A live bandit that many processes share: its tables, its learner's lease, and its snapshots.

docs/store.md describes the format.
"""
