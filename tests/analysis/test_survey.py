"""Weights, clusters and strata."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from studies import N, analyze, bounds_of, table

from jaxsens import AnalysisWarning, InputError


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
    repeated = data.loc[data.index.repeat(2)]
    plain = width(analyze(data, n_boot=1500))
    assert width(analyze(repeated, cluster="unit", n_boot=1500, seed=1)) == pytest.approx(
        plain, rel=0.1
    )


def test_the_variance_with_two_clusters_a_stratum():
    """Drawing both clusters of a stratum would halve it."""
    rng, cluster = np.random.default_rng(0), np.arange(N) // 2
    a = (rng.random(N // 2) < 0.5)[cluster]
    y = rng.normal(size=N // 2)[cluster] + rng.normal(size=N) / 3
    data = table(a=a, y=y, psu=cluster % 2, stratum=cluster // 2)
    result = analyze(data, covariates=None, cluster="psu", strata="stratum", n_boot=1000)
    terms = np.where(a, (y - y[a].mean()) / a.sum(), (y[~a].mean() - y) / (~a).sum())
    variance = (np.diff(np.bincount(cluster, terms).reshape(-1, 2)) ** 2).sum()
    assert result.draws.lower[:, 0].var() == pytest.approx(variance, rel=0.12)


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
