"""A model is compiled again when what it computes has changed, and only then."""

import logging
import threading
import types

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from sensitivity_models import Box
from studies import P, analyze, arrays, bounds_of, compilations, table

import jaxsens
from jaxsens import core

pytestmark = pytest.mark.usefixtures("x64")
X, A, Y = arrays()
SETTINGS = {"power": 1.0}
POWERS = np.ones(2)
SGD = optax.sgd(1.0)
MLP = eqx.nn.MLP(P, 1, 3, 1, key=jax.random.key(0))


def in_core(strength=3.0, **options):
    return np.ravel(core.bounds(X, A, Y, strength, **options)[:2])


def in_analyze(strength=3.0, **options):
    return bounds_of(analyze(table(), lambdas=strength, **options))[:, 0]


BOTH = pytest.mark.parametrize("run", [in_core, in_analyze])


class Powered(Box):
    def __init__(self, power):
        self.power, self.lock, self.log = power, threading.Lock(), logging.getLogger("model")

    def extremes(self, arm, Lambda):
        return super().extremes(arm, Lambda ** self.power())


class Inner:
    def __call__(self):
        return SETTINGS["power"]


@BOTH
@pytest.mark.parametrize("power", [Inner(), lambda: jnp.asarray(POWERS)[1]], ids=["float", "array"])
def test_a_global_that_an_inner_object_reads(run, power):
    model = Powered(power)
    for value in (0.5, 0.5 + 1e-7, 1.0):
        SETTINGS["power"] = POWERS[1] = value
        assert_allclose(run(model=model), run(3**value), atol=1e-10)
    with compilations() as names:
        run(model=model)
    assert not names


class Pretrained(core.PropensityModel):
    def __init__(self, network):
        self.network = network

    def fit(self, x, a, weights, start):
        return core.Fit((), converged=True)

    def log_odds(self, params, x):
        return self.network(x)[:, 0]


def flax_layer(seed):
    """Flax may lag behind the newest JAX, whose tests must not depend on importing it."""
    from flax import nnx  # noqa: PLC0415

    return nnx.Linear(P, 1, rngs=nnx.Rngs(seed), param_dtype=float)


def by_scores(slopes, **options):
    return analyze(table(e=expit(X @ slopes)), scores="e", lambdas=3, **options)


@BOTH
def test_a_network_that_is_trained_in_place(run):
    network = flax_layer(0)
    for model in (Pretrained(network), Pretrained(lambda x: network(x))):  # noqa: PLW0108
        for slope in (0.1, 0.6):
            network.kernel[...] = jnp.full((P, 1), slope)
            assert_allclose(run(propensity=model), bounds_of(by_scores(np.full(P, slope)))[:, 0])
        with compilations() as names:
            run(propensity=model)
        assert not names


def test_a_result_keeps_the_network_as_it_was():
    network = flax_layer(1)
    slopes = np.asarray(network.kernel[...])[:, 0]
    result = analyze(table(), propensity=Pretrained(network))
    network.kernel[...] = jnp.zeros((P, 1))
    assert_allclose(result.influence(3), by_scores(slopes).influence(3), atol=1e-9)


class Host(Box):
    """It reads an attribute on the host, and a global while it is traced."""

    def __init__(self, power):
        self.power = power

    def extremes(self, arm, Lambda):
        further, scalar = SETTINGS["power"], jax.ShapeDtypeStruct((), np.float32)
        power = jax.pure_callback(lambda: np.float32(further * self.power), scalar)
        return super().extremes(arm, Lambda**power)


@pytest.mark.newest
def test_what_a_callback_reads(monkeypatch):
    first = Host(0.5)
    assert_allclose(in_core(model=first), in_core(3**0.5))
    first.power = 2.0
    assert_allclose(in_core(model=first), in_core(9.0))
    assert_allclose(in_core(model=Host(0.5)), in_core(3**0.5))
    monkeypatch.setitem(SETTINGS, "power", 0.5)
    assert_allclose(in_core(model=first), in_core(3.0))


def linear(params, x):
    return params[0] + x[:, : SETTINGS.get("width", P)] @ params[1 : 1 + SETTINGS.get("width", P)]


def by_row(network, x):
    return jax.vmap(network)(x)


def test_what_an_optax_model_reads(monkeypatch):
    model = core.OptaxModel(linear, np.zeros(P + 1), optax.sgd(3.0))
    for width in (P, 1):
        monkeypatch.setitem(SETTINGS, "width", width)
        expected = core.bounds(X[:, :width], A, Y, 3.0)[:2]
        assert_allclose(in_core(propensity=model), np.ravel(expected), atol=1e-4)


class Counting(Box):
    calls = 0

    def extremes(self, arm, Lambda):
        self.calls += 1
        return super().extremes(arm, Lambda)


@BOTH
def test_what_a_model_does_to_itself_is_no_edit(run):
    run(model=(model := Counting()))
    with compilations() as names:
        run(model=model)
    assert model.calls > 0
    assert not names


@pytest.mark.newest
@pytest.mark.parametrize(
    "options",
    [
        lambda: {"model": Box()},
        lambda: {"model": jaxsens.Lipschitz(0.4)},
        lambda: {"propensity": core.OptaxModel(linear, np.zeros(P + 1), SGD, tolerance=None)},
        lambda: {"propensity": core.OptaxModel(by_row, MLP, SGD, steps=5, tolerance=None)},
    ],
    ids=["own", "lipschitz", "optax", "equinox"],
)
def test_an_equal_model_is_not_compiled_again(options):
    in_core(**options())
    with compilations() as names:
        in_core(**options())
    assert not names


def test_a_model_whose_every_trace_differs():
    rng = types.SimpleNamespace(normal=np.random.default_rng(0).normal)
    model = Powered(lambda: 1 + 1e-12 * rng.normal())
    result = analyze(table(), model=model)
    assert_allclose(result.influence(3), analyze(table()).influence(3), atol=1e-9)
