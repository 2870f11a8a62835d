"""The studies that are timed."""

import numpy as np
import pandas as pd

import jaxsens

LAMBDAS = np.exp([0, 0.5, 1, 2, 3])
FISH_COVARIATES = (
    "gender + age + income + income_missing + C(race) + education + smoking_ever + smoking_now"
)


class Case:
    """One study, as a table for jaxsens and as arrays for the others."""

    def __init__(self, table, **options):
        self.table = table
        self.options = {"treatment": "a", "outcome": "y", "progress": False} | options

    def analyze(self, **options):
        return jaxsens.analyze(self.table, **{"lambdas": LAMBDAS} | self.options | options)

    def arrays(self):
        sample = self.analyze(n_boot=0)._job.sample
        return np.ascontiguousarray(sample.covariates.matrix), sample.a, sample.y


def fish():
    study = {"treatment": "fish_level", "treated": "high", "outcome": "log2(mercury)"}
    return Case(jaxsens.datasets.load_fish(), covariates=FISH_COVARIATES, **study)


def normal(n, p=20, rare_levels=0):
    """Normal covariates; the log odds have deviation 0.8. Each rare level has about six rows."""
    rng = np.random.default_rng(0)
    x = rng.standard_normal((p, n))
    table = pd.DataFrame(x.T, columns=[f"x{j}" for j in range(p)], copy=False)
    if rare_levels:
        level = rng.integers(n // 6, size=n)
        table["site"] = pd.Categorical(np.where(level < rare_levels, level + 1, 0))
    covariates = list(table)
    table["a"] = rng.random(n) < 1 / (1 + np.exp(0.5 - 0.8 * x.sum(axis=0) / np.sqrt(p)))
    table["y"] = table["a"] + 0.4 * x[:5].sum(axis=0) + rng.standard_normal(n)
    return Case(table, covariates=covariates)
