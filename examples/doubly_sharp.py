"""The simulation of Dorn, Guo and Kallus (arXiv:2112.11449), for `estimator="dvds"`.

There is no effect, and each study has 1,000 rows. An interval covers if it holds the sharp bounds.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.special import expit
from scipy.stats import norm

import jaxsens

LAMBDAS = np.array([1, 1.5, 2])
RAW = "x1 + x2 + x3 + x4 + x5"
PROPENSITY, OUTCOME = "x1 + I(x2 > 0) + x2:x3", "I(x1 > 0) + x2 + x2:x3 + I(x4**2)"
CASES = {
    "Boosting, binary": {"outcome": "binary", "covariates": RAW, "learners": "boosting"},
    "Boosting, continuous": {"covariates": RAW, "learners": "boosting"},
    "Linear, right terms": {"covariates": PROPENSITY, "outcome_covariates": OUTCOME},
    "Linear, wrong propensity": {"covariates": "x3 + x4 + x5", "outcome_covariates": OUTCOME},
    "Linear, wrong outcome models": {"covariates": PROPENSITY, "outcome_covariates": RAW},
}


def draw(rng, n):
    x1, x2, x3, x4, _ = x = rng.uniform(-1, 1, (5, n))
    data = pd.DataFrame({f"x{j + 1}": values for j, values in enumerate(x)})
    data["e"] = expit(-(x1 + 0.5 * (x2 > 0) + 0.5 * x2 * x3))
    data["mu"] = expit(-(0.5 * x1 + x2 + 0.25 * x2 * x3))
    data["a"], data["binary"] = rng.random(n) < data["e"], rng.random(n) < data["mu"]
    data["continuous"] = 2 * np.sign(x1) + x2 + x2 * x3 + (1 + x4**2) * rng.normal(size=n)
    return data


def sharp_bounds(outcome):
    """`(2, len(LAMBDAS))`: by formula, or for the binary outcome as a mean over many rows."""
    if outcome == "continuous":
        upper = 4 / 3 * (LAMBDAS - 1 / LAMBDAS) * norm.pdf(norm.ppf(LAMBDAS / (LAMBDAS + 1)))
        return np.stack([-upper, upper])
    e, mu = draw(np.random.default_rng(0), 10**6)[["e", "mu"]].to_numpy().T[:, :, None]
    rise = np.minimum(1 - (1 - mu) / LAMBDAS, LAMBDAS * mu) - mu
    fall = mu - np.maximum(1 - LAMBDAS * (1 - mu), mu / LAMBDAS)
    return np.stack([-((1 - e) * fall + e * rise), (1 - e) * rise + e * fall]).mean(axis=1)


def one_study(name, seed):
    options = {"treatment": "a", "outcome": "continuous", "lambdas": LAMBDAS} | CASES[name]
    with warnings.catch_warnings(action="ignore", category=jaxsens.AnalysisWarning):
        data = draw(np.random.default_rng([1, seed]), 1000)
        result = jaxsens.analyze(data, estimator="dvds", seed=seed, progress=False, **options)
    return result.to_frame().to_numpy().T[1:]


def one_case(name, data_sets, run=map):
    found = run(one_study, [name] * data_sets, range(data_sets))
    lower, upper, ci_lower, ci_upper = np.swapaxes(list(found), 0, 1)
    truth = sharp_bounds(CASES[name].get("outcome", "continuous"))
    columns = {"case": name, "Lambda": LAMBDAS, "sharp_lower": truth[0], "sharp_upper": truth[1]}
    columns |= {"mean_lower": lower.mean(axis=0), "mean_upper": upper.mean(axis=0)}
    covered = (ci_lower <= truth[0]) & (ci_upper >= truth[1])
    return pd.DataFrame(columns | {"coverage": covered.mean(axis=0)})


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=300)
    parser.add_argument("--only", default="", help="run the cases whose names start so")
    options = parser.parse_args(arguments)
    names = [name for name in CASES if name.startswith(options.only)]
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        table = pd.concat(one_case(name, options.data_sets, pool.map) for name in names)
    print(table.round(3).to_string(index=False))


if __name__ == "__main__":
    main()
