"""Padding changes no result: at each boundary, and either side, draws equal a plain refit."""

import itertools

import jax.numpy as jnp
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import analyze, arrays, assert_accurate, bounds_of, draws_of

from jaxsens import _threads, core
from jaxsens._runtime.arrays import padding
from jaxsens._runtime.devices import single

LAMBDAS = [1, 2.5]
SORTING = {"greatest": oracle.greatest_by_sorting}


def study(n, p):
    """Uneven weights with zeros, a collinear column, and a first row that is far out."""
    x, a, y = arrays(n=n, p=p)
    x[:, -1], y[0] = x[:, 0] - 2 * x[:, 1], 40
    weights, unit = (1 + np.arange(n)) % 4 / 2, np.arange(n) // 3
    data = pd.DataFrame(x).add_prefix("x").assign(a=a, y=y, w=weights, unit=unit)
    return data, (x[:, :-1], a, y), weights


def check(n, p, count=1, **options):
    data, inputs, weights = study(n, p)
    result = analyze(
        data, covariates=list(data)[:p], weights="w", lambdas=LAMBDAS, n_boot=count, **options
    )
    counts = [1, *(oracle.row_counts(0, number, n) for number in range(count))]
    expected = [
        oracle.bounds(*inputs, LAMBDAS, weights=weights, counts=row, **SORTING | options)
        for row in counts
    ]
    assert_allclose(bounds_of(result), expected[0], atol=1e-6, rtol=0)
    assert_accurate(draws_of(result), expected[1:], inputs[2])
    assert result.diagnostics.dropped_columns == (f"x{p - 1}",)


def boundaries(size, start, stop):
    return [count for count in range(start, stop) if size(count) != size(count + 1)]


def test_the_sizes_hold_the_table_and_waste_little():
    for n, skips in itertools.product([1, 512, 513, 10**5, 131_073, 10**7 + 1], [True, False]):
        assert n <= padding.capacity(n, skips=skips) <= max(4 * n, 512)
        assert n < 131_072 or padding.capacity(n, skips=skips) <= 1.25 * n
    for p, n in itertools.product(range(2001), [100, 10**6, 10**7]):
        assert p <= padding.width(p, n) <= max(p + 7, 1.125 * p, 15)


@pytest.mark.parametrize("edge", boundaries(lambda n: padding.capacity(n, skips=True), 1, 131_073))
def test_each_boundary_of_rows(edge):
    for n in (edge - 1, edge, edge + 1):
        check(n, 3)


@pytest.mark.parametrize("edge", boundaries(lambda p: padding.width(p, 500), 1, 24))
def test_each_boundary_of_columns(edge):
    for p in (edge - 1, edge, edge + 1):
        check(500, p)


@pytest.mark.parametrize("n", [511, 512, 513])
def test_outcome_models(n):
    check(n, 15, estimator="saipw")


@pytest.mark.parametrize("estimator", ["sipw", "saipw"])
def test_a_basis_made_on_the_host(estimator, monkeypatch):
    """As for a large table: in several pieces, and on several threads."""
    monkeypatch.setattr(_threads, "_PIECE", 20)
    check(411, 15, estimator=estimator)


@pytest.mark.parametrize("treated", [1, 31, 32, 33, 480, 481, 511])
def test_arms_that_fill_their_blocks_or_not(treated):
    y = np.random.default_rng(0).normal(size=512)
    a = (np.arange(512) < treated).astype(float)
    result = analyze({"a": a, "y": y}, covariates=None, lambdas=LAMBDAS)
    expected = oracle.bounds(np.empty((512, 0)), a, y, LAMBDAS, **SORTING)
    assert_allclose(bounds_of(result), expected, atol=1e-8)


@pytest.mark.parametrize("n", [511, 512, 513])
def test_clusters(n):
    data, inputs, weights = study(n, 3)
    result = analyze(
        data, covariates="x0 + x1 + x2", weights="w", cluster="unit", lambdas=LAMBDAS, n_boot=3
    )
    size = data["unit"].max() + 1
    for number, found in enumerate(draws_of(result)):
        picks = oracle.random_words(0, number, 2 * size)[:size] // ((2**32 - 1) // size)
        counts = np.bincount(picks, minlength=size)[data["unit"]]
        expected = oracle.bounds(*inputs, LAMBDAS, weights=weights, counts=counts, **SORTING)
        assert_accurate([found], [expected], inputs[2])


class AboveTheMedian(core.PropensityModel):
    """Padded rows would move its median, and padded columns its last column."""

    def transform(self, x, weights):
        return (x[:, -1:] > jnp.median(x[:, -1])).astype(x.dtype)

    def fit(self, x, a, weights, start):
        groups = jnp.stack([weights * (1 - x[:, 0]), weights * x[:, 0]])
        return core.Fit(jnp.log(groups @ a) - jnp.log(groups @ (1 - a)), converged=True)

    def log_odds(self, params, x):
        return jnp.where(x[:, 0] > 0, params[1], params[0])


@pytest.mark.parametrize("n", [255, 256, 257])
def test_a_model_of_ones_own(n, model=AboveTheMedian()):  # noqa: B008
    assert padding.capacity(256, skips=False) < padding.capacity(257, skips=False)
    data, (_, a, y), weights = study(n, 3)
    result = analyze(
        data, covariates="x0 + x1 + x2", weights="w", propensity=model, lambdas=LAMBDAS, n_boot=1
    )
    high = (data[["x2"]] > data["x2"].median()).to_numpy(float)
    expected = [
        oracle.bounds(high, a, y, LAMBDAS, weights=weights, counts=counts, **SORTING)
        for counts in (1, oracle.row_counts(0, 0, n))
    ]
    assert_allclose([bounds_of(result), *draws_of(result)], expected, atol=1e-6, rtol=0)


@pytest.mark.parametrize("levels", [1, 2, 50, 10**9])
def test_ties_keep_the_order_of_the_table(levels):
    keys = np.random.default_rng(0).integers(levels, size=3000) - 1.0
    assert (single._stable_order(keys) == np.argsort(keys, kind="stable")).all()
