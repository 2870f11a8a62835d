"""Hazard ratios, delayed entry, rates, quantiles and caps in the core."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from studies import COLUMNS, WEIGHTS, N, analyze, assert_slope, everything_of, table, with_times

from jaxsens import InputError, Quantile, Rate, Survival, core

DATA = with_times(table())
DATA["entry"] = np.floor(DATA["time"] / 3) * (np.arange(N) % 3 == 0)
X = DATA[COLUMNS].to_numpy()
A, Y, TIME, EVENT, ENTRY = DATA[["a", "y", "time", "event", "entry"]].to_numpy(float).T
HAZARDS = core.Censored(TIME, EVENT, measure="hazard_ratio")
CASES = {
    "hazard_ratio": (HAZARDS, Survival("time", "event", measure="hazard_ratio"), {}),
    "entry": (
        core.Censored(TIME, EVENT, horizon=9.5, entry=ENTRY),
        Survival("time", "event", horizon=9.5, entry="entry"),
        {},
    ),
    "rate": (Rate(EVENT, TIME), Rate("event", "time"), {"scale": "ratio"}),
    "quantile": (Y, "y", {"statistic": Quantile(0.4)}),
    "cap": (Y, "y", {"max_weight": "95%"}),
}
pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", CASES)
def test_the_core_gives_what_analyze_gives(name):
    y, outcome, options = CASES[name]
    result = analyze(
        DATA.assign(w=2 * WEIGHTS),
        outcome=outcome,
        weights="w",
        lambdas=[1, 2],
        n_boot=3,
        **options,
    )
    given = {"weights": 2 * WEIGHTS, **options}
    draws = core.bootstrap(jax.random.key(0), X, A, y, [1, 2], n_boot=3, **given)
    found = [core.bounds(X, A, y, [1, 2], **given)[:2], *np.stack(draws[:2], axis=1)]
    assert_allclose(found, everything_of(result), atol=2e-6)
    weights = core.worst_case_weights(X, A, y, 2, **given)[:2]
    same = np.isclose(np.transpose(weights), result.worst_case_weights(2), atol=1e-4)
    assert same.mean() > 0.99  # A row may have no bearing on the bound.
    assert core.tipping_point(X, A, y, **given) == pytest.approx(result.tipping_point().estimate)


@pytest.mark.parametrize("name", ["hazard_ratio", "entry", "rate"])
def test_derivatives_by_lambda_and_the_weights(name):
    y, outcome, options = CASES[name]

    @jax.jit
    def width(point):
        found = core.bounds(X, A, y, point[0], weights=point[1:], **options)
        return found.upper[0] - 2 * found.lower[0]

    assert_slope(width, np.append(1.7, WEIGHTS), rtol=1e-4)
    at_one = np.append(1.0, WEIGHTS)
    further = (width(at_one + 1e-6 * np.eye(N + 1)[0]) - width(at_one)) / 1e-6
    assert jax.grad(width)(at_one)[0] == pytest.approx(float(further), rel=1e-3)
    interval = core.analytic_interval(X, A, y, 2.0, **options)
    result = analyze(DATA, outcome=outcome, lambdas=2, interval="analytic", **options)
    assert_allclose(np.ravel(interval), result.to_frame().iloc[0, 3:], rtol=1e-5)


def test_derivatives_by_the_outcomes():
    assert_slope(lambda time: core.bounds(X, A, Rate(EVENT, time), 2.0).upper[0], TIME)
    assert_slope(lambda events: core.bounds(X, A, Rate(events, TIME), 2.0).lower[0], EVENT)
    assert_slope(lambda y: core.bounds(X, A, y, 2.0, statistic=Quantile(0.4)).upper[0], Y)

    def rmst(horizon):
        return core.bounds(X, A, core.Censored(TIME, EVENT, horizon, entry=ENTRY), 2.0).lower[0]

    assert_slope(rmst, 9.5)


def test_the_derivative_of_the_draws():
    def mean(strength):
        return core.bootstrap(jax.random.key(0), X, A, HAZARDS, strength, n_boot=2).upper.mean()

    assert_slope(mean, 1.5, step=1e-4, rtol=1e-3)


def test_a_quantiles_tipping_point_refuses_a_gradient_of_zero():
    def point(weights):
        return core.tipping_point(X, A, Y, weights=weights, statistic=Quantile(0.4))

    assert point(WEIGHTS) > 1
    with pytest.raises(NotImplementedError, match="tipping point of a Quantile"):
        jax.grad(point)(WEIGHTS)


def test_a_matrix_of_outcomes_has_each_ones_quantiles():
    def bounds(y):
        return np.array(core.bounds(X, A, y, [1, 2], statistic=Quantile(0.4))[:2])

    assert_allclose(bounds(np.column_stack([Y, TIME])), np.stack([bounds(Y), bounds(TIME)], -1))


def test_float32():
    with jax.enable_x64(False):
        found = [core.bounds(X, A, y, 2.0, **options)[:2] for y, _, options in CASES.values()]
    exact = [core.bounds(X, A, y, 2.0, **options)[:2] for y, _, options in CASES.values()]
    assert_allclose(found, exact, rtol=1e-4, atol=1e-4)


@pytest.mark.parametrize(
    ("y", "status"),
    [
        (Rate(EVENT, TIME - 1), core.Status.INVALID_INPUT),
        (Rate(-EVENT, TIME), core.Status.INVALID_INPUT),
        (core.Censored(TIME, EVENT, horizon=9.5, entry=TIME), core.Status.INVALID_INPUT),
        (core.Censored(TIME, 0 * EVENT, measure="hazard_ratio"), core.Status.UNDEFINED),
        (core.Censored(TIME, EVENT * (TIME < 9), 99.0, entry=ENTRY), core.Status.UNDEFINED),
    ],
)
def test_bad_values_give_a_status(y, status):
    found = core.bounds(X, A, y, 2.0)
    assert found.status == status
    assert np.isnan(found[:2]).all()


def test_a_hazard_ratio_with_no_events_in_an_arm_is_zero_or_infinite():
    for rows, value in ((1 - A, 0), (A, np.inf)):
        found = core.bounds(X, A, core.Censored(TIME, EVENT * rows, measure="hazard_ratio"), 2.0)
        assert found.lower == found.upper == value


def test_refusals():
    with pytest.raises(InputError, match="no value for each arm"):
        core.arm_bounds(X, A, HAZARDS, 2.0)
    with pytest.raises(InputError, match=r"must be a jaxsens\.Quantile"):
        core.bounds(X, A, Y, 2.0, statistic=np.median)
    with pytest.raises(InputError, match="analytic_interval cannot go with statistic=Quantile"):
        core.analytic_interval(X, A, Y, 2.0, statistic=Quantile(0.5))
    with pytest.raises(InputError, match=r"y=Rate\(...\) cannot go with estimator='saipw'"):
        core.bounds(X, A, Rate(EVENT, TIME), 2.0, estimator="saipw")
