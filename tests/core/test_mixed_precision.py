"""On many rows the core's float64 bootstrap runs in float32 where it can."""

import jax
import numpy as np
import oracle
import oracle_selection as plain
import pytest
from numpy.testing import assert_allclose
from studies import LAMBDAS, arrays, assert_accurate

from jaxsens import Dropout, core
from jaxsens.core._problem import draws

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.accuracy]

N, KEY = 10_500, jax.random.key(0)
X, A, Y = arrays(n=N)
COUNTS = [oracle.row_counts(0, number, N) for number in range(5)]


def refits(y, lambdas):
    options = {"greatest": oracle.greatest_by_sorting}
    return np.array([oracle.bounds(X, A, y, lambdas, counts=k, **options) for k in COUNTS])


@pytest.mark.newest
def test_under_vmap_each_study_takes_its_own_way():
    studies, lambdas = np.stack([Y, np.where(np.arange(N) < 20, 1e5, Y)]), [1, 1e4]
    found = jax.vmap(lambda y: core.bootstrap(KEY, X, A, y, lambdas, n_boot=5, slice_size=2))(
        studies
    )
    for number, y in enumerate(studies):
        own = np.stack([found.lower[number], found.upper[number]], axis=1)
        assert_accurate(own, refits(y, lambdas), y)


def test_derivatives_are_those_of_float64(monkeypatch):
    def upper(y):
        return core.bootstrap(KEY, X, A, y, LAMBDAS, n_boot=5).upper[:, 2].sum()

    value, slopes = upper(Y), jax.grad(upper)(Y)
    monkeypatch.setattr(draws, "_FLOAT32_PLACES", 10**9)
    jax.clear_caches()
    exact, expected = jax.value_and_grad(upper)(Y)
    assert 0 < abs(value - exact) < 5 * 1e-5 * Y.std()  # It is a sum of five draws.
    assert_allclose(slopes, expected, rtol=1e-12, atol=1e-18)


RNG = np.random.default_rng(2)
LEFT = np.where(RNG.logistic(size=N) < 0.8 * X[:, 1] - A - 0.7, np.nan, Y)
DEATH, END = RNG.exponential(8 * np.exp(Y / 4)), RNG.exponential(12 * np.exp(X[:, 1] / 2))
TIME, EVENT = np.ceil(np.minimum(DEATH, END)), 1.0 * (DEATH <= END)
PLANS = np.column_stack([A, RNG.logistic(size=N) < 2 * A - 1 + 0.5 * X[:, 2]])
HISTORIES = [X[:, :2], np.column_stack([X, A])]
STEPS = {
    "dropout": ((X, A, LEFT), {"dropout": Dropout(Lambda=2)}, (plain.dropout, X, A, LEFT)),
    "cox": (
        (X, A, core.Censored(TIME, EVENT, 9)),
        {"dropout": Dropout(Lambda=2)},
        (plain.cox, X, A, TIME, EVENT, 9, np.minimum(TIME, 9)),
    ),
    "periods": ((HISTORIES, PLANS, Y), {}, (plain.periods, HISTORIES, PLANS, Y)),
}


@pytest.mark.example
@pytest.mark.parametrize("name", STEPS)
def test_later_steps_of_selection(name):
    arguments, options, (refit, *data) = STEPS[name]
    found = core.bootstrap(KEY, *arguments, LAMBDAS[:3], n_boot=3, **options)
    more = {"strength": 2} if options else {}
    expected = [refit(*data, LAMBDAS[:3], k, **more) for k in COUNTS[:3]]
    assert_accurate(np.stack(found[:2], axis=1), expected, data[-1])
