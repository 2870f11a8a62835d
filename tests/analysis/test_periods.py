"""A treatment in each of several periods, from a table."""

import numpy as np
import oracle
import oracle_selection as plain
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import (
    COLUMNS,
    LAMBDAS,
    PERIODS,
    WEIGHTS,
    N,
    analyze,
    bounds_of,
    counts,
    errors_of,
    everything_of,
    said,
    table,
    warned,
    with_periods,
)

import jaxsens
from jaxsens import InputError, Periods

ROW = np.arange(N)
DATA = with_periods(table(w=WEIGHTS, id=ROW))
HISTORIES = [DATA[terms].to_numpy() for terms in PERIODS.values()]
TREATMENTS, Y = DATA[list(PERIODS)].to_numpy(), DATA["y"].to_numpy()


def over_time(data=DATA, periods=PERIODS, **options):
    return analyze(data, treatment=Periods(periods), covariates=None, **options)


def refit(weights, lambdas=LAMBDAS, **plans):
    return plain.periods(HISTORIES, TREATMENTS, Y, lambdas, weights, **plans)


@pytest.mark.parametrize("plans", [{}, {"treated": (0, 1, 1)}, {"control": (1, 0, 0)}])
def test_draws_equal_a_refit(plans):
    found = over_time(weights="w", resamples=counts(3), **plans)
    expected = [refit(WEIGHTS * count, **plans) for count in (1, *counts(3))]
    assert_allclose(everything_of(found), expected, atol=1e-6)


def test_analytic_errors_equal_finite_differences():
    found = over_time(DATA.assign(site=ROW % 8), interval="analytic", cluster="site", lambdas=1.6)
    steps = 1e-5 * (np.arange(8)[:, None] == ROW[None] % 8)
    terms = np.array([refit(1 + step, [1.6]) - refit(1 - step, [1.6]) for step in steps]) / 2e-5
    assert_allclose(errors_of(found), np.linalg.norm(terms, axis=0) * np.sqrt(8 / 7), rtol=1e-4)


def test_one_period_gives_the_ate():
    found = over_time(periods={"a": COLUMNS}, n_boot=4)
    assert_allclose(everything_of(found), everything_of(analyze(DATA, n_boot=4)), atol=1e-6)


def test_collinear_columns_are_named():
    found = over_time(DATA.assign(z=2 * DATA["x2"]), {"a": "x0", "a2": "x2 + z + a"})
    assert found.diagnostics.dropped_columns == ("z",)


def test_a_power_holds_in_every_period():
    found = over_time(model=jaxsens.Marginal(2))
    assert_allclose(bounds_of(found), refit(np.ones(N), LAMBDAS**2), atol=1e-8)


