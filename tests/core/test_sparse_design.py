"""`SparseDesign` and a matrix of outcomes in the core."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from studies import LAMBDAS, WEIGHTS, N, arrays, assert_slope

from jaxsens import InputError, core

pytestmark = pytest.mark.usefixtures("x64")

DENSE, A, Y = arrays()
CODES = sparse.random_array((N, 6), density=0.15, random_state=0, format="csr")
DESIGN, WHOLE = core.SparseDesign(CODES, dense=DENSE), np.column_stack([DENSE, CODES.toarray()])
OUTCOMES = np.column_stack([Y, Y > 1, np.exp(Y / 3)])
KEY = jax.random.key(0)


@pytest.mark.parametrize("propensity", ["logit", core.RidgeLogistic(0.05)])
def test_bounds_and_their_gradients_are_those_of_dense_columns(propensity):
    def upper(x, weights):
        return core.bounds(x, A, Y, 2.0, weights=weights, propensity=propensity).upper[0]

    found, expected = (jax.jit(jax.value_and_grad(upper, 1))(x, WEIGHTS) for x in (DESIGN, WHOLE))
    assert_allclose(found[0], expected[0], atol=1e-9)
    assert_allclose(found[1], expected[1], atol=1e-9)


def test_the_gradient_of_the_draws_by_weights_and_dense_columns():
    @jax.jit
    def total(given):
        x = core.SparseDesign(CODES, dense=given[:, 1:])
        return core.bootstrap(KEY, x, A, Y, 2.0, weights=given[:, 0], n_boot=3).upper.sum()

    assert_slope(total, jnp.column_stack([WEIGHTS, DENSE]), step=1e-4, rtol=1e-3)


def test_a_bare_matrix_under_vmap():
    def lower(x):
        return jax.vmap(lambda w: core.bounds(x, A, Y, LAMBDAS, weights=w).lower)

    both = np.array([WEIGHTS, WEIGHTS[::-1]])
    assert_allclose(lower(CODES)(both), lower(CODES.toarray())(both), atol=1e-9)


@pytest.mark.parametrize("precision", [True, False])
def test_the_draws_are_those_of_dense_columns(precision):
    with jax.enable_x64(precision):
        found, expected = (core.bootstrap(KEY, x, A, Y, LAMBDAS, n_boot=5) for x in (DESIGN, WHOLE))
    assert_allclose(found[:2], expected[:2], atol=1e-6 if precision else 2e-4)


def test_the_fitted_weights_are_those_of_dense_columns():
    found, expected = (jax.tree.leaves(core.fit_weights(x, A)) for x in (DESIGN, WHOLE))
    for pair in zip(found, expected, strict=True):
        assert_allclose(*pair, atol=1e-8)


def test_bad_designs():
    with pytest.raises(InputError, match="SciPy sparse matrix"):
        core.SparseDesign(WHOLE)
    with pytest.raises(InputError, match="dense must have shape"):
        core.SparseDesign(CODES, dense=DENSE[1:])
    bad = core.bounds(core.SparseDesign(CODES * np.nan), A, Y, 2.0)
    assert bad.status != core.Status.OK
    assert np.isnan(bad.lower).all()


@pytest.mark.parametrize("x", [DENSE, DESIGN], ids=["dense", "sparse"])
def test_a_matrix_of_outcomes_gives_each_columns_draws(x):
    found = core.bootstrap(KEY, x, A, OUTCOMES, LAMBDAS, n_boot=5)
    alone = [core.bootstrap(KEY, x, A, y, LAMBDAS, n_boot=5) for y in OUTCOMES.T]
    for k, field in enumerate(found):
        assert_allclose(field, np.stack([one[k] for one in alone], axis=-1), atol=1e-7)
    limits = np.stack([core.percentile_interval(one).upper for one in alone], axis=-1)
    assert_allclose(core.percentile_interval(found).upper, limits, atol=1e-7)


def test_one_bad_outcome_leaves_the_others_and_their_gradients():
    def upper(y, weights):
        return core.bounds(DENSE, A, y, 2.0, weights=weights).upper[0]

    outcomes = OUTCOMES.copy()
    outcomes[3, 1] = np.nan
    assert list(np.isnan(upper(outcomes, WEIGHTS))) == [False, True, False]
    found = jax.grad(lambda w: upper(outcomes, w)[0])(WEIGHTS)
    assert_allclose(found, jax.grad(upper, 1)(Y, WEIGHTS), atol=1e-9)
