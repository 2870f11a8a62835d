"""What a table seems to hold, by the names and words in its columns."""