def test_a_subset_with_strata_and_plans_in_words():
    inside = ROW % 5 > 0
    data = DATA.assign(a2=np.where(DATA["a2"], "on", "off"), inside=inside, half=ROW // 100)
    data["x3"] = data["x3"].where(inside)
    plans = {"treated": [1, "on", True], "control": {"a2": "off", "a": 0, "a3": 0}}
    found = over_time(data, subset="inside", strata="half", n_boot=8, **plans)
    assert_allclose(bounds_of(found), refit(1.0 * inside), atol=1e-8)
    assert "the plan a, a2, a3 = (1, on, 1) against (0, off, 0)" in said(found)


def test_a_treatment_that_is_never_stopped():
    data = DATA.assign(a2=np.maximum(DATA["a"], DATA["a2"]))
    found = over_time(data, {"a": "x0", "a2": "x2 + a"}, n_boot=16, alpha=0.5)
    assert found.diagnostics.steps["weight_max"][1] == pytest.approx(1)
    assert not found.diagnostics.warnings


def test_the_diagnostics_and_the_summary():
    result, expected = over_time(treated=(0, 1, 1)), []
    factors = [
        1 + np.exp((1 - 2 * a) * oracle.logistic(x, a, np.ones(N)))
        for x, a in zip(HISTORIES, TREATMENTS.T, strict=True)
    ]
    total = np.prod(factors, axis=0)
    for plan in ([[0, 1, 1]], [[0, 0, 0]]):
        kept = np.cumprod(np.array(plan) == TREATMENTS, axis=1).T == 1
        for w in (*map(np.compress, kept, factors), total[kept[-1]]):
            expected.append([len(w), w.min(), w.mean(), w.max(), w.sum() ** 2 / (w @ w)])
    found = result.diagnostics
    assert_allclose(found.steps.iloc[:, 2:], expected, rtol=1e-7)
    assert_allclose(
        found.arms[["rows", "effective_size"]], np.array(expected)[3::4, ::4], rtol=1e-7
    )
    assert_allclose(found.propensity, 1 / total, rtol=1e-7)
    assert "Λ holds for each of the 3 periods, and compounds" in said(result)
    assert "benchmark" not in said(result)
    first, second, third = (row[0] for row in expected[:3])
    each = f"of 200, there are {first} after a, {second} after a2, {third} after a3"
    assert f"Few kept to the plan treated=(0, 1, 1): {each}" in warned(result)
    with pytest.raises(InputError, match="cannot go with treatment=Periods"):
        result.benchmark()


def test_the_tipping_point_and_imputations():
    result = over_time()
    assert not result.diagnostics.warnings
    assert refit(np.ones(N), [result.tipping_point().estimate])[0, 0] == pytest.approx(0, abs=1e-8)
    other = over_time(DATA.assign(x2=DATA["x2"] + DATA["x3"] / 5))
    pooled = jaxsens.pool([result, other])
    assert_allclose(bounds_of(pooled), (bounds_of(result) + bounds_of(other)) / 2)
    with pytest.raises(InputError, match="different questions: periods"):
        jaxsens.pool([result, over_time(periods=PERIODS | {"a3": "a2"})])


def test_saving_and_the_report(tmp_path):
    result = over_time(treated=np.array([1, 1, 1]))
    result.save(tmp_path / "result.json")
    assert jaxsens.load(tmp_path / "result.json").summary() == result.summary()
    result.report(tmp_path / "report.html")
    assert "each of the 3 periods" in (tmp_path / "report.html").read_text("utf-8")


def test_the_baseline_table_counts_those_whose_means_it_has():
    result, kept = over_time(), TREATMENTS.all(axis=1)
    mean = result.baseline_table().loc["x0", "treated_before"]
    assert mean == pytest.approx(DATA["x0"][kept].mean())
    assert f"{kept.sum()} kept to the treated plan" in result.baseline_table("markdown")


def test_a_row_for_each_person_and_period():
    parts = {t: DATA[["id", "y"]].assign(a=TREATMENTS[:, t - 1], x=DATA[f"x{t}"]) for t in (1, 2)}
    data = pd.concat(parts, names=["visit"]).reset_index("visit")
    periods = {"a_1": "x_1", "a_2": "x_2 + a_1"}
    assert "data.pivot(index='id', columns='visit')" in warned(over_time(data, {"a": "x"}))
    with pytest.raises(InputError, match="pivot it") as refusal:
        over_time(data, periods)
    names = {"data": data}
    exec(str(refusal.value).partition("pivot it: ")[2].removesuffix("."), names)
    expected = over_time(periods={"a": "x1", "a2": "x2 + a"})
    assert_allclose(
        bounds_of(over_time(names["wide"], periods, outcome="y_2")), bounds_of(expected)
    )


@pytest.mark.parametrize("name", ["x3", "a3"])
def test_nulls_in_a_later_period(name):
    data = DATA.assign(**{name: DATA[name].mask(ROW < 10)})
    with pytest.raises(InputError, match=f"'{name}' has 10.*may have left because"):
        over_time(data)
    assert "may have left because" in warned(over_time(data, missing="drop"))


def test_a_model_that_forgets_the_last_treatment():
    assert "'a2' depends on 'a'" in warned(over_time(periods={"a": "x0", "a2": "x2"}))
    data = DATA.assign(a2=DATA["x3"] > 0)
    assert not over_time(data, {"a": "x0", "a2": "x2"}).diagnostics.warnings


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"periods": ["a", "a2"]}, "needs a dict"),
        ({}, {"periods": {}}, "needs a dict"),
        ({}, {"periods": {"a": "a2", "a2": "x0"}}, "in the order of time"),
        ({}, {"periods": {"a": "x0", "a2": "a2"}}, "Only earlier"),
        ({}, {"periods": {"a": "x0", "a2": "y"}}, "outcome 'y' is among the covariates of 'a2'"),
        ({}, {"outcome": "y + a2"}, "cannot also be in the outcome"),
        ({}, {"treated": 1}, "treated= is a plan"),
        ({}, {"treated": "111"}, "treated= is a plan"),
        ({}, {"control": (1, 1, 1)}, "the same plan"),
        ({"a3": DATA["a3"] + 1}, {}, "control= has 0 for 'a3'"),
        ({"a3": ROW % 3}, {}, "must have two levels"),
        ({"a3": DATA["a3"] * (1 - DATA["a"])}, {}, r"No row kept to the plan treated.*0 after a3"),
        ({"a3": DATA["a2"]}, {}, "period 'a3' did not converge: 'a2' predicts it perfectly"),
    ],
)
def test_bad_input(columns, options, message):
    with pytest.raises(InputError, match=message):
        over_time(DATA.assign(**columns), **options)
