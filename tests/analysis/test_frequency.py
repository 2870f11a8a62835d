"""Tables of counts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from studies import N, analyze, bounds_of, errors_of, limits_of, said, table, warned

from jaxsens import InputError

CELLS = table(
    "ties",
    k=np.resize([5, 0, 1, 3, 1, 2], N),
    w=1 + np.arange(N) % 4,
    s=np.arange(N) // 50,
    c=np.arange(N) // 2,
)
PEOPLE = CELLS.loc[CELLS.index.repeat(CELLS["k"])]


@pytest.mark.parametrize(
    "design",
    [{}, {"weights": "w", "strata": "s"}, {"cluster": "c"}, {"subset": "x3 < 1", "strata": "s"}],
)
def test_it_is_its_expanded_table(design):
    found, expected = (
        analyze(data, interval="analytic", **design, **more)
        for data, more in ((CELLS, {"frequency": "k"}), (PEOPLE, {}))
    )
    assert_allclose(found.to_frame(), expected.to_frame(), atol=1e-8)
    assert_allclose(found.diagnostics.arms, expected.diagnostics.arms, rtol=1e-7)
    assert_allclose(found.diagnostics.balance, expected.diagnostics.balance, atol=1e-8)


@pytest.mark.parametrize("design", [{}, {"weights": "w", "strata": "s"}])
def test_a_resample_draws_people_however_many(design):
    data, options = (
        CELLS.assign(k=CELLS["k"] * 10**9),
        design | {"frequency": "k", "covariates": "x0"},
    )
    result = analyze(data, n_boot=800, **options)
    assert_allclose(
        errors_of(result), errors_of(analyze(data, interval="analytic", **options)), rtol=0.08
    )
    assert_allclose(result.draws.lower.mean(axis=0), bounds_of(result)[0], atol=1e-6)
    assert_allclose(analyze(data, n_boot=3, **options).draws.lower, result.draws.lower[:3])
    assert f"{data['k'].sum():,} people in {(data['k'] > 0).sum()} rows" in said(result)


def test_a_phantom_is_one_person():
    data, options = CELLS.assign(k=CELLS["k"] * 1000), {"frequency": "k", "n_boot": 32}
    guarded, plain = (
        limits_of(analyze(data, interval=name, **options)) for name in ("guarded", "percentile")
    )
    assert 0 < (guarded - plain)[1, 0] < 100 / data["k"].sum()


def test_what_is_warned_of():
    assert "give frequency='n'" in warned(
        analyze(CELLS.assign(n=CELLS["k"]), weights="n", n_boot=1)
    )
    assert "ignores frequency=" in warned(
        analyze(CELLS, frequency="k", covariates="I(x0 > x0.median())")
    )


@pytest.mark.parametrize(
    ("k", "message"),
    [(1.5, "whole numbers"), (-1, "whole numbers"), (0, "zero in every"), (1e14, "limit")],
)
def test_bad_counts(k, message):
    with pytest.raises(InputError, match=message):
        analyze(table(k=k), frequency="k")
