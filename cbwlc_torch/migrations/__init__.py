"""What brings the checkpoints of earlier releases up to date as they open."""
