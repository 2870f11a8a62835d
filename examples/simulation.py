"""The simulation table of Zhao, Small and Bhattacharya, by vmapping the core over data sets.

A binary outcome is missing at random, and the response model leaves out a square term. The 90%
interval misses if it does not contain the whole of the population's range of means. With
--all-intervals, the guarded and the analytic interval are set beside the paper's.
"""

import argparse
import functools
import itertools
import os
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pandas as pd
from scipy.special import expit

from jaxsens import core

N = 200
LOG_LAMBDAS = np.array([0, 0.1, 0.2, 0.5, 1, 2])
SUPPORT = 2.5 * np.linspace(-1, 1, 11) ** 3
# Every (x, a, y) that a row can have.
CELLS = np.array(list(itertools.product(SUPPORT, (0.0, 1.0), (0.0, 1.0))))
AT_ONCE = 2
INTERVALS = "percentile", "guarded", "analytic"


def cell_probabilities(beta_a, beta_y):
    x, a, y = CELLS.T
    respond, succeed = expit(beta_a * x + 0.1 * x**2), expit(-beta_y * x)
    return np.where(a, respond, 1 - respond) * np.where(y, succeed, 1 - succeed) / len(SUPPORT)


@functools.partial(jax.jit, static_argnums=(2, 3))
def analyse(seeds, data_sets, n_boot, all_intervals):
    def one(seed, rows):
        study = rows[:, :1], rows[:, 1], rows[:, 2], np.exp(LOG_LAMBDAS)
        bounds = core.bounds(*study, estimand="mean")
        draws = core.bootstrap(jax.random.key(seed), *study, n_boot=n_boot, estimand="mean")
        found = [*bounds[:2], *core.percentile_interval(draws, 0.1)]
        if all_intervals:
            options = {"alpha": 0.1, "estimand": "mean"}
            found += core.guarded_interval(jax.random.key(seed), *study, n_boot=n_boot, **options)
            found += core.analytic_interval(*study, **options)
        return found

    return jax.vmap(one)(seeds, data_sets)


def setting(beta_a, beta_y, data_sets, n_boot, all_intervals, rng):
    chances = cell_probabilities(beta_a, beta_y)
    population = CELLS[:, :1], CELLS[:, 1], CELLS[:, 2], np.exp(LOG_LAMBDAS)
    with jax.enable_x64(True):
        truth = jax.device_get(core.bounds(*population, weights=chances, estimand="mean"))

    def batch(seeds, rows):
        with jax.enable_x64(True):
            return np.array(analyse(seeds, CELLS[rows], n_boot, all_intervals))

    shape = -(-data_sets // AT_ONCE), AT_ONCE
    seeds, rows = rng.integers(2**31, size=shape), rng.choice(len(CELLS), (*shape, N), p=chances)
    first = batch(seeds[0], rows[0])  # Compile once, before the threads start.
    with ThreadPoolExecutor(os.cpu_count()) as pool:
        results = np.concatenate([first, *pool.map(batch, seeds[1:], rows[1:])], axis=1)
    (lower, upper), *limits = results[:, :data_sets].reshape(-1, 2, data_sets, len(LOG_LAMBDAS))
    missed = [1 - np.mean((low <= truth.lower) & (high >= truth.upper), 0) for low, high in limits]
    (ci_lower, ci_upper), more = limits[0], {}
    if all_intervals:
        for name, share, (low, high) in zip(INTERVALS, missed, limits, strict=True):
            more |= {f"{name}_missed": share, f"{name}_width": np.median(high - low, axis=0)}
    return pd.DataFrame(
        {
            "beta_a": beta_a,
            "beta_y": beta_y,
            "log_lambda": LOG_LAMBDAS,
            "noncoverage": missed[0],
            "true_lower": truth.lower,
            "true_upper": truth.upper,
            "median_lower": np.median(lower, axis=0),
            "median_upper": np.median(upper, axis=0),
            "median_ci_lower": np.median(ci_lower, axis=0),
            "median_ci_upper": np.median(ci_upper, axis=0),
            **more,
        }
    )


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=1000)
    parser.add_argument("--n-boot", type=int, default=1000)
    parser.add_argument("--all-intervals", action="store_true")
    parser.add_argument("--csv", help="also save the table here")
    options = parser.parse_args(arguments)
    rng = np.random.default_rng(0)
    table = pd.concat(
        setting(beta_a, beta_y, options.data_sets, options.n_boot, options.all_intervals, rng)
        for beta_a, beta_y in itertools.product((0.5, 1.5), repeat=2)
    )
    print(table.round(3).to_string(index=False))
    if options.csv:
        table.to_csv(options.csv, index=False)
    return table


if __name__ == "__main__":
    main()
