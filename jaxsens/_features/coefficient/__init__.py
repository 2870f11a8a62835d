"""A coefficient of a marginal structural model: `statistic=Coefficient(...)`."""
