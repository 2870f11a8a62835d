"""The core inside a JAX user's own program."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from sensitivity_models import Box
from studies import WEIGHTS, N, arrays

import jaxsens
from jaxsens import core

X, A, Y = arrays()
KEY, ROW = jax.random.key(0), np.arange(N)
P, AUTO = jax.sharding.PartitionSpec, (jax.sharding.AxisType.Auto,)
SCORES = {"propensity": np.full(N, 0.4), "quantiles": np.zeros((1, 2, 2, N))}
SCORES["means"] = SCORES["quantiles"]
QUICK = {
    "bounds": lambda y: core.bounds(X, A, y, 1.5).upper[0],
    "extremes": lambda y: core.extremes(y, WEIGHTS, 2 * WEIGHTS)[1],
    "tipping_point": lambda y: core.tipping_point(X, A, y, 0.3),
}
FUNCTIONS = QUICK | {
    "bootstrap": lambda y: core.percentile_interval(
        core.bootstrap(KEY, X, A, y, 1.5, n_boot=3, estimator="saipw", strata=ROW % 2)
    ).upper[0],
    "guarded": lambda y: core.guarded_interval(KEY, X, A, y, 1.5, n_boot=3, model=Box()).upper[0],
    "analytic": lambda y: core.analytic_interval(X, A, y, 1.5, cluster=ROW // 2).upper[0],
    "arm_bounds": lambda y: core.arm_bounds(X, ROW % 3, y, 1.5).upper[0, 2],
    "weights": lambda y: core.worst_case_weights(X, A, y, 1.5).upper[7],
    "fit_weights": lambda y: core.fit_weights(X, A, weights=1 + y**2).limits(1.5)[1][7],
    "power": lambda y: core.bounds(X, A, y, 1.5, model=jaxsens.Marginal(y**2)).upper[0],
    "censored": lambda y: core.bounds(X, A, core.Censored(y**2, ROW % 4 > 0, 2), 1.5).upper[0],
    "shift": lambda y: core.shifted_estimate(X, A, y, y / 9, estimator="aipw", trim=0.1),
    "dvds": lambda y: core.dvds_bounds(A, y, 1.5, **SCORES).errors[0, 1],
    "balancing": lambda y: core.bounds(
        X, A, jax.lax.stop_gradient(y), 1.5, weights=1 + y**2, estimator="quantile_balancing"
    ).upper[0],
}
OF_A_FUNCTION = {
    "search": lambda y: core.search_extremes(lambda w: w @ y / w.sum(), WEIGHTS, 2 * WEIGHTS)[1],
    "resample": lambda y: core.resample(
        KEY, lambda w: core.extremes(y, *w.limits(1.5))[1], X, A, n_boot=3, weights=1 + y**2
    )[0].sum(),
    "closure": lambda y: core.resample(KEY, lambda w: w.odds @ y, X, A, n_boot=3)[0].sum(),
}
STUDIES = np.stack([Y, 2 * Y + 1])


def by_shard_map(function):
    mesh = jax.make_mesh((2,), ("study",), axis_types=AUTO)
    each = jax.shard_map(
        lambda y: jax.tree.map(lambda v: v[None], function(y[0])),
        mesh=mesh,
        in_specs=P("study"),
        out_specs=P("study"),
    )
    return jax.jit(each)(STUDIES)


def by_vmap_on_an_explicit_mesh(function):
    with jax.set_mesh(jax.make_mesh((2,), ("study",))):
        return jax.jit(jax.vmap(function))(jax.device_put(STUDIES, P("study")))


def on_sharded_rows(function):
    rows = jax.NamedSharding(jax.make_mesh((2,), ("rows",)), P("rows"))
    found = [function(jax.device_put(y, rows)) for y in STUDIES]
    return jax.tree.map(lambda *parts: np.stack(parts), *found)


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("spread", [by_shard_map, by_vmap_on_an_explicit_mesh, on_sharded_rows])
@pytest.mark.parametrize(
    "name",
    [
        pytest.param(name, marks=pytest.mark.newest if name in QUICK else pytest.mark.example)
        for name in FUNCTIONS
    ],
)
def test_on_a_mesh(name, spread):
    """The value, and for the quick ones the gradient, are those of one device."""
    function = FUNCTIONS[name]
    if name in QUICK and spread is not on_sharded_rows:  # JAX's `grad` needs the mesh to be set.
        function = jax.value_and_grad(function)
    expected = jax.tree.map(lambda *v: np.stack(v), *(function(jnp.asarray(y)) for y in STUDIES))
    for found, wanted in zip(*map(jax.tree.leaves, (spread(function), expected)), strict=True):
        assert np.isfinite(wanted).all()
        assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)


@pytest.mark.newest
@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("name", OF_A_FUNCTION)
def test_a_function_of_the_weights_under_each_transformation(name):
    function = jax.value_and_grad(OF_A_FUNCTION[name])
    expected = np.stack([np.hstack(function(jnp.asarray(y))) for y in STUDIES])
    for found in (jax.jit(jax.vmap(function))(STUDIES), by_shard_map(function)):
        assert_allclose(np.column_stack(found), expected, rtol=1e-6, atol=1e-9)
    with pytest.raises(jaxsens.InputError, match="explicit axes"):
        by_vmap_on_an_explicit_mesh(function)


@pytest.mark.parametrize(
    ("name", "changed"),
    [
        ("Column 1 of x", {"x": X + np.array([[0, 2e7, 0, 0]])}),
        ("Column 0 of x", {"x": (X * 100).astype(np.int64) + 1_700_000_000_000}),
        ("y", {"y": Y + 1e8}),
        ("weights", {"weights": WEIGHTS * 1e-60}),
        ("weights", {"weights": WEIGHTS * 1e60}),
    ],
)
def test_what_float32_flattens_is_warned_of(name, changed):
    with pytest.warns(jaxsens.AnalysisWarning, match=f"{name} loses its differences in float32"):
        core.bounds(**{"x": X, "a": A, "y": Y, "lambdas": 1.5} | changed)


@pytest.mark.filterwarnings("error")
def test_ordinary_columns_are_not():
    x = np.column_stack([1990 + 10 * X[:, 0], 1e-6 * X[:, 1], np.full(N, 0.1), 1e9 * X[:, 3]])
    assert core.bounds(x, A, np.where(A, Y, np.nan), 1.5, estimand="mean").status == 0


@pytest.mark.newest
def test_an_equinox_network_as_the_parameters():
    network = eqx.nn.MLP(4, "scalar", 4, 1, key=KEY)
    numbers, rest = eqx.partition(network, eqx.is_array)

    def upper(apply, params):
        model = core.OptaxModel(apply, params, optax.adam(0.01), steps=30, tolerance=None)
        return core.bootstrap(KEY, X, A, Y, 1.5, n_boot=2, propensity=model).upper

    expected = upper(lambda params, x: jax.vmap(eqx.combine(params, rest))(x), numbers)
    assert_allclose(upper(lambda model, x: jax.vmap(model)(x), network), expected, rtol=1e-5)


def test_text_and_unequal_rows_are_refused_with_advice():
    x, a, y = arrays()
    with pytest.raises(jaxsens.InputError, match="Code text as 0/1"):
        core.bounds(np.column_stack([x.astype(object), ["never"] * N]), a, y, 2)
    with pytest.raises(jaxsens.InputError, match="Code text as 0/1"):
        core.bounds(x, np.where(a, "yes", "no"), y, 2)
    with pytest.raises(jaxsens.InputError, match="missing values dropped"):
        core.bounds(x[3:], a, y, 2)
