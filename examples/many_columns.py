"""How often does the 90% interval at Λ = 1 miss the true effect, as the columns grow?

Each of the sparse codes is present in 5% of the rows, and confounds a little. Together they
confound as much however many they are. Nothing is hidden, and the logistic model is right.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import expit

import jaxsens

EFFECT, PREVALENCE = 1.0, 0.05


def one_study(seed, n, columns, propensity, n_boot):
    rng = np.random.default_rng([seed, columns])
    codes = rng.random((n, columns)) < PREVALENCE
    burden = (codes - PREVALENCE) @ rng.standard_normal(columns)
    burden /= burden.std()
    a = rng.random(n) < expit(-0.7 + 0.5 * burden)
    result = jaxsens.analyze(
        pd.DataFrame({"a": a, "y": EFFECT * a + 0.3 * burden + rng.standard_normal(n)}),
        treatment="a",
        outcome="y",
        sparse_covariates=sparse.csr_array(codes),
        propensity=propensity,
        lambdas=1,
        alpha=0.1,
        n_boot=n_boot,
        progress=False,
    )
    found = result.to_frame().iloc[0]
    return {
        "smaller arm / columns": a.sum() / columns,
        "bias": found["lower"] - EFFECT,
        "width": found["ci_upper"] - found["ci_lower"],
        "missed": not found["ci_lower"] <= EFFECT <= found["ci_upper"],
    }


def main(argv=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=200)
    parser.add_argument("--rows", type=int, default=3000)
    parser.add_argument("--columns", type=int, nargs="+", default=[5, 10, 20, 50, 100, 200])
    parser.add_argument("--n-boot", type=int, default=256)
    given, rows = parser.parse_args(argv), {}
    for columns in given.columns:
        for propensity in ("logit", "ridge"):
            setting = given.rows, columns, propensity, given.n_boot
            with warnings.catch_warnings(action="ignore", category=jaxsens.AnalysisWarning):
                each = [one_study(seed, *setting) for seed in range(given.data_sets)]
            rows[propensity, columns] = pd.DataFrame(each).mean()
    table = pd.DataFrame(rows).T.sort_index().rename_axis(["propensity", "columns"])
    print(table.round(3).to_string())
    return table


if __name__ == "__main__":
    main()
