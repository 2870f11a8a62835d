"""Large samples take other paths: chunks of rows, and counts drawn one resample at a time.

XLA has also miscompiled a product fused with a sum, just past 16,384 rows.
"""

import jax
import numpy as np
import oracle
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm
from studies import LAMBDAS, analyze, arrays, assert_accurate, bounds_of, draws_of

import jaxsens
from jaxsens import core

pytestmark = pytest.mark.accuracy

SIZE = 16_385
KEY = jax.random.key(0)
KINDS = ["ties", "rare_levels", "poor_overlap"]


def expected(kind, estimator, greatest=oracle.greatest_by_sorting, lambdas=LAMBDAS, count=8):
    options = {"estimator": estimator, "greatest": greatest}
    study = arrays(kind, n=SIZE, p=2)
    return [
        oracle.bounds(*study, lambdas, counts=oracle.row_counts(0, b, SIZE), **options)
        for b in range(count)
    ]


@pytest.mark.usefixtures("optimised")
def test_the_front_end_as_users_compile_it():
    for kind in KINDS:
        x, a, y = arrays(kind, n=SIZE, p=2)
        data = {"u": x[:, 0], "v": x[:, 1], "a": a, "y": y}
        result = analyze(data, covariates=["u", "v"], estimator="saipw", n_boot=8)
        assert_accurate(draws_of(result), expected(kind, "saipw"), y)


@pytest.mark.usefixtures("optimised")
def test_the_core_and_its_gradient_inside_the_callers_jit(x64):
    """Here the library cannot switch the faulty fusion off."""

    def total(x, weights, a, y):
        draws = core.bootstrap(KEY, x, a, y, LAMBDAS, n_boot=8, weights=weights)
        return draws.upper.sum(), draws

    run = jax.jit(jax.value_and_grad(total, (0, 1), has_aux=True))
    ones, rng = np.ones(SIZE), np.random.default_rng(0)
    for kind in KINDS:
        x, a, y = arrays(kind, n=SIZE, p=2)
        (_, draws), gradients = run(x, ones, a, y)
        found = np.stack([draws.lower, draws.upper], axis=1)
        assert_accurate(found, expected(kind, "sipw"), y)
    dx, dw = rng.normal(size=x.shape), rng.normal(size=SIZE)
    high, low = (run(x + t * dx, ones + t * dw, a, y)[0][0] for t in (1e-6, -1e-6))
    slope = np.sum(np.asarray(gradients[0]) * dx) + np.asarray(gradients[1]) @ dw
    assert_allclose(slope, (high - low) / 2e-6, rtol=1e-5)
    by_program = expected(kind, "sipw", oracle.greatest_ratio, LAMBDAS[2:3], 1)
    assert_accurate(found[:1, :, 2:3], by_program, y)


@pytest.mark.example
def test_sharp_bounds_approach_the_normal_formula():
    x, a, _ = arrays(n=SIZE, p=2)
    y = x @ [3, -2] + 1.5 * np.random.default_rng(1).normal(size=SIZE)
    data, strength = {"u": x[:, 0], "v": x[:, 1], "a": a, "y": y}, 2.5
    result = jaxsens.analyze(
        data,
        treatment="a",
        outcome="y",
        covariates=["u", "v"],
        estimator="quantile_balancing",
        lambdas=[1, strength],
        n_boot=0,
    )
    limit = 1.5 * (strength - 1 / strength) * norm.pdf(norm.ppf(strength / (strength + 1)))
    (centre, lower), (_, upper) = bounds_of(result)
    assert centre == pytest.approx(0, abs=0.1)
    assert (lower - centre, upper - centre) == pytest.approx((-limit, limit), rel=0.02)


@pytest.mark.example
@pytest.mark.usefixtures("optimised")
def test_a_fit_that_starts_from_a_pilot():
    """The pilot sees a third of the rows, and so misses a rare level or has it in one arm."""
    x, a, y = arrays(n=400_000, p=3)
    x[:, 2] = np.isin(np.arange(len(y)), [*np.flatnonzero(a)[:2], *np.flatnonzero(1 - a)[:2]])
    data = {"u": x[:, 0], "v": x[:, 1], "rare": x[:, 2], "a": a, "y": y}
    result = analyze(data, covariates=["u", "v", "rare"], n_boot=2)
    counts = [1, *(oracle.row_counts(0, number, len(y)) for number in range(2))]
    options = {"greatest": oracle.greatest_by_sorting}
    full, *draws = (oracle.bounds(x, a, y, LAMBDAS, counts=k, **options) for k in counts)
    assert_allclose(bounds_of(result), full, atol=1e-9, rtol=0)
    assert_accurate(draws_of(result), draws, y)
