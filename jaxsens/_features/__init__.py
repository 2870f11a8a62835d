"""The steps of selection after the treatment. Each is a folder that has all there is of it."""
