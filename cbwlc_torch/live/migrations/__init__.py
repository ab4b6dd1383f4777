"""What brings the live books and the stores of earlier releases up to date as they open."""
