"""Every draw against the plain implementation."""

import numpy as np
import oracle
import pytest
import studies
from numpy.testing import assert_allclose
from studies import ESTIMANDS, LAMBDAS, N, analyze, arrays, bounds_of, counts, draws_of, table

import jaxsens

KINDS = ["plain", "ties", "binary", "rare_levels", "poor_overlap"]


def compare(kind, resamples, *, seed=0, weights=None, lambdas=LAMBDAS, expect=None, **options):
    x, a, y = arrays(kind, seed)
    data = table(kind, seed, w=1 if weights is None else weights)
    result = analyze(data, resamples=resamples, weights="w", lambdas=lambdas, **options)
    options = {name: options[name] for name in ("estimand", "estimator")} | (expect or {})
    expected = [
        oracle.bounds(x, a, y, lambdas, counts=row, weights=weights, **options)
        for row in [1, *resamples]
    ]
    found = np.array([bounds_of(result), *draws_of(result)])
    assert_allclose(found, expected, atol=1e-6 * y.std(), rtol=0)
    return found, np.array(expected)


@pytest.mark.parametrize("estimator", ["sipw", "saipw"])
@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.newest
def test_against_the_linear_program(kind, estimator):
    for seed, estimand in enumerate(ESTIMANDS):
        resamples = counts(1, seed=seed)
        compare(kind, resamples, lambdas=LAMBDAS[1::2], estimand=estimand, estimator=estimator)


@pytest.mark.parametrize("estimator", ["sipw", "saipw", "ipw", "aipw"])
@pytest.mark.parametrize("kind", KINDS)
def test_many_weighted_draws(kind, estimator):
    weights = np.random.default_rng(5).lognormal(sigma=0.7, size=N)
    options = {"weights": weights, "expect": {"greatest": oracle.greatest_by_sorting}}
    for seed, estimand in enumerate(ESTIMANDS):
        compare(
            kind,
            counts(8 if seed else 16, seed=seed),
            estimand=estimand,
            estimator=estimator,
            **options,
        )


def test_rare_levels_do_vanish_from_those_resamples():
    x, a, _ = arrays("rare_levels")
    in_arm = counts(16, seed=0) @ np.column_stack([x[:, -1] * a, x[:, -1] * (1 - a)]) > 0
    assert {0, 1, 2} == set(in_arm.sum(axis=1))


@pytest.mark.parametrize("estimand", ESTIMANDS)
@pytest.mark.newest
def test_quantile_balancing_equals_the_primal_program(estimand):
    weights = np.random.default_rng(2).lognormal(sigma=0.5, size=N)
    for seed, kind in enumerate(["plain", "poor_overlap"]):
        options = {"estimand": estimand, "estimator": "quantile_balancing", "weights": weights}
        found, expected = compare(kind, counts(1, seed=seed), seed=seed, **options)
        # What error the second stage has is on the wide side.
        assert (found[0, 0] <= expected[0, 0] + 1e-9).all()
        assert (found[0, 1] >= expected[0, 1] - 1e-9).all()


def test_outcome_covariates():
    x, *_ = arrays()
    options = {"outcome_covariates": "x0 + I(x0**2)", "estimand": "att", "estimator": "saipw"}
    outcome_x = np.column_stack([x[:, 0], x[:, 0] ** 2])
    compare("plain", counts(2), expect={"outcome_x": outcome_x}, **options)


@pytest.mark.parametrize(
    ("kind", "estimand", "estimator", "constant"),
    [
        ("plain", "ate", "sipw", 0.3),
        ("ties", "att", "saipw", 0.8),
        ("binary", "nonrespondent_mean", "sipw", 0.1),
    ],
)
def test_lipschitz_equals_the_full_program(kind, estimand, estimator, constant):
    x, a, y = arrays(kind)
    observed = y[a == 1] if "mean" in estimand else y
    points = np.column_stack([x[:, 0] / x[:, 0].std(ddof=1), y / observed.std(ddof=1)])
    pairs = np.exp(constant * np.linalg.norm(points[:, None] - points, axis=-1))
    options = {"estimand": estimand, "estimator": estimator, "expect": {"pairs": pairs}}
    model = jaxsens.Lipschitz(constant, ["x0", "y"])
    compare(kind, counts(2), lambdas=np.array([1, 2.5]), lipschitz=model, **options)


def test_the_interval_is_numpys_quantile():
    result = analyze(studies.table(), n_boot=150, alpha=0.1)
    frame = result.to_frame()
    assert_allclose(frame["ci_lower"], np.quantile(result.draws.lower, 0.05, axis=0), rtol=1e-13)
    assert_allclose(frame["ci_upper"], np.quantile(result.draws.upper, 0.95, axis=0), rtol=1e-13)
