"""The guarded and the analytic interval."""

import jax
import numpy as np
import oracle
import oracle_designs
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from studies import (
    LAMBDAS,
    WEIGHTS,
    N,
    analyze,
    arrays,
    bounds_of,
    draws_of,
    errors_of,
    limits_of,
    said,
    table,
    warned,
)

import jaxsens
from jaxsens import core

Z = 1.959963984540054


@pytest.mark.parametrize(
    ("kind", "estimand", "estimator"),
    [
        ("poor_overlap", "ate", "sipw"),
        ("binary", "att", "sipw"),
        ("rare", "ate", "sipw"),
        ("ties", "atc", "saipw"),
        ("plain", "ato", "sipw"),
    ],
)
def test_guarded_draws_equal_a_refit_with_one_more_row(kind, estimand, estimator):
    x, a, y = arrays(kind)
    y = a * (y > 2.5) if kind == "rare" else y  # The controls have no events.
    options = {"weights": "w", "estimand": estimand, "estimator": estimator, "seed": 3}
    result = analyze(table(kind, w=WEIGHTS, y=y), interval="guarded", n_boot=6, **options)
    assert_allclose(bounds_of(result), bounds_of(analyze(table(kind, w=WEIGHTS, y=y), **options)))

    def ends(rows):
        fit = oracle.design(x[rows]) @ oracle.least_squares(x[rows], y[rows], WEIGHTS[rows])
        values = y[rows] - fit * (estimator == "saipw")
        return (0, 1) if set(y) == {0, 1} else (values.min(), values.max())

    target = {"att": a == 1, "atc": a == 0}.get(estimand, a >= 0)
    for number, found in enumerate(draws_of(result)):
        picks = oracle_designs.phantom_rows(3, number, [target, target])
        expected = oracle_designs.bounds(
            x,
            a.astype(int),
            y,
            LAMBDAS,
            WEIGHTS * oracle.row_counts(3, number, N),
            estimand=estimand,
            augmented=estimator == "saipw",
            guard=(picks, WEIGHTS, [ends(a == 0), ends(a == 1)]),
        )
        assert_allclose(found, expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "quantile_balancing"},
        {"estimand": "nonrespondent_mean"},
        {"scale": "odds_ratio", "outcome": "y > 0"},
    ],
)
def test_the_guard_widens_every_draw(options):
    data, options = table(g=np.arange(N) // 2), options | {"n_boot": 16, "cluster": "g"}
    guarded, plain = (
        draws_of(analyze(data, interval=name, **options)) for name in ("guarded", "percentile")
    )
    assert (guarded[:, 0] < plain[:, 0]).all()
    assert (guarded[:, 1] > plain[:, 1]).all()


@pytest.mark.parametrize(
    "options", [{"interval": "guarded", "n_boot": 48}, {"interval": "analytic"}]
)
def test_the_tipping_point_and_the_summary_follow(options):
    result = analyze(table(), **options)
    again = analyze(table(), lambdas=result.tipping_point().ci, **options)
    assert limits_of(again)[0, 0] == pytest.approx(0, abs=1e-4)
    assert f"intervals are {options['interval']}" in said(result)
    assert f"{options['interval']} interval" in repr(result)


def test_the_warnings_name_the_guard():
    assert "interval='guarded'" in warned(analyze(table("poor_overlap")))
    assert "interval='guarded'" in warned(analyze(table(), outcome="y > 3", interval="analytic"))
    assert "interval='guarded'" not in warned(analyze(table("poor_overlap"), interval="guarded"))


def stacked_terms(x, a, y, w):
    """Each row's part in the ATE, by the sandwich for the score and the two weighted means."""
    z, e = oracle.design(x), expit(oracle.logistic(x, a, w))
    inverse = np.linalg.inv(z.T * (w * e * (1 - e)) @ z)
    terms = []
    for weights, slope in ((a / e, e - 1), ((1 - a) / (1 - e), e)):
        own = w * weights * (y - np.average(y, weights=w * weights)) / (w @ weights)
        terms.append(own + w * (a - e) * (z @ inverse @ (z.T @ (own * slope))))
    return terms[0] - terms[1]


def test_analytic_limits_are_the_sandwich_under_each_design():
    data = table(
        w=WEIGHTS, psu=np.arange(N) // 2 % 2, stratum=np.arange(N) // 4, unit=np.arange(N) // 2
    )
    terms = stacked_terms(*arrays(), WEIGHTS)
    pairs = terms.reshape(-1, 2).sum(axis=1)
    for design, parts in [
        ({}, terms),
        ({"cluster": "unit"}, pairs * np.sqrt(100 / 99)),
        ({"cluster": "psu", "strata": "stratum"}, pairs[::2] - pairs[1::2]),
    ]:
        result = analyze(data, weights="w", interval="analytic", **design)
        margins = (limits_of(result) - bounds_of(result))[:, 0]
        assert_allclose(margins, np.array([-Z, Z]) * np.linalg.norm(parts), rtol=1e-8)
        assert result.draws.lower.shape == (0, 4)


def test_clusters_alone_are_one_stratum(x64):
    """With two clusters, whose terms are t and -t, R's survey gives the standard error 2 |t|."""
    half = np.arange(N) % 2
    margins = 2 * abs(stacked_terms(*arrays(), np.ones(N)) @ half) * np.array([[-Z], [Z]])
    result = analyze(table(half=half), interval="analytic", cluster="half", lambdas=1)
    assert_allclose(limits_of(result), bounds_of(result) + margins, rtol=1e-7)
    found = core.analytic_interval(*arrays(), 1.0, cluster=half)
    assert_allclose(found, bounds_of(result) + margins, rtol=1e-7)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "saipw"},
        {"estimand": "ato"},
        {"scale": "risk_ratio", "outcome": "y > 0"},
        {"estimator": "quantile_balancing", "outcome_covariates": "1"},
    ],
)
def test_analytic_errors_are_sums_of_squared_slopes(options):
    """The slopes are checked against differences, along one direction."""
    data, options = table(w=WEIGHTS), options | {"weights": "w", "lambdas": [1, 2.3]}
    result = analyze(data, interval="analytic", **options)
    slopes, direction = result.influence(2.3).to_numpy(), np.random.default_rng(0).normal(size=N)
    step = 1e-2 if "outcome_covariates" in options else 1e-5  # Balancing is solved to about 1e-7.
    high, low = (
        bounds_of(analyze(data.assign(w=WEIGHTS + t * direction), **options))[:, 1]
        for t in (step, -step)
    )
    assert_allclose(direction @ slopes, (high - low) / (2 * step), rtol=2e-3)
    scale, bounds = (np.log if "scale" in options else np.array), bounds_of(result)[:, 1]
    expected = np.linalg.norm(slopes * WEIGHTS[:, None], axis=0) / (
        bounds if "scale" in options else 1
    )
    assert_allclose(scale(limits_of(result)[:, 1]) - scale(bounds), [-Z, Z] * expected)


