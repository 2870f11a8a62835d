"""`core.extremes` against brute force, and the tuned solvers against it."""

import itertools

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from sensitivity_models import Box
from studies import LAMBDAS, WEIGHTS, N, arrays

import jaxsens
from jaxsens import core
from jaxsens.core import Arm

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.newest]


@pytest.mark.parametrize("seed", range(12))
def test_it_is_the_best_of_all_corners(seed):
    rng = np.random.default_rng(seed)
    y = np.round(rng.normal(size=8), seed % 3)
    low = rng.exponential(size=8) * (rng.random(8) < [0, 0.7, 1, 1][seed % 4])
    high = low + rng.exponential(size=8) * (rng.random(8) < 0.8)
    corners = np.array(list(itertools.product(*zip(low, high, strict=True))))
    corners = corners[corners.sum(axis=1) > 0]
    means = corners @ y / corners.sum(axis=1)
    assert_allclose(core.extremes(y, low, high), [means.min(), means.max()], atol=1e-13)
    batched = jax.vmap(core.extremes, (None, 0, 0))(y, low[None], high[None])  # by iteration
    assert_allclose(np.ravel(batched), [means.min(), means.max()], atol=1e-13)


def test_an_offset_and_a_scale_of_the_weights_change_nothing():
    _, _, y = arrays()
    expected = oracle.between(y, WEIGHTS / 1e6, WEIGHTS * 1e6)
    found = np.array(core.extremes(y + 1e8, WEIGHTS * 1e-106, WEIGHTS * 1e-94))
    assert_allclose(found - 1e8, expected, atol=1e-7)


@pytest.mark.parametrize(
    ("y", "low", "high"),
    [
        ([1, 2], [2, 1], [1, 1]),
        ([1, 2], [-1, 1], [1, 1]),
        ([1, 2], [0, 0], [0, 0]),
        ([1, np.nan], [1, 1], [1, 1]),
    ],
)
def test_impossible_limits_give_nan(y, low, high):
    assert np.isnan(core.extremes(y, low, high)).all()


def test_an_outcome_without_weight_is_not_read():
    assert_allclose(core.extremes([np.nan, 1, 3], [0, 1, 1], [0, 3, 3]), [1.5, 2.5])
    with pytest.raises(jaxsens.InputError, match="high must have shape"):
        core.extremes([1, 2], [1, 1], [1, 1, 1])


@pytest.mark.parametrize("kind", ["plain", "ties", "binary", "poor_overlap"])
@pytest.mark.parametrize("estimator", ["sipw", "saipw"])
def test_the_tuned_solvers_equal_it_in_each_resample(kind, estimator):
    def draws(model):
        options = {"n_boot": 6, "weights": WEIGHTS, "estimator": estimator, "model": model}
        return core.bootstrap(jax.random.key(1), *arrays(kind), LAMBDAS, **options)[:2]

    assert_allclose(draws(None), draws(BOX), atol=3e-7)


BOX = Box()


@pytest.mark.parametrize("kind", ["plain", "ties", "binary", "poor_overlap"])
def test_the_tuned_solvers_equal_its_plain_scan(kind):
    """Outside `vmap`, `extremes` sorts and scans as the paper does."""
    x, a, y = arrays(kind)
    odds = np.exp(-oracle.logistic(x, a, np.ones(N)))
    plain = np.transpose([BOX.extremes(Arm(y, a, odds, 1.0, x), value) for value in LAMBDAS])
    for model in (None, BOX):
        tuned = core.arm_bounds(x, a, y, LAMBDAS, model=model)
        assert_allclose([tuned.lower[:, 1], tuned.upper[:, 1]], plain, atol=1e-9)


def test_the_marginal_model_is_its_own_plain_formula():
    (x, a, y), power = arrays(), np.arange(N) % 3 / 2
    model, odds = jaxsens.Marginal(power), np.exp(-oracle.logistic(x, a, np.ones(N)))
    plain = model.extremes(Arm(y, a, odds, 1.0, x), 2.0)
    tuned = core.arm_bounds(x, a, y, 2.0, model=model)
    assert_allclose([tuned.lower[0, 1], tuned.upper[0, 1]], plain, atol=1e-9)
