"""The core's tipping point, arm bounds, weights, censored times, further arms and models."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import oracle
import oracle_designs
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq
from sensitivity_models import Box, Tilted, box_limits, refit, tilted_limits
from studies import LAMBDAS, WEIGHTS, N, analyze, arrays, assert_slope, bounds_of, table, with_times

import jaxsens
from jaxsens import Marginal, core

pytestmark = pytest.mark.usefixtures("x64")

X, A, Y = arrays()
POWER = np.abs(X[:, 2]) * (np.arange(N) % 4 > 0)
TIME, EVENT = with_times(table())[["time", "event"]].to_numpy(float).T
FOUR = (2 * (np.arange(N) % 3 == 0) + A).astype(int)


@pytest.mark.newest
@pytest.mark.parametrize("null", [None, 2.0])
def test_the_tipping_point_is_where_the_oracle_crosses(null):
    def gap(strength):
        ends = oracle.bounds(
            X, A, Y, [strength], weights=WEIGHTS, greatest=oracle.greatest_by_sorting
        )
        return ends[0, 0] if null is None else ends[1, 0] - null

    found = core.tipping_point(X, A, Y, null, weights=WEIGHTS)
    assert found == pytest.approx(brentq(gap, 1, 100, xtol=1e-13), rel=1e-9)


def test_the_ends_of_the_search_under_vmap():
    estimate = core.bounds(X, A, Y, 1.0).lower[0]
    both = jax.vmap(jax.value_and_grad(lambda null: core.tipping_point(X, A, Y, null)))
    points, slopes = jax.jit(both)(jnp.array([estimate, 100, jnp.nan, 0]))
    assert_allclose(points[:3], [1, np.inf, np.nan])
    assert_allclose(slopes[:3], 0)
    assert slopes[3] < 0
    assert np.isnan(core.tipping_point(X, 0 * A, Y))
    with pytest.raises(jaxsens.InputError, match="no natural null"):
        core.tipping_point(X, A, Y, estimand="mean")


@pytest.mark.newest
@pytest.mark.parametrize("name", ["x", "y", "weights", "power"])
def test_the_tipping_points_derivatives(name):
    given = {"x": X, "y": Y, "weights": WEIGHTS, "power": POWER}

    def point(value):
        x, y, weights, power = (given | {name: value}).values()
        return core.tipping_point(x, A, y, weights=weights, model=Marginal(power))

    assert_slope(point, given[name])


def test_the_tipping_point_of_a_ratio_and_of_a_users_model():
    events = arrays("binary")[2]
    assert core.tipping_point(X, A, events, scale="odds_ratio", model=Box()) == pytest.approx(
        analyze(table("binary")).tipping_point().estimate, rel=1e-8
    )


@pytest.mark.parametrize("count", [2, 3, 4])
def test_arm_bounds_equal_the_oracles(count):
    arm = A.astype(int) if count == 2 else np.minimum(FOUR, count - 1)
    found = core.arm_bounds(X, arm, Y, LAMBDAS, weights=WEIGHTS)
    assert found.lower.shape == (len(LAMBDAS), count)
    for k in range(count):
        expected = oracle_designs.arm_means(X, (arm - k) % count, Y, LAMBDAS, WEIGHTS)[0]
        assert_allclose([found.lower[:, k], found.upper[:, k]], expected, atol=1e-7)


def test_arm_bounds_of_other_estimands():
    att, effect = (f(X, A, Y, LAMBDAS, estimand="att") for f in (core.arm_bounds, core.bounds))
    assert_allclose(att.lower[:, 1], Y[A == 1].mean())
    assert_allclose(att.lower[:, 1] - att.upper[:, 0], effect.lower)
    mean = core.arm_bounds(X, A, Y, LAMBDAS, estimand="mean")
    assert np.isnan(mean.lower[:, 0]).all()
    assert_allclose(
        mean.upper[:, 1], oracle.bounds(X, A, Y, LAMBDAS, estimand="mean")[1], atol=1e-7
    )


def test_traced_arms_need_their_number():
    def upper(arm, weights=WEIGHTS, **options):
        return core.arm_bounds(X, arm, Y, LAMBDAS, weights=weights, **options).upper

    assert np.isnan(jax.jit(upper)(FOUR)).all()
    assert_allclose(jax.jit(lambda arm: upper(arm, arms=4))(FOUR), upper(FOUR))
    assert_slope(lambda weights: upper(FOUR, weights)[1, 3], WEIGHTS)


def test_draws_with_further_arms_and_censoring_equal_a_refit():
    y = core.Censored(TIME, EVENT, horizon=6)
    found = core.bootstrap(
        jax.random.key(3), X, FOUR, y, LAMBDAS, n_boot=2, arms=4, weights=WEIGHTS
    )
    for number in range(2):
        w, censored = WEIGHTS * oracle.row_counts(3, number, N), (TIME, EVENT == 1, 6)
        expected = oracle_designs.bounds(
            X, FOUR, np.minimum(TIME, 6), LAMBDAS, w, censored=censored
        )
        assert_allclose([found.lower[number], found.upper[number]], expected, atol=2e-6)


@pytest.mark.parametrize("name", ["time", "horizon", "weights"])
def test_derivatives_with_censored_times(name):
    given = {"time": TIME + np.arange(N) / 1000, "horizon": 6.5, "weights": WEIGHTS}

    def upper(value):
        time, horizon, weights = (given | {name: value}).values()
        return core.bounds(X, A, core.Censored(time, EVENT, horizon), 2.0, weights=weights).upper[0]

    assert_slope(upper, given[name])


def test_censored_times_under_vmap_and_bad_ones():
    def lower(time, event, horizon):
        return core.bounds(X, A, core.Censored(time, event, horizon, "risk"), LAMBDAS)

    times, events = np.stack([TIME, TIME, -TIME, TIME]), np.stack([EVENT] * 3 + [2 * EVENT])
    found = jax.vmap(lower)(times, events, np.array([4.0, 8, 4, 4]))
    for i, horizon in enumerate((4, 8)):
        y, censored = EVENT * (horizon >= TIME), (TIME, EVENT == 1, horizon)
        expected = oracle_designs.bounds(
            X, A.astype(int), y, LAMBDAS, np.ones(N), censored=censored
        )
        assert_allclose(found.lower[i], expected[0], atol=1e-8)
    assert found.status.tolist() == [0, 0, core.Status.INVALID_INPUT, core.Status.INVALID_INPUT]


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"estimand": "att"},
        {"estimator": "ipw"},
        {"model": Marginal(POWER)},
        {"model": Tilted()},
    ],
    ids=["ate", "att", "ipw", "power", "custom"],
)
def test_worst_case_weights_attain_the_bounds(options):
    *found, _ = core.worst_case_weights(X, A, Y, 3.0, **options)
    expected = core.bounds(X, A, Y, 3.0, **options)
    assert_allclose(np.array(found) @ ((2 * A - 1) * Y), np.ravel(expected[:2]))
    if "estimator" not in options:
        assert_allclose([np.array(found) @ A, np.array(found) @ (1 - A)], 1)


def test_worst_case_weights_are_the_limits_on_each_side_of_the_bound():
    odds = np.exp(-oracle.logistic(X, A, np.ones(N)))
    upper = core.arm_bounds(X, A, Y, 3.0).upper[0, 1]
    expected = A * (1 + odds * np.where(upper < Y, 3, 1 / 3))
    found = jax.vmap(lambda s: core.worst_case_weights(X, A, Y, s).upper)(np.array([1.0, 3]))
    assert_allclose(found[1] * A, expected / expected.sum(), atol=1e-10)
    assert_slope(
        lambda w: core.worst_case_weights(X, A, Y, 3.0, weights=w).upper @ X[:, 2], WEIGHTS
    )


@pytest.mark.parametrize("estimator", ["sipw", "saipw"])
@pytest.mark.parametrize("custom", [False, True])
def test_draws_under_a_model_equal_a_refit(estimator, custom):
    limits = tilted_limits if custom else lambda arm, s: box_limits(arm, s, POWER)
    options = {"model": Tilted() if custom else Marginal(POWER), "estimator": estimator}
    found = core.bootstrap(
        jax.random.key(2), X, A, Y, LAMBDAS, n_boot=3, weights=WEIGHTS, **options
    )
    for number in range(3):
        w = WEIGHTS * oracle.row_counts(2, number, N)
        expected = refit(limits, X, A, Y, LAMBDAS, w, augmented=estimator == "saipw")
        assert_allclose([found.lower[number], found.upper[number]], expected, atol=1e-6)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Damped(core.SensitivityModel):
    exponent: float

    def extremes(self, arm, Lambda):
        return Box().extremes(arm, Lambda**self.exponent)


@pytest.mark.parametrize("name", ["y", "strength", "weights", "exponent"])
def test_derivatives_through_a_users_model(name):
    given = {"y": Y, "strength": 2.0, "weights": WEIGHTS, "exponent": 0.7}

    def lower(value):
        y, strength, weights, exponent = (given | {name: value}).values()
        return core.bounds(X, A, y, strength, weights=weights, model=Damped(exponent)).lower[0]

    assert_slope(lower, given[name])


def test_lipschitz_as_the_model():
    model = jaxsens.Lipschitz(0.4)

    def bounds(weights, y=Y):
        return core.bounds(X, A, y, LAMBDAS[:3], weights=weights, model=model)

    points = np.column_stack([X, Y]) / np.column_stack([X, Y]).std(axis=0, ddof=1)
    pairs = np.exp(0.4 * np.linalg.norm(points[:, None] - points[None], axis=2))
    expected = oracle.bounds(X, A, Y, LAMBDAS[:3], weights=WEIGHTS, pairs=pairs)
    assert_allclose(bounds(WEIGHTS)[:2], expected, atol=1e-6)
    assert_allclose(
        bounds_of(analyze(table(w=WEIGHTS), weights="w", model=model))[:, :3], expected, atol=1e-6
    )
    assert_slope(lambda weights: bounds(weights).upper[2], WEIGHTS, 1e-5, 1e-4)
    with pytest.raises(NotImplementedError, match="Lipschitz"):
        jax.grad(lambda y: bounds(WEIGHTS, y).upper[2])(Y)


class Reversed(Box):
    def extremes(self, arm, Lambda):
        return super().extremes(arm, Lambda)[::-1]


def test_crossed_bounds_are_an_error_or_a_status():
    with pytest.raises(jaxsens.InputError, match=r"Reversed.* lower bound above the upper"):
        core.bounds(X, A, Y, [1, 2], model=Reversed())
    with pytest.raises(jaxsens.InputError, match="lower bound above the upper"):
        core.tipping_point(X, A, Y, model=Reversed())
    found = jax.jit(lambda y: core.bounds(X, A, y, [1, 2], model=Reversed()))(Y)
    assert found.status == core.Status.CROSSED
    assert np.isnan(found.lower).tolist() == [False, True]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"model": Box}, r"Give an instance: Box\(\)"),
        (Y, {"model": Box(), "estimator": "ipw"}, "estimator='ipw' cannot go with model="),
        (Y, {"model": Marginal("x0")}, "no table"),
        (Y, {"model": Marginal(POWER[1:])}, "power must have shape"),
        (Y, {"arms": 3, "trim": 0.1}, "arms= above 2 cannot go with trim="),
        (Y, {"arms": 3, "propensity": "probit"}, "arms= above 2 cannot go with propensity="),
        (core.Censored(TIME, EVENT), {}, "needs horizon="),
        (core.Censored(TIME, EVENT, 5), {"estimator": "saipw"}, "cannot go with estimator="),
    ],
)
def test_refusals(y, options, message):
    with pytest.raises(jaxsens.InputError, match=message):
        core.bounds(X, A, y, 2.0, **options)


def test_a_negative_power_is_invalid():
    assert core.bounds(X, A, Y, 2.0, model=Marginal(-POWER)).status == core.Status.INVALID_INPUT
