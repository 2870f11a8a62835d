"""Compare an accelerator's draws with the CPU's, time it, and print a table in Markdown.

python benchmarks/gpu_check.py [--rows N] [--cpu]
"""

import argparse
import functools
import os
import sys
import warnings

os.environ["JAXSENS_CACHE"] = ""  # A first call is to include its compiling.

import cases
import jax
import large
import numpy as np
from timing import timed

import jaxsens

COMPARED = 64  # resamples
# Each device's draws are within 1e-5 outcome deviations of an exact refit.
LIMIT = 2e-5


def with_curves(n):
    case = cases.censored(n)
    cox = jaxsens.Dropout(case.options["covariates"])
    return lambda **options: case.analyze(dropout=cox, **options).curves(2)


def studies(n):
    """Each one's name and rows, and a function that makes its call."""
    outcomes = functools.partial(large.with_outcomes, n=n)
    return [
        ("Fish", 1107, lambda: cases.fish().analyze),
        ("Plain", n, lambda: cases.normal(n).analyze),
        ("A factor of 500 levels", n, lambda: large.with_factor(n)),
        ("500 sparse columns", n, lambda: large.with_codes(n)),
        ("100 binary outcomes", n, lambda: outcomes(100, binary=True)),
        ("20 continuous outcomes", n, lambda: outcomes(20, binary=False)),
        ("Cox's model, and its curves", n // 5, lambda: with_curves(n // 5)),
        ("Plain", 10 * n, lambda: cases.normal(10 * n).analyze),
        ("Ridge, 22,020 columns", 10 * n, lambda: large.with_ridge(10 * n)),
    ]


def draws(found):
    """In outcome deviations. Curves have no draws, so they give their limits."""
    if isinstance(found, jaxsens.OutcomeComparison):
        return np.array([draws(one) for one in found.values()])
    if isinstance(found, jaxsens.Result):
        return np.array([found.draws.lower, found.draws.upper]) / found._source.job.sample.y.std()
    return found[["lower", "upper", "ci_lower", "ci_upper"]].to_numpy() / 0.5


def gap(call, device):
    """It is NaN if a resample fails on one device alone."""
    both = []
    for place in (device, jax.devices("cpu")[0]):
        with jax.default_device(place):
            both.append(draws(call(n_boot=COMPARED)))
    return np.where(np.isnan(both).all(axis=0), 0, np.abs(both[0] - both[1])).max()


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=large.N, help="the rows of the plain case")
    parser.add_argument("--cpu", action="store_true", help="try the script with no accelerator")
    arguments, device = parser.parse_args(), jax.devices()[0]
    if device.platform == "cpu" and not arguments.cpu:
        sys.exit("JAX sees no accelerator, so there is nothing to compare. Look at nvidia-smi.")
    warnings.simplefilter("ignore", jaxsens.AnalysisWarning)
    sys.stdout.reconfigure(line_buffering=True)
    print(f"jaxsens {jaxsens.__version__}, JAX {jax.__version__}, {device.device_kind}\n")
    print("| Case | Rows | First call, s | Warm, s | Gap from the CPU | Agrees |")
    print("|---|--:|--:|--:|--:|---|")
    agreed = []
    for name, rows, make in studies(arguments.rows):
        try:
            call = make()
            first, warm, error = timed(call)(), timed(call)(), gap(call, device)
            agreed.append(error <= LIMIT)
            cells = f"{first:.3g} | {warm:.3g} | {error:.1e} | {'yes' if agreed[-1] else 'NO'}"
        except Exception as failure:
            agreed.append(False)
            cells = f"| | | NO: {type(failure).__name__}: {' '.join(str(failure).split())[:200]}"
        print(f"| {name} | {rows:,} | {cells} |")
    sys.exit(not all(agreed))
