"""What a table shows of itself: its columns' roles, which of them leak, which rows go together."""
