"""A quantile of the outcome in each arm: `statistic=Quantile(...)`."""
