"""From a user's table or file to checked arrays and their names."""
