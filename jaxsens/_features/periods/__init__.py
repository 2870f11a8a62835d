"""A treatment that is given again in each of several periods."""
