"""A user's own function of the weights: `statistic=Statistic(...)`."""
