"""The overlap and trimmed populations, and subsets."""

import numpy as np
import oracle
import oracle_designs
import pytest
from numpy.testing import assert_allclose
from studies import (
    LAMBDAS,
    WEIGHTS,
    N,
    analyze,
    arrays,
    bounds_of,
    draws_of,
    everything_of,
    said,
    table,
    warned,
)

from jaxsens import InputError


@pytest.mark.parametrize("estimator", ["sipw", "saipw"])
@pytest.mark.parametrize(
    "options",
    [
        {"estimand": "ato"},
        {"trim": 0.1},
        {"trim": 0.15, "estimand": "att"},
        {"trim": 0.05, "estimand": "ato"},
    ],
)
def test_each_resample_finds_its_own_population(options, estimator):
    x, a, y = arrays("poor_overlap")
    result = analyze(
        table("poor_overlap", w=WEIGHTS), weights="w", estimator=estimator, n_boot=6, **options
    )
    expected = [
        oracle_designs.bounds(
            x, a.astype(int), y, LAMBDAS, WEIGHTS * row, augmented=estimator == "saipw", **options
        )
        for row in [1, *(oracle.row_counts(0, b, N) for b in range(6))]
    ]
    assert_allclose(everything_of(result), expected, atol=1e-6, rtol=0)


def test_overlap_weights_balance_exactly_and_end_the_warning():
    data = table("poor_overlap")
    assert "estimand='ato' or trim=" in warned(analyze(data))
    found = analyze(data, estimand="ato").diagnostics
    assert_allclose(found.balance["after"], 0, atol=1e-9)
    assert not found.warnings


def test_the_summary_says_who_is_in_the_population():
    data = table("poor_overlap")
    result = analyze(data, trim=0.1)
    kept = result.diagnostics.propensity.between(0.1, 0.9)
    assert f"keeps {kept.sum()} of the 200 rows, with an effective size of {kept.sum()}" in said(
        result
    )
    assert "defined by the fitted propensity" in said(result)
    means = result.diagnostics.population.loc["x0"]
    assert_allclose(means, [data["x0"].mean(), data["x0"][kept].mean()])
    assert result.diagnostics.arms["rows"].sum() == kept.sum()


def test_a_score_on_the_edge_is_kept():
    data = table(e=np.resize([0.1, 0.9, 0.05, 0.5], N))
    assert "keeps 150 of" in said(analyze(data, scores="e", trim=0.1))
    with pytest.raises(InputError, match="leaves one arm with no rows"):
        analyze(data.assign(e=0.05), scores="e", trim=0.1)


@pytest.mark.parametrize("trim", [0.5, -0.1, True, "0.1", (0.1, 0.9), np.nan])
def test_a_bad_trim(trim):
    with pytest.raises(InputError, match="trim must be a propensity"):
        analyze(table(), trim=trim)


def test_a_subset_is_its_own_table_within_the_whole_design():
    data = table(psu=np.arange(N) // 5 % 2, stratum=np.arange(N) // 10, g=list("abcd") * 50)
    inside = (data["x1"] > 0) & (data["g"] != "d") & (data.index >= 5)
    options = {
        "covariates": "bs(x0, df=4) + g",
        "subset": "keep",
        "cluster": "psu",
        "strata": "stratum",
    }
    gaps = data.assign(keep=inside, x0=data["x0"].where(inside), y=data["y"].where(inside))
    result = analyze(gaps, **options)
    alone = analyze(data[inside], covariates=options["covariates"])
    assert_allclose(bounds_of(result), bounds_of(alone), atol=1e-9)
    assert result.diagnostics.dropped_rows == 0
    assert result.diagnostics.propensity.notna().equals(inside)
    assert (
        "where keep was estimated by stabilised (Hájek) inverse probability weighting (sipw) from "
        f"{inside.sum()} rows" in said(result)
    )

    options |= {"covariates": "x0", "n_boot": 8}
    zeros = analyze(data.assign(w=inside), **options | {"subset": None, "weights": "w"})
    assert_allclose(draws_of(analyze(gaps, **options)), draws_of(zeros), atol=1e-9)


def test_a_null_in_the_condition_is_not_taken_for_false():
    data = table(age=np.where(np.arange(N) < 7, np.nan, np.arange(N)))
    with pytest.raises(InputError, match="'age' has 7"):
        analyze(data, subset="age >= 65")
    assert analyze(data, subset="age >= 65", missing="drop").diagnostics.dropped_rows == 7
    assert "from 135 rows" in said(analyze(data, subset="age.notna() & (age >= 65)"))


@pytest.mark.parametrize(
    ("subset", "message"),
    [
        ("x0", "true or false"),
        ("x0 > 99", "No row"),
        ("g == 'A'", "not among its levels"),
        ("a == 1", "Both arms"),
        (np.ones(N, bool), "must be a column"),
    ],
)
def test_a_bad_subset(subset, message):
    with pytest.raises(InputError, match=message):
        analyze(table(g=list("ab") * 100), subset=subset)
