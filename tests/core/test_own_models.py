"""What a user's model is told, and what becomes of its answers."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from sensitivity_models import Box
from studies import (
    N,
    analyze,
    arrays,
    assert_slope,
    bounds_of,
    everything_of,
    limits_of,
    table,
    warned,
)

from jaxsens import InputError, Marginal, core

pytestmark = pytest.mark.usefixtures("x64")
X, A, Y = arrays()
POWER = np.random.default_rng(2).random(N)


@dataclasses.dataclass
class Graded(Box):
    """Each arm has a power of Λ, and each row a further one."""

    columns: object
    powers: tuple = (0.0, 1.0, 0.5, 2.0, 1.5)

    def extremes(self, arm, Lambda):
        assert arm.x.shape[1] == X.shape[1]
        return super().extremes(arm, Lambda ** (self.powers[arm.index] * arm.data["v"]))


def test_a_model_gets_its_columns_and_its_arms_index():
    data, options = table(v=POWER, u=-1.0), {"n_boot": 3}
    expected = analyze(data, model=Marginal("a * v"), **options)
    found = analyze(data, model=Graded(["u", "v"]), **options)
    assert_allclose(everything_of(found), everything_of(expected), atol=1e-7)
    guarded = options | {"interval": "guarded"}
    both = (analyze(data, model=one, **guarded) for one in (Graded(["v"], (1, 1)), Marginal("v")))
    assert_allclose(*map(everything_of, both), atol=1e-7)
    in_core = core.bounds(X, A, Y, 3.0, model=Graded({"v": POWER, "u": -POWER}))
    assert_allclose(in_core[:2], bounds_of(expected)[:, 2:3], atol=1e-7)


def test_columns_in_the_wrong_form():
    with pytest.raises(InputError, match=r"\['v'\] must have shape \(200,\)"):
        core.bounds(X, A, Y, 2.0, model=Graded({"v": POWER[:3]}))
    with pytest.raises(KeyError, match="a dict of arrays in the core"):
        core.bounds(X, A, Y, 2.0, model=Graded(["v"]))
    with pytest.raises(InputError, match="must be a list of columns"):
        analyze(table(), model=Graded({"v": POWER}))
    with pytest.raises(InputError, match="'vv'"):
        analyze(table(v=POWER), model=Graded(["vv"]))


def test_an_attribute_that_holds_positions_is_left_alone():
    model = Box()
    for model.columns in ([0, 2], {"age": 0}, ["age"]):
        assert core.bounds(X, A, Y, 2.0, model=model).status == core.Status.OK


@pytest.mark.parametrize("logged", [[0, 1, 3], [1, 2, 4], [0, 1, 2, 3, 4]])
def test_arms_keep_their_index_and_bounds_when_others_have_no_rows(logged):
    level = np.random.default_rng(3).integers(len(logged), size=N)
    model, a = Graded({"v": POWER}), np.array(logged)[level]
    found = core.arm_bounds(X, a, Y, 2.0, arms=5, model=model)
    smaller = core.arm_bounds(X, level, Y, 2.0, model=Marginal(POWER * np.array(model.powers)[a]))
    expected = np.full((2, 1, 5), np.nan)
    expected[..., logged] = smaller[:2]
    assert np.isfinite(expected[..., logged]).all()
    assert_allclose(found[:2], expected, atol=1e-6)
    assert found.status == (core.Status.OK if len(logged) == 5 else core.Status.EMPTY_ARM)


def weighted_mean(arm, values):
    return jnp.average(values, weights=arm.weights * (arm.own + arm.odds))


class Variance(core.SensitivityModel):
    """It divides by zero in an empty arm. `size` is not a field of a pytree."""

    def __init__(self, size=1.0):
        self.size = size

    def extremes(self, arm, Lambda):
        mean = weighted_mean(arm, arm.y)
        bias = self.size * (Lambda - 1) * weighted_mean(arm, (arm.y - mean) ** 2)
        return mean - bias, mean + bias


class Undefined(Variance):
    """It is NaN in a resample that has few treated rows."""

    def extremes(self, arm, Lambda):
        return super().extremes(arm, 1 + jnp.sqrt(Lambda * (jnp.sum(arm.weights) - 2.5)))


class Halves(core.PropensityModel):
    """Its log odds are infinite if a half has no treated row."""

    def fit(self, x, a, weights, start):
        cells = jnp.stack([x[:, 0] <= 0, x[:, 0] > 0]) * weights[None] * jnp.exp(x[None, :, 1])
        log_odds = jnp.log(cells @ a) - jnp.log(cells @ (1 - a))
        return core.Fit(log_odds, jnp.isfinite(log_odds).all())

    def log_odds(self, params, x):
        return jnp.where(x[:, 0] > 0, params[1], params[0])


@pytest.mark.parametrize(
    ("options", "status"),
    [
        (lambda t: {"model": Variance(t)}, "EMPTY_ARM"),
        (lambda _: {"model": Undefined()}, "UNDEFINED"),
        (lambda _: {"propensity": Halves()}, "NOT_CONVERGED"),
    ],
)
def test_a_failed_resample_does_not_spoil_the_gradient(options, status):
    a = np.isin(np.arange(N), [np.argmax(X[:, 0] > 0), *np.flatnonzero(X[:, 0] < 0)[:2]])

    def draws(t):
        given = X[:, :2] * t, a, Y + t * X[:, 2], 1 + t
        return core.bootstrap(jax.random.key(1), *given, n_boot=60, **options(t))

    assert (draws(0.5).status == core.Status[status]).any()
    assert_slope(lambda t: jnp.nansum(draws(t).lower), 0.5, step=1e-5, rtol=1e-3)


class Stepping(core.SensitivityModel):
    """The mean, give or take a multiple of a weighted quantile. That part has no derivative."""

    def extremes(self, arm, Lambda):
        order = jnp.argsort(arm.y)
        share = jnp.cumsum(arm.weights[order]) / jnp.sum(arm.weights)
        bias = (Lambda - 1) * jnp.abs(arm.y[order][jnp.argmax(share > 0.9)])
        return weighted_mean(arm, arm.y) - bias, weighted_mean(arm, arm.y) + bias


@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_a_model_that_moves_in_steps_gets_no_analytic_interval(estimand):
    options = {"interval": "analytic", "estimand": estimand, "lambdas": [1, 5]}
    result, plain = analyze(table(), model=Stepping(), **options), analyze(table(), **options)
    assert "no analytic interval at Λ = 5: the derivatives of Stepping" in warned(result)
    assert "Stepping" in result.summary()
    expected = np.column_stack([limits_of(plain)[:, 0], [np.nan, np.nan]])
    assert_allclose(limits_of(result), expected, atol=1e-9)
    found = core.analytic_interval(X, A, Y, [1, 5], model=Stepping(), estimand=estimand)
    assert_allclose(found, expected, atol=1e-7)


@pytest.mark.parametrize("kind", ["plain", "poor_overlap", "binary", "rare_levels"])
@pytest.mark.parametrize("model", [Box(), Variance()], ids=["box", "variance"])
def test_a_smooth_model_is_not_warned_of(kind, model):
    options = {"interval": "analytic", "lambdas": [1, 2, 20, 1000]}
    result = analyze(table(kind), model=model, **options)
    assert np.isfinite(limits_of(result)).all()
    assert warned(result) == warned(analyze(table(kind), **options))


class WithoutOdds(core.SensitivityModel):
    def extremes(self, arm, Lambda):
        return core.extremes(arm.y, arm.weights / Lambda, arm.weights * Lambda)


def test_a_model_that_misses_the_weighted_mean_is_warned_of():
    right = analyze(table(), estimand="att").arm_means().query("arm == 'control'")["lower"].iloc[0]
    found = warned(analyze(table(), model=WithoutOdds(), estimand="att", lambdas=2))
    assert f"WithoutOdds gives the control arm {Y[A == 0].mean():.4g} to" in found
    assert f"weighted mean is {right:.4g}" in found
    for options in ({"estimator": "saipw"}, {"estimand": "mean"}, {"outcome": "y + 1e8"}):
        assert "At Λ = 1" not in warned(analyze(table(), model=Box(), **options))


class OnTheHost(core.SensitivityModel):
    def extremes(self, arm, Lambda):
        scalar = jax.ShapeDtypeStruct((), Lambda.dtype)
        bias = jax.pure_callback(np.log, scalar, Lambda, vmap_method="sequential")
        return weighted_mean(arm, arm.y) - bias, weighted_mean(arm, arm.y) + bias


def test_a_model_without_derivatives():
    with jax.enable_x64(False):
        effect = core.bounds(X, A, Y, 1.0).lower[0]
        assert_allclose(core.tipping_point(X, A, Y, model=OnTheHost()), np.exp(effect / 2), 1e-4)


class Opaque(Box):
    def extremes(self, arm, Lambda):
        def unfinished(weights):
            return jnp.sum(weights) > 1

        weights = jax.lax.while_loop(unfinished, lambda weights: weights / 2, arm.weights)
        return super().extremes(arm._replace(weights=weights), Lambda)


def test_the_analytic_interval_names_the_model_that_has_no_derivative():
    with pytest.raises(InputError, match="cannot go with this model=: it has no derivative"):
        analyze(table(), model=Opaque(), interval="analytic")


def test_only_leaves_that_can_be_trained_are():
    def apply(params, x):
        noise = 0 * jax.random.normal(params["key"]) * jax.random.normal(params["old_key"])
        features = x[:, params["order"]][:, : params["width"]] * params["mask"][None]
        return noise + params["intercept"] + features @ params["slope"]

    params = {"key": jax.random.key(0), "old_key": jax.random.PRNGKey(0), "width": 3}
    params |= {"order": np.array([3, 0, 1, 2]), "mask": np.array([True, True, False])}
    model = core.OptaxModel(
        apply, params | {"intercept": 0, "slope": np.zeros(3, int)}, optax.sgd(3)
    )
    expected = everything_of(analyze(table(), covariates=["x3", "x0"], n_boot=2))
    assert_allclose(
        everything_of(analyze(table(), propensity=model, n_boot=2)), expected, atol=1e-4
    )
    assert_allclose(core.bounds(X, A, Y, 3.0, propensity=model)[:2], expected[0, :, 2:3], atol=1e-4)


@pytest.mark.parametrize("batched", [False, True])
def test_a_weight_may_have_no_upper_limit(batched):
    rng = np.random.default_rng(0)
    y, low = rng.normal(size=(20, 6)), rng.random((20, 6)) * (rng.random((20, 6)) < 0.7)
    low[0], free = 0, rng.random((20, 6)) < 0.3
    high = np.where(free, np.inf, 4 * low)
    high[0, 0] = np.inf
    corners = (np.arange(64)[:, None, None] >> np.arange(6)) % 2 > 0
    weights = np.where(corners, np.minimum(high, 1e12), low) + 1e-300 * (high > 0)
    means = np.sum(weights * y, axis=2) / np.sum(weights, axis=2)
    each = map(core.extremes, y, low, high)
    found = jax.vmap(core.extremes)(y, low, high) if batched else np.transpose(list(each))
    assert_allclose(found, [means.min(axis=0), means.max(axis=0)], atol=1e-9)
    assert_slope(lambda y: sum(core.extremes(y, low[1], high[1])), y[1])


def test_results_can_be_exported_and_saved():
    def everything(lower):
        pair = core.Interval(lower, 2 * lower)
        scored = core.ScoredBounds(*pair, 0, lower, lower)
        return pair, core.Bounds(*pair, 0), scored, core.Fit(lower, True)

    saved = jax.export.export(jax.jit(everything))(Y).serialize()
    found = jax.export.deserialize(saved).call(Y)
    assert list(map(type, found)) == [core.Interval, core.Bounds, core.ScoredBounds, core.Fit]
    assert_allclose(found[1].upper, 2 * Y)
