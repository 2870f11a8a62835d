"""Quantile balancing with many covariates: too narrow without folds, and safe with them.

The outcome is linear in the covariates with standard normal noise, and there is no effect. So the
sharp bounds on the ATE are ±(Λ - 1/Λ) times the normal density at its Λ/(Λ + 1) quantile.
"""

import warnings

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import jaxsens

LAMBDA = 2


def main(n=500, p=50, data_sets=200):
    rng, found = np.random.default_rng(0), {"No folds": [], "Five folds": []}
    for seed in range(data_sets):
        x = rng.normal(size=(n, p))
        data = pd.DataFrame(x).add_prefix("x")
        options = {"covariates": list(data), "lambdas": LAMBDA, "n_boot": 0, "seed": seed}
        data["a"] = rng.random(n) < expit(0.5 * x[:, 0])
        data["y"] = x[:, :5].sum(axis=1) + rng.normal(size=n)
        for bounds, folds in zip(found.values(), (None, 5), strict=True):
            with warnings.catch_warnings(action="ignore", category=jaxsens.AnalysisWarning):
                result = jaxsens.analyze(
                    data,
                    treatment="a",
                    outcome="y",
                    estimator="quantile_balancing",
                    folds=folds,
                    **options,
                )
            bounds.append(result.to_frame().loc[0, ["lower", "upper"]])
    sharp = (LAMBDA - 1 / LAMBDA) * norm.pdf(norm.ppf(LAMBDA / (LAMBDA + 1)))
    table = pd.DataFrame({name: pd.DataFrame(bounds).mean() for name, bounds in found.items()}).T
    table.loc["Sharp"] = -sharp, sharp
    print(table.round(3))
    return table


if __name__ == "__main__":
    main()
