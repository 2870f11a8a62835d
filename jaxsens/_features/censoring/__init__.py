"""A time to an event, which censoring may hide."""
