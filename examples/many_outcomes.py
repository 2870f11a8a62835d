"""Fifty outcomes, some of them rare: do the simultaneous intervals hold all the true effects?

Nothing is hidden. Each study also has twenty negative controls, whose floor for Λ should then be 1.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy.special import expit

import jaxsens

ALPHA = 0.1
CONTINUOUS = 10
RISKS, CONTROL_RISKS = np.geomspace(0.002, 0.3, 40), np.geomspace(0.002, 0.3, 20)
RATIOS = np.resize([1, 1.5, 0.7], len(RISKS))


def study(rng, n):
    """A table, and the true effects. Each risk is its mean times a factor whose mean is 1."""
    x = rng.standard_normal((n, 4))
    a = rng.random(n) < expit(-0.5 + x @ [0.5, -0.4, 0.3, 0])
    frailty = (2 * expit(x[:, 0] + x[:, 3]))[:, None]
    columns = {
        "x": x,
        "y": 0.5 * a[:, None] + x[:, :1] + rng.standard_normal((n, CONTINUOUS)),
        "event": rng.random((n, len(RISKS))) < frailty * RISKS * RATIOS ** a[:, None],
        "control": rng.random((n, len(CONTROL_RISKS))) < frailty * CONTROL_RISKS,
    }
    parts = (pd.DataFrame(values).add_prefix(name) for name, values in columns.items())
    truth = np.append(np.full(CONTINUOUS, 0.5), RISKS * (RATIOS - 1))
    return pd.concat(parts, axis=1).assign(a=a), truth


def one_study(seed, n, n_boot):
    table, truth = study(np.random.default_rng(seed), n)
    varied = table.loc[:, table.nunique() > 1]
    outcomes = varied.filter(regex="^(y|event)").columns
    truth = pd.Series(truth, table.filter(regex="^(y|event)").columns)
    many = jaxsens.analyze_outcomes(
        table,
        treatment="a",
        covariates="x0 + x1 + x2 + x3",
        outcomes=list(outcomes),
        negative_controls=list(varied.filter(like="control")),
        lambdas=1,
        alpha=ALPHA,
        n_boot=n_boot,
        seed=seed,
        progress=False,
    )

    def any_missed(limits):
        limits = limits.set_index("outcome").loc[outcomes]
        return not truth[outcomes].between(limits["ci_lower"], limits["ci_upper"]).all()

    alone = pd.concat(many[name].to_frame().assign(outcome=name) for name in outcomes)
    return {
        "a separate interval misses": any_missed(alone),
        "a simultaneous interval misses": any_missed(many.simultaneous()),
        "the floor exceeds 1": many.confounding_floor() > 1,
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=400)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--n-boot", type=int, default=500)
    given = parser.parse_args(argv)
    with warnings.catch_warnings(action="ignore", category=jaxsens.AnalysisWarning):
        rows = [one_study(seed, given.rows, given.n_boot) for seed in range(given.data_sets)]
    shares = pd.DataFrame(rows).mean()
    print(shares.round(3).to_string())
    return shares


if __name__ == "__main__":
    main()
