"""What `cbwlc init` guesses of a table: the roles of its columns, and which of them leak."""