def test_a_fixed_shift_takes_the_analytic_interval():
    study = {"treatment": "a", "outcome": "y", "covariates": "x0 + x1", "interval": "analytic"}
    found = jaxsens.fixed_shift(table(), shift=0, **study)
    assert found.standard_error == pytest.approx(errors_of(analyze(table(), **study))[0, 0])
    assert found.ci_upper == pytest.approx(found.estimate + Z * found.standard_error)


def test_the_core_has_both(x64):
    x, a, y = arrays("poor_overlap")
    design = {"cluster": np.arange(N) // 2 % 3, "strata": np.arange(N) % 7 // 4}
    columns = {name: name for name in design}
    data, options = table("poor_overlap", w=WEIGHTS, **design), {"estimand": "ato", "alpha": 0.1}
    found = core.guarded_interval(
        jax.random.key(0), x, a, y, LAMBDAS, n_boot=32, weights=WEIGHTS, **design, **options
    )
    assert_allclose(
        found,
        limits_of(analyze(data, weights="w", interval="guarded", n_boot=32, **columns, **options)),
        atol=1e-9,
    )
    options |= {"scale": "risk_ratio"}
    found = core.analytic_interval(x, a, y**2, LAMBDAS, weights=WEIGHTS, **design, **options)
    expected = analyze(
        data,
        outcome="y**2",
        weights="w",
        interval="analytic",
        **columns,
        **options,
    )
    assert_allclose(found, limits_of(expected), rtol=1e-9)
