"""The random draws."""

import jax
import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from jaxsens._runtime.resampling import Resampling
from jaxsens._tables.design.survey import read_survey
from jaxsens.core._inference.sampling import Sampling
from jaxsens.core._parts import Multinomial, Rows, Units

SEED = np.array([0, 3], np.uint32)


def multipliers(plan, rows, count):
    def one(plan, rows, number):
        return plan.draw(number, rows)(np.arange(rows.places))

    draw = jax.jit(jax.vmap(one, (None, None, 0)))
    return np.asarray(draw(plan, rows, np.arange(count, dtype=np.int32)))


def test_counts_are_multinomial_whatever_the_precision():
    inputs = Multinomial.of(SEED, 7), Rows.exact(7, cpu=True), 20_000
    counts = multipliers(*inputs)[:, :7]
    with jax.enable_x64(True):
        assert_array_equal(multipliers(*inputs)[:, :7], counts)
    assert (counts.sum(axis=1) == 7).all()
    assert_allclose(np.cov(counts.T), np.eye(7) - 1 / 7, atol=0.04)
    assert stats.chisquare(counts.sum(axis=0, dtype=float)).pvalue > 0.001


@pytest.mark.parametrize("n", [1, 2, 17, 200, 511, 512])
def test_counts_come_from_threefry_whatever_the_padding(n):
    counts = multipliers(Multinomial.of(SEED, n), Rows.padded(n, 512, cpu=True), 3)
    assert_array_equal(counts[:, :n], [oracle.row_counts(3, number, n) for number in range(3)])
    assert not counts[:, n:].any()


def test_rejected_words_are_replaced():
    n = 1_500_001  # About 160 words are rejected.
    counts = multipliers(Multinomial.of(SEED, n), Rows.padded(n, 1_600_000, cpu=True), 1)[0, :n]
    assert (oracle.random_words(3, 0, n) // ((2**32 - 1) // n) >= n).sum() > 50
    assert_array_equal(counts, oracle.row_counts(3, 0, n))
    assert_allclose(np.bincount(counts)[:5] / n, stats.poisson.pmf(np.arange(5), 1), atol=0.002)


def test_strata_draw_one_unit_fewer_and_rescale():
    strata = pd.Series([0, 0, 0, 0, 1, 1, 1, 1, 1])
    cluster = pd.Series([0, 0, 1, 1, 0, 1, 2, 2, 2])  # The labels repeat from stratum to stratum.
    rows = Rows.padded(9, 512, cpu=True)
    drawn = multipliers(Units.of(SEED, *read_survey(cluster, strata)[:2], rows), rows, 8000)[:, :9]
    assert_array_equal(drawn[:, [0, 2, 6, 6]], drawn[:, [1, 3, 7, 8]])
    assert set(drawn[:, 0]) == {0, 2}
    assert_allclose(drawn[:, 4:7].sum(axis=1), 3)
    assert_allclose(drawn.mean(axis=0), 1, atol=0.04)
    assert_allclose(drawn.var(axis=0), 1, atol=0.05)


@pytest.mark.parametrize(
    ("names", "poisson"), [("c", False), ("s", False), ("cs", False), ("c", True)]
)
def test_traced_labels_give_the_front_ends_plan(names, poisson):
    labels = {"c": np.arange(60) * 7 % 11, "s": 5 - np.arange(60) % 3}
    given, rows = (
        [labels[name] if name in names else None for name in "cs"],
        Rows.padded(60, 512, cpu=True),
    )
    survey = read_survey(*(None if values is None else pd.Series(values) for values in given))
    front = Resampling(0, int(SEED[1]), *survey[:2], poisson=poisson).resampler(rows)
    make = jax.jit(lambda sampling: sampling.resampler(SEED, np.zeros(60, np.float32), rows))
    plan, valid = make(Sampling(*given, poisson))
    assert valid
    assert_allclose(
        multipliers(plan, rows, 5)[:, :60], multipliers(front, rows, 5)[:, :60], rtol=1e-6
    )
    lone = np.arange(60) * ("s" in names)  # Each stratum has one unit.
    assert not make(Sampling(*(v if v is None else lone for v in given), poisson))[1]
