"""How often each 90% interval misses the population's range of effects, and how wide it is.

Each design has two normal covariates and 200 rows. The log odds of treatment have a deviation of
0.5 where overlap is good, and of 2 where it is poor. The true range is that of 400,000 rows.
"""

import argparse
import multiprocessing
import warnings
from concurrent.futures import ProcessPoolExecutor

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxsens

GOOD, POOR = 0.5, 2.0
LAMBDAS = [1, 2]
INTERVALS = "percentile", "guarded", "analytic"
RMST, RISK = (jaxsens.Survival("time", "event", horizon=1, measure=m) for m in ("rmst", "risk"))
DESIGNS = {
    "Binary, good overlap": (GOOD, {"outcome": "binary"}),
    "Binary, poor overlap": (POOR, {"outcome": "binary"}),
    "Skewed, good overlap": (GOOD, {"outcome": "skewed"}),
    "Skewed, poor overlap": (POOR, {"outcome": "skewed"}),
    "Rare, good overlap": (GOOD, {"outcome": "rare"}),
    "Rare, poor overlap": (POOR, {"outcome": "rare"}),
    "Normal, poor, saipw": (POOR, {"estimator": "saipw"}),
    "Binary, poor, saipw": (POOR, {"outcome": "binary", "estimator": "saipw"}),
    "Normal, poor, quantile balancing": (POOR, {"estimator": "quantile_balancing"}),
    "Normal, poor, ATT": (POOR, {"estimand": "att"}),
    "Normal, poor, overlap population": (POOR, {"estimand": "ato"}),
    "Binary, poor, risk ratio": (POOR, {"outcome": "binary", "scale": "risk_ratio"}),
    "Normal, poor, weights and clusters": (POOR, {"weights": "w", "cluster": "site"}),
    "Restricted mean, good overlap": (GOOD, {"outcome": RMST}),
    "Risk by a horizon, good overlap": (GOOD, {"outcome": RISK}),
    "Five imputations, good overlap": (GOOD, {"imputations": 5}),
}


def draw(rng, n, slope, *, clustered, arm=None):
    """A study. Given an arm, everyone is put in it, weighted by their chance of being there."""
    u, v, noise = rng.normal(size=(3, n))
    site = np.arange(n) // 4
    if clustered:
        u, noise = (np.sqrt(0.7) * z + np.sqrt(0.3) * rng.normal(size=n)[site] for z in (u, noise))
    chance = expit(slope * (0.8 * u + 0.6 * v) - 0.3)
    a = rng.random(n) < chance if arm is None else np.full(n, arm)
    time, end = rng.exponential(np.exp(0.4 * a - 0.5 * u)), rng.uniform(0, 3, n)
    return pd.DataFrame(
        {
            "u": u,
            "v": v,
            "a": a,
            "site": site,
            "w": rng.lognormal(0, 0.5, n) if arm is None else np.where(a, chance, 1 - chance),
            "normal": 0.5 * a + 0.7 * u + noise,
            "binary": rng.random(n) < expit(0.5 * a + 0.7 * u - 0.5),
            "rare": rng.random(n) < expit(0.3 * a + 0.5 * u - 3.8),
            "skewed": np.exp(0.3 * a + 0.4 * u + 0.8 * noise),
            "time": np.minimum(time, end),
            "event": time <= end,
        }
    )


def imputed(rng, data, count):
    """Lose about a third of the outcomes, and draw them from a Bayesian linear regression."""
    lost = (rng.random(len(data)) < expit(0.5 * data["u"] - 0.7)).to_numpy()
    z = np.column_stack([np.ones(len(data)), data[["a", "u", "v"]].astype(float)])
    coef, (squares,), *_ = np.linalg.lstsq(z[~lost], data["normal"][~lost])
    for _ in range(count):
        variance = squares / rng.chisquare((~lost).sum() - len(coef))
        drawn = rng.multivariate_normal(coef, variance * np.linalg.inv(z[~lost].T @ z[~lost]))
        guess = z @ drawn + np.sqrt(variance) * rng.normal(size=len(data))
        yield data.assign(normal=np.where(lost, guess, data["normal"]))


def one_design(name, data_sets, n_boot, population):
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    slope, given = DESIGNS[name]
    options = {"treatment": "a", "outcome": "normal", "covariates": ["u", "v"]} | given
    options |= {"lambdas": LAMBDAS, "alpha": 0.1, "progress": False}
    count, clustered = options.pop("imputations", 0), "cluster" in options
    rng = np.random.default_rng(list(DESIGNS).index(name))
    arms = [
        draw(rng, population // 2, slope, clustered=clustered, arm=arm) for arm in (False, True)
    ]
    whole = options | {"weights": "w", "cluster": None, "n_boot": 0}
    truth = jaxsens.analyze(pd.concat(arms), **whole).to_frame()
    limits = {kind: [] for kind in INTERVALS if not (count and kind == "guarded")}
    for seed in range(data_sets):
        data = draw(rng, 200, slope, clustered=clustered)
        tables = list(imputed(rng, data, count)) if count else [data]
        for kind, found in limits.items():
            how = {"interval": kind, "seed": seed, "n_boot": 0 if kind == "analytic" else n_boot}
            results = [jaxsens.analyze(table, **options, **how) for table in tables]
            result = jaxsens.pool(results) if count else results[0]
            found.append(result.to_frame()[["ci_lower", "ci_upper"]].to_numpy().T)
    columns = {"design": name, "Lambda": LAMBDAS}
    for kind, found in limits.items():
        lower, upper = np.swapaxes(found, 0, 1)
        covered = (lower <= truth["lower"].to_numpy()) & (upper >= truth["upper"].to_numpy())
        columns[f"{kind}_missed"] = 1 - covered.mean(axis=0)  # No interval counts as a miss.
        columns[f"{kind}_width"] = np.nanmedian(upper - lower, axis=0)
    return pd.DataFrame(columns)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=500)
    parser.add_argument("--n-boot", type=int, default=500)
    parser.add_argument("--population", type=int, default=400_000)
    parser.add_argument("--csv", help="also save the table here")
    options = parser.parse_args(arguments)
    sizes = options.data_sets, options.n_boot, options.population
    with ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")) as pool:
        parts = [pool.submit(one_design, name, *sizes) for name in DESIGNS]
        table = pd.concat(part.result() for part in parts)
    print(table.round(3).to_string(index=False))
    if options.csv:
        table.to_csv(options.csv, index=False)


if __name__ == "__main__":
    main()
