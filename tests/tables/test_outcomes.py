"""Outcomes made of several columns or rows, and outcomes that some rows lack."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from studies import (
    PERIODS,
    N,
    analyze,
    bounds_of,
    sample_of,
    table,
    with_arms,
    with_dropouts,
    with_periods,
    with_times,
)

from jaxsens import Dropout, InputError, Periods, Survival

ROW, DATA = np.arange(N), table()
DEAD, LOST = ROW % 5 == 0, ROW % 5 == 1
SCORED = DATA.assign(dead=1 * DEAD, score=DATA["y"].mask(DEAD))
BAD = DEAD | (DATA["y"] > 1)


def doubts(data, **roles):
    return " ".join(sample_of(data, **roles).doubts)


@pytest.mark.parametrize(
    ("outcome", "expected"),
    [
        ("(dead == 1) | (score > 1)", BAD),
        ("~(score > 1) & (dead == 0)", ~BAD),
        ("np.logical_or(score > 1, dead)", BAD),
    ],
)
def test_a_composite_that_death_settles(outcome, expected):
    sample = sample_of(SCORED, outcome=outcome)
    assert_array_equal(sample.y, expected)
    assert not sample.doubts
    holed = SCORED.assign(score=SCORED["score"].mask(LOST))
    sample = sample_of(holed, outcome=outcome, dropout=Dropout())
    assert_array_equal(sample.y, np.where(LOST, np.nan, expected))
    assert "settled in 40 rows despite a null in 'score', and missing in 40" in sample.doubts[0]


@pytest.mark.parametrize(
    "outcome", ["np.maximum(dead, score > 1)", "(1 - dead) * score", "dead + (score > 1) > 0"]
)
def test_a_composite_that_arithmetic_settles(outcome):
    assert "whatever 'score' is in 40 rows" in doubts(SCORED, outcome=outcome, dropout=Dropout())


@pytest.mark.parametrize("outcome", ["score - y", "score > 9 * y", "log(abs(score / y))"])
def test_other_outcomes_are_not_settled(outcome):
    assert not doubts(SCORED, outcome=outcome, dropout=Dropout())


def test_a_subset_that_is_settled():
    assert_array_equal(sample_of(SCORED, subset="(dead == 1) | (score > 1)").weights, BAD)


@pytest.mark.parametrize(
    ("outcome", "early", "late"),
    [
        ("after - before", "before", "after"),
        ("before - after", "before", "after"),
        ("wt71 - wt82", "wt71", "wt82"),
        ("1 - bp / bp0", "bp0", "bp"),
        ("bp_base - bp > 2", "bp_base", "bp"),
        ("(u - v) / v", "v", "u"),
        ("log(u) - log(v)", "v", "u"),
        ("u < 0.9 * v", "v", "u"),
        ("abs(u - v)", "v", "u"),
    ],
)
def test_either_half_of_a_change_as_a_covariate(outcome, early, late):
    data = DATA.assign(**{early: 9 + DATA["x1"], late: 9 + DATA["y"]})
    assert not doubts(data, outcome=outcome, covariates=f"x0 + {early}")
    for role in ("covariates", "outcome_covariates"):
        assert f"{late!r} is both" in doubts(data, outcome=outcome, **{role: f"x0 + log({late})"})
    assert not doubts(data, outcome=outcome, dropout=Dropout(late))


def test_other_parts_of_an_outcome_as_covariates():
    data = DATA.assign(mi=ROW % 2, stroke=1 * DEAD, sex=ROW % 2)
    assert "'mi' is both" in doubts(data, outcome="(stroke == 1) | (mi == 1)", covariates="mi")
    for outcome in (
        "np.where(sex == 1, y < 1, y < 0)",
        "y / (9 + x0)**2",
        "y - 0.5 * x0",
        "y * sex",
    ):
        assert not doubts(data, outcome=outcome, covariates="x0 + sex")


PANEL = DATA.assign(id=ROW // 2, wave=ROW % 2, site=ROW // 100)


@pytest.mark.parametrize(
    "roles",
    [
        {"outcome": "y.diff().fillna(0)"},
        {"outcome": "y - y.groupby(id).transform('first')"},
        {"covariates": "x0 + x1.shift().fillna(0)"},
    ],
)
def test_an_expression_that_reads_rows_outside_the_subset(roles):
    assert "reads other rows" in doubts(PANEL, subset="wave == 1", **roles)
    assert "reads other rows" in doubts(
        PANEL.assign(x0=PANEL["x0"].mask(LOST | DEAD & (ROW > 99) | (ROW == 2))),
        missing="drop",
        **roles,
    )
    assert not doubts(PANEL, cluster="id", **roles)
    assert not doubts(PANEL, cluster="id", subset="site == 0", **roles)


def test_a_change_that_the_subset_leaves_undefined():
    with pytest.raises(InputError, match=r"undefined.*In 100 rows the whole table"):
        sample_of(PANEL, outcome="y.groupby(id).diff()", subset="wave == 1")


def test_rows_in_neither_arm_need_no_outcome():
    data = with_arms(with_periods(DATA))
    for spare, roles in [
        (data[list(PERIODS)].std(axis=1) > 0, {"treatment": Periods(PERIODS), "covariates": None}),
        (data["arm"] == "u", {"treatment": "arm", "treated": "t", "control": "c"}),
    ]:
        holed = data.assign(y=data["y"].mask(spare))
        assert_allclose(*(bounds_of(analyze(one, **roles)) for one in (holed, data)), rtol=1e-9)
        # Outcomes that all arms lose alike cost all arms their rows.
        alike = data.assign(y=data["y"].mask(LOST))
        assert_array_equal(sample_of(alike, missing="drop", **roles).rows, ROW[~LOST])
        holed.loc[first := np.argmin(spare), "y"] = np.nan
        assert_array_equal(sample_of(holed, missing="drop", **roles).rows, ROW[first != ROW])


@pytest.mark.parametrize("terms", ["x0 + interim", None])
def test_a_covariate_that_the_dropouts_lack(terms):
    data = with_dropouts(DATA)
    left = data["left"].isna()
    roles = {"outcome": "left", "dropout": Dropout(terms), "missing": "drop"}
    roles["covariates"] = "x0" if terms else "x0 + interim"
    found = doubts(data.assign(interim=data["x1"].mask(left & ~LOST)), **roles)
    assert f"'interim', for {(left & ~LOST).sum()} of the {left.sum()} rows that dropped" in found
    assert not doubts(data.assign(interim=data["x1"].mask(LOST)), **roles)


def test_a_covariate_that_the_censored_lack():
    data = with_times(DATA)
    data["interim"] = data["x1"].where(data["event"] | (data["time"] > 5))
    outcome = Survival("time", "event", horizon=10)
    assert "'interim'" in doubts(data, outcome=outcome, dropout=Dropout("interim"), missing="drop")


@pytest.mark.parametrize(
    ("name", "values"),
    [("fuptime", 100 * (ROW % 4)), ("visit_date", pd.to_datetime(ROW % 4)), ("when", ROW**2)],
)
def test_person_period_rows(name, values):
    data = DATA.assign(patient=ROW // 4, **{name: values})
    assert "pivot it" in doubts(data, treatment=Periods({"a": "x0"}), covariates=None)


def test_families_are_not_person_period_rows():
    data = with_periods(DATA).assign(family=ROW // 2, birth_year=1950 + ROW % 40)
    assert not doubts(data, treatment=Periods(PERIODS), covariates=None, cluster="family")


def test_advice_that_can_be_followed():
    data = DATA.assign(dose=ROW % 16)
    with pytest.raises(InputError, match=r"16: .*at most 12, or keep the rows of a few"):
        sample_of(data, treatment="dose")
    assert sample_of(data, treatment="dose", subset="dose < 2").treatment.treated == "1"
    for option in ("truncate", "clip_weights"):
        with pytest.raises(InputError, match=r"max_weight= caps.*trim="):
            analyze(data, **{option: 0.01})
