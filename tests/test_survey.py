"""Weights, clusters, strata, and the random draws behind them."""

import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from studies import N, analyze, bounds_of, table

from jaxsens import AnalysisWarning, InputError
from jaxsens.core._resampling import random_words, row_counts, survey_units

KEY = jax.random.key(3)


def test_the_generator_is_threefry():
    counters = np.append(np.full(50, 7), np.arange(50)).astype(np.uint32)
    expected = threefry_2x32(jax.random.key_data(KEY), counters)
    assert_array_equal(random_words(KEY, 7, 100), expected)


def test_counts_are_multinomial_whatever_the_precision():
    draw = jax.jit(jax.vmap(lambda number: row_counts(KEY, number, 7)))
    counts = np.asarray(draw(np.arange(20_000, dtype=np.int32)))
    with jax.enable_x64(True):
        assert_array_equal(draw(np.arange(20_000, dtype=np.int32)), counts)
    assert (counts.sum(axis=1) == 7).all()
    assert_allclose(np.cov(counts.T), np.eye(7) - 1 / 7, atol=0.04)
    assert stats.chisquare(counts.sum(axis=0, dtype=float)).pvalue > 0.001


def test_rejected_words_are_replaced():
    n = 1_500_001  # About 160 words are rejected.
    counts = np.asarray(jax.jit(row_counts, static_argnums=2)(KEY, 0, n))
    assert (np.asarray(random_words(KEY, 0, n)) // ((2**32 - 1) // n) >= n).sum() > 50
    assert counts.sum(dtype=int) == n
    assert_allclose(np.bincount(counts)[:5] / n, stats.poisson.pmf(np.arange(5), 1), atol=0.002)


def test_strata_draw_one_unit_fewer_and_rescale():
    strata = np.array([0, 0, 0, 0, 1, 1, 1, 1, 1])
    cluster = np.array([0, 0, 1, 1, 0, 1, 2, 2, 2])  # The labels repeat from stratum to stratum.
    units = jax.device_put(survey_units(cluster, strata))
    drawn = np.asarray(jax.jit(jax.vmap(lambda b: units.multipliers(KEY, b)))(np.arange(8000)))
    assert_array_equal(drawn[:, [0, 2, 6, 6]], drawn[:, [1, 3, 7, 8]])
    assert set(drawn[:, 0]) == {0, 2}
    assert_allclose(drawn[:, 4:7].sum(axis=1), 3)
    assert_allclose(drawn.mean(axis=0), 1, atol=0.04)
    assert_allclose(drawn.var(axis=0), 1, atol=0.05)


@pytest.mark.parametrize("estimator", ["sipw", "saipw", "quantile_balancing"])
def test_integer_weights_are_repeated_rows(estimator):
    data = table("ties", w=np.resize([2, 0, 1, 3, 0, 0, 1, 1], N))
    repeated = data.loc[data.index.repeat(data["w"])]
    for estimand in ("ate", "atc", "mean"):
        options = {"estimator": estimator, "estimand": estimand}
        weighted = analyze(data, weights="w", **options)
        assert_allclose(bounds_of(weighted), bounds_of(analyze(repeated, **options)), atol=1e-6)


def width(result):
    row = result.to_frame().iloc[0]
    return row["ci_upper"] - row["ci_lower"]


def test_clusters_undo_repeating_every_row():
    data = table(unit=np.arange(N))
    repeated = data.loc[data.index.repeat(4)]
    plain = width(analyze(data, n_boot=1500))
    assert width(analyze(repeated, cluster="unit", n_boot=1500, seed=1)) == pytest.approx(
        plain, rel=0.1
    )


def test_coverage_with_two_clusters_a_stratum():
    """Treatment is by cluster, so a bootstrap that halves the variance would cover 75%."""
    cluster, covered = np.arange(N) // 2, []
    for seed in range(150):
        rng = np.random.default_rng(seed)
        a = (rng.random(N // 2) < 0.5)[cluster]
        data = table(seed=seed, a=a, psu=cluster % 2, stratum=cluster // 2)
        data["y"] = data["x0"] + rng.normal(size=N // 2)[cluster] + rng.normal(size=N) / 3
        options = {"cluster": "psu", "strata": "stratum", "alpha": 0.1, "lambdas": 1, "seed": seed}
        row = analyze(data, n_boot=128, **options).to_frame().iloc[0]
        covered.append(row["ci_lower"] <= 0 <= row["ci_upper"])
    assert 0.84 <= np.mean(covered) <= 0.96


def test_few_clusters_are_warned_of():
    data = table(unit=np.arange(N) // 4, w=np.arange(N) < 100)
    with pytest.warns(AnalysisWarning, match="only 25 clusters"):
        analyze(data, cluster="unit", weights="w", n_boot=40)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"strata": "lone"}, "single row in stratum 'x'.*Merge"),
        ({"strata": "half", "cluster": "half"}, "single cluster in stratum '0', '1'"),
        ({"cluster": "same"}, "single value"),
    ],
)
def test_designs_without_a_variance(options, message):
    data = table(lone=["x"] + ["y"] * (N - 1), half=np.arange(N) % 2, same=1)
    with pytest.raises(InputError, match=message):
        analyze(data, **options)
