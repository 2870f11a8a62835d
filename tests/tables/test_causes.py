"""The codes of competing risks."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_array_equal
from studies import N, analyze, said, sample_of, table, with_times

from jaxsens import InputError, Survival
from jaxsens._features.censoring.feature import follow_up_of

DATA, KIND = with_times(table()), np.arange(N) % 4


def risk(cause, **options):
    return Survival("time", "status", horizon=10, measure="risk", cause=cause, **options)


def doubts(codes):
    """The first code is the cause, and the second is censored."""
    data = DATA.assign(status=np.array(codes)[KIND])
    return " ".join(sample_of(data, outcome=risk(codes[0], censored=codes[1])).doubts)


@pytest.mark.parametrize(
    ("cause", "odd"),
    [
        ("relapse", "relapsed"),
        ("relapse", "Relaspe"),
        ("progression", "progressed"),
        ("ischemic stroke", "Ischaemic_stroke"),
        ("cv death", "CV died"),
        ("relapse", "in folow up"),
    ],
)
def test_a_near_spelling_among_the_causes(cause, odd):
    assert f"is {odd!r} (50 rows), which" in doubts([cause, "in follow-up", "transplant", odd])


@pytest.mark.parametrize("odd", [9, 88, 999, -1, -9])
def test_a_code_for_missing_among_the_causes(odd):
    assert f"is '{odd}' (50 rows), which" in doubts([1, 0, 2, odd])


@pytest.mark.parametrize(
    "codes",
    [
        [1, 0, 2, 5],
        [6, -1, 7, 8],
        ["cause1", "alive", "cause2", "cause 3"],
        ["cv death", "alive", "non-cv death", "death"],
        ["fatal mi", "alive", "nonfatal mi", "fatal pe"],
        ["hypertension", "alive", "hypotension", "other"],
        ["ER+", "alive", "ER-", "other"],
    ],
)
def test_causes_that_differ(codes):
    assert not doubts(codes)


@pytest.mark.parametrize("kind", [pd.Series, pd.Index, pl.Series, pa.array, frozenset, np.array])
def test_censoring_codes_in_any_collection(kind):
    sample = sample_of(DATA.assign(status=KIND), outcome=risk(1, censored=kind([0, 2])))
    assert_array_equal(follow_up_of(sample).event, KIND % 2 == 1)


def test_the_summary_lists_what_competes():
    data = DATA.assign(status=np.array(["alive", "relapse", "death", "transplant"])[KIND])
    result = analyze(data, outcome=risk("relapse", censored="alive"))
    assert "competing events (coded death, transplant)" in said(result)


def test_a_ratio_to_an_arm_without_the_cause():
    data = DATA.assign(status=np.where((DATA["a"] == 1) & (KIND == 1), 2, KIND))
    with pytest.raises(InputError, match="no treated row has the event by the horizon"):
        analyze(data, outcome=risk(1), scale="risk_ratio")
