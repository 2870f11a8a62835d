"""Dropout, censoring by Cox's model, and competing risks, from a table."""

import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import oracle
import oracle_selection as plain
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import (
    COLUMNS,
    LAMBDAS,
    WEIGHTS,
    N,
    analyze,
    bounds_of,
    counts,
    errors_of,
    everything_of,
    said,
    sample_of,
    table,
    warned,
    with_arms,
    with_dropouts,
    with_times,
)

import jaxsens
from jaxsens import Dropout, InputError, Survival, core
from jaxsens._features.censoring.feature import follow_up_of

ROW = np.arange(N)
DATA = with_arms(with_times(with_dropouts(table(w=WEIGHTS, site=ROW // 2))))
DATA["status"] = DATA["event"] * (1 + (ROW % 3 == 0))
DATA["word"] = np.array(["alive", "relapse", "died"])[DATA["status"]]
X, (A, LEFT, TIME, STATUS) = (
    DATA[COLUMNS].to_numpy(),
    DATA[["a", "left", "time", "status"]].values.T,
)
COUNTS = counts(3)
EACH = WEIGHTS * np.vstack([np.ones(N), COUNTS])  # the full sample's weights, and the resamples'
ONES = np.ones(N)


def leaving(data=DATA, strength=1, terms=None, **options):
    return analyze(data, **{"outcome": "left", "dropout": Dropout(terms, strength)} | options)


def relapse(event="status", **options):
    return Survival("time", event, **{"horizon": 9, "measure": "risk", "cause": 1} | options)


@pytest.mark.parametrize(("strength", "estimand"), [(1, "ate"), (2, "ate"), (2, "atc")])
def test_draws_equal_a_refit(strength, estimand):
    found = leaving(DATA, strength, "x1 + x2", weights="w", resamples=COUNTS, estimand=estimand)
    expected = [plain.dropout(X, A, LEFT, LAMBDAS, w, strength, X[:, 1:3], estimand) for w in EACH]
    assert_allclose(everything_of(found), expected, atol=1e-6)


@pytest.mark.parametrize(("strength", "measure"), [(1, "risk"), (2, "time_lost")])
def test_cox_draws_equal_a_refit(strength, measure):
    y = ((STATUS == 1) & (TIME <= 9)) * (1.0 if measure == "risk" else 9 - TIME)
    found = leaving(DATA, strength, outcome=relapse(measure=measure), weights="w", resamples=COUNTS)
    expected = [plain.cox(X, A, TIME, STATUS, 9, y, LAMBDAS, w, strength) for w in EACH]
    assert_allclose(everything_of(found), expected, atol=1e-6)
    assert "a Cox regression on the same terms" in said(found)


def test_cox_without_slopes_is_kaplan_meier_however_many_times_tie():
    visits = DATA.assign(time=np.ceil(TIME / 4) * 4)
    study = {"outcome": relapse(), "covariates": None, "resamples": COUNTS}
    cox, kaplan_meier = leaving(visits, **study), analyze(visits, **study)
    assert_allclose(everything_of(cox), everything_of(kaplan_meier), atol=1e-9)
    pd.testing.assert_frame_equal(cox.curves(2), kaplan_meier.curves(2), atol=1e-9)


@pytest.mark.parametrize("outcome", ["left", relapse()], ids=["logit", "cox"])
def test_analytic_errors_equal_finite_differences(outcome):
    def refit(w):
        if outcome == "left":
            return plain.dropout(X, A, LEFT, [1.6], w, 2)
        return plain.cox(X, A, TIME, STATUS, 9, 1.0 * (STATUS == 1) * (TIME <= 9), [1.6], w, 2)

    data = DATA.assign(site=ROW % 8)
    options = {"interval": "analytic", "cluster": "site", "weights": "w", "lambdas": 1.6}
    steps = 1e-5 * (np.arange(8)[:, None] == ROW[None] % 8)
    terms = np.array([refit(WEIGHTS * (1 + d)) - refit(WEIGHTS * (1 - d)) for d in steps]) / 2e-5
    expected = np.linalg.norm(terms, axis=0) * np.sqrt(8 / 7)
    assert_allclose(errors_of(leaving(data, 2, outcome=outcome, **options)), expected, rtol=1e-4)


def test_a_subset_with_strata_equals_the_smaller_table():
    inside = ROW % 5 > 0
    data = DATA.assign(inside=inside, x1=DATA["x1"].where(inside), half=ROW // 100)
    found = leaving(data, 2, "x1", subset="inside", cluster="site", strata="half", n_boot=16)
    expected = plain.dropout(X, A, LEFT, LAMBDAS, 1.0 * inside, 2, X[:, 1:2])
    assert_allclose(bounds_of(found), expected, atol=1e-8)
    assert not found.diagnostics.failed_resamples


@pytest.mark.parametrize("outcome", ["left", relapse()], ids=["logit", "cox"])
def test_the_treatment_may_be_among_the_dropout_covariates(outcome):
    for given, same in {"a + x1": "x1", "a": [], "a * x1": "x1 + I(a * x1)"}.items():
        both = (bounds_of(leaving(terms=terms, outcome=outcome)) for terms in (given, same))
        assert_allclose(*both, atol=1e-8)


@pytest.mark.usefixtures("x64")
def test_three_arms_as_in_the_core():
    found = leaving(DATA, 2, treatment="arm", treated="t", control="c")
    arm = DATA["arm"].map({"c": 0, "t": 1, "u": 2}).to_numpy()
    expected = core.bounds(X, arm, LEFT, LAMBDAS, arms=3, dropout=Dropout(Lambda=2))
    assert_allclose(bounds_of(found), expected[:2], atol=1e-8)


@pytest.mark.parametrize("strength", [1, 2])
def test_the_diagnostics_have_each_steps_weights(strength):
    stayed = ~np.isnan(LEFT)
    first = 1 + np.exp((1 - 2 * A) * oracle.logistic(X, A, ONES))
    second = 1 + np.exp(-oracle.logistic(np.column_stack([X, A]), 1.0 * stayed, ONES))
    expected = []
    for arm in (A == 1, A == 0):
        for w in (first[arm], second[arm & stayed], (first * second)[arm & stayed]):
            expected.append([len(w), w.min(), w.mean(), w.max(), w.sum() ** 2 / (w @ w)])
    result = leaving(strength=strength)
    found = result.diagnostics
    assert found.steps["step"].tolist() == ["a", "dropout", "total"] * 2
    assert_allclose(found.steps.iloc[:, 2:], expected, rtol=1e-7)
    assert_allclose(found.arms["effective_size"], np.array(expected)[2::3, -1], rtol=1e-7)
    assert "The weights of each step" in said(result)
    assert "compound" in said(result)
    assert ("the estimate runs from" in said(result)) == (strength > 1)
    assert not found.warnings


def test_the_tipping_point_holds_the_dropouts_strength():
    point = leaving(strength=1.2).tipping_point().estimate
    assert plain.dropout(X, A, LEFT, [point], ONES, 1.2)[0, 0] == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize(("own", "estimand"), [(1, "ate"), (1.2, "att")])
def test_the_plot_has_each_strengths_tipping_points(own, estimand):
    options = {"n_boot": 16, "alpha": 0.5, "estimand": estimand}
    ci, estimate, *_ = leaving(strength=own, **options).plot_dropout(dropout_lambdas=[1.4, 1]).lines
    plt.close("all")
    points = [leaving(strength=strength, **options).tipping_point() for strength in (1, 1.4)]
    assert_allclose(estimate.get_data(), [[one.estimate for one in points], [1, 1.4]], rtol=1e-7)
    assert_allclose(ci.get_xdata(), [one.ci for one in points], rtol=1e-4)
    assert 1 < points[1].ci < points[0].ci


def test_the_plot_finds_where_dropout_alone_overturns():
    x, y = leaving().plot_dropout(dropout_lambdas=[1, 30]).lines[0].get_data()
    plt.close("all")
    holds, falls = y[x > 1].max(), y[x == 1].min()
    lower = [plain.dropout(X, A, LEFT, [1], ONES, strength)[0, 0] for strength in (holds, falls)]
    assert lower[0] > 0 >= lower[1]
    assert falls < 1.12 * holds


def test_saving_and_the_report(tmp_path):
    result = leaving(strength=2, outcome=relapse("word", cause="relapse", censored=["alive"]))
    result.save(tmp_path / "result.json")
    loaded = jaxsens.load(tmp_path / "result.json")
    assert loaded.summary() == result.summary()
    pd.testing.assert_frame_equal(loaded.diagnostics.steps, result.diagnostics.steps)
    loaded.report(tmp_path / "report.html")
    assert "The weights of each step" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(InputError, match="needs the data"):
        loaded.plot_dropout()
    with pytest.raises(InputError, match="needs an analysis with dropout="):
        analyze(DATA).plot_dropout()


def test_dropping_rows_for_their_outcome_names_the_option():
    with pytest.raises(InputError, match=r"dropout=jaxsens\.Dropout"):
        analyze(DATA, outcome="left")
    data = DATA.assign(x0=DATA["x0"].mask(ROW < 20))
    alone = np.isnan(LEFT[20:]).sum()
    text = said(analyze(data, outcome="left", missing="drop"))
    assert f"{alone} lacked the outcome alone" in text
    assert "dropout=jaxsens.Dropout()" in text
    assert "dropout=" not in said(analyze(data, missing="drop"))
    assert leaving(data, missing="drop").diagnostics.dropped_rows == 20


def test_imputations():
    parts = [leaving(DATA.assign(x0=X[:, 0] + k * X[:, 3] ** 2), 2) for k in (0, 0.1)]
    pooled = jaxsens.pool(parts)
    assert_allclose(bounds_of(pooled), np.mean(list(map(bounds_of, parts)), axis=0))
    sizes = [part.diagnostics.steps["effective_size"] for part in parts]
    assert_allclose(pooled.diagnostics.steps["effective_size"], np.mean(sizes, axis=0))
    (line, _) = pooled.plot_dropout(dropout_lambdas=[1, 2]).lines
    plt.close("all")
    assert line.get_xdata()[1] == pytest.approx(pooled.tipping_point().estimate)
    assert line.get_xdata()[0] > line.get_xdata()[1]
    with pytest.raises(InputError, match="different questions: dropout"):
        jaxsens.pool([parts[0], leaving()])


def test_a_fixed_shift_and_a_mesh():
    options = {"treatment": "a", "outcome": "left", "covariates": COLUMNS, "n_boot": 0}
    found = jaxsens.fixed_shift(DATA, shift="0 * left", dropout=Dropout(), **options)
    assert found.estimate == pytest.approx(bounds_of(leaving())[0, 0])
    with pytest.raises(InputError, match="cannot go with shift="):
        jaxsens.fixed_shift(DATA, shift=0, dropout=Dropout(Lambda=2), **options)
    spread = leaving(strength=2, n_boot=8, mesh=jax.make_mesh((2,), ("resamples",)))
    assert_allclose(everything_of(spread), everything_of(leaving(strength=2, n_boot=8)), atol=1e-6)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({}, {"dropout": True}, "must be a jaxsens.Dropout"),
        ({}, {"strength": 0.5}, "at least 1"),
        ({}, {"strength": np.nan}, r"Dropout\(Lambda=\)"),
        ({}, {"strength": [1, 2]}, "one number"),
        ({}, {"terms": "x1 + left"}, "among the dropout covariates"),
        ({}, {"terms": "x11"}, "x11"),
        ({"left": np.where(A, LEFT, np.nan)}, {}, "null in every control row"),
        ({"gone": 1.0 * np.isnan(LEFT)}, {"terms": "x1 + gone"}, "'gone' predicts it perfectly"),
    ],
)
def test_bad_input(columns, options, message):
    with pytest.raises(InputError, match=message):
        leaving(DATA.assign(**columns), **options)


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    [
        ({"left": DATA["y"]}, {}, "dropout= changes nothing"),
        ({"later": 0 * LEFT + X[:, 1]}, {"terms": "later", "missing": "drop"}, "dropped: 'later'"),
        ({"g": np.isnan(LEFT) & (ROW < 30)}, {"terms": "g"}, "no row of g = 1"),
        ({"left": np.where(A + (ROW < 16), LEFT, np.nan)}, {}, "Few outcomes"),
    ],
)
def test_warnings(columns, options, message):
    assert message in warned(leaving(DATA.assign(**columns), **options))


@pytest.mark.parametrize("outcome", ["left", relapse()], ids=["logit", "cox"])
def test_collinear_columns_are_named(outcome):
    found = leaving(DATA.assign(z=2 * X[:, 1]), terms="a + x1 + z", outcome=outcome)
    assert found.diagnostics.dropped_columns == ("z",)


def test_dropout_in_one_arm_only():
    found = leaving(DATA.assign(left=np.where(A, DATA["y"], LEFT)), 2, n_boot=16, alpha=0.5)
    treated = found.diagnostics.steps.set_index(["arm", "step"]).loc["treated", "dropout"]
    assert treated["weight_max"] == pytest.approx(1)
    assert not found.diagnostics.warnings


@pytest.mark.parametrize(
    ("event", "options"),
    [
        ("word", {"cause": "relapse", "censored": "alive"}),
        ("category", {"cause": "relapse", "censored": ["alive", "lost"]}),
        ("status + 7", {"cause": 8.0, "censored": 7}),
        ("status", {"cause": "1"}),
    ],
)
def test_causes_in_any_code(event, options):
    words = DATA["word"].mask((STATUS == 0) & (ROW < 50), "lost")
    sample = sample_of(
        DATA.assign(category=pd.Categorical(words)), outcome=relapse(event, **options)
    )
    assert_allclose(follow_up_of(sample), [TIME, STATUS > 0, STATUS == 1])
    assert not sample.doubts


def test_censored_without_a_cause():
    outcome = Survival("time", "cens", horizon=9, censored=1)
    sample = sample_of(DATA.assign(cens=STATUS == 0), outcome=outcome)
    assert_allclose(follow_up_of(sample), [TIME, STATUS > 0, STATUS > 0])
    assert not sample.doubts


def test_the_causes_add_up_to_any_event():
    causes = [analyze(DATA, outcome=relapse(cause=k, measure="time_lost")) for k in (1, 2)]
    lost, free = (
        bounds_of(analyze(DATA, outcome=Survival("time", "event", horizon=9, measure=measure)))
        for measure in ("time_lost", "rmst")
    )
    assert_allclose(lost, -free[::-1])
    assert sum(bounds_of(one)[0, 0] for one in causes) == pytest.approx(lost[0, 0])
    first, second = (np.sum((k == STATUS) & (TIME <= 9)) for k in (1, 2))
    assert f"{first} events of this cause and {second} competing events" in said(causes[0])
    assert "time lost to status = 1 up to a horizon of 9 (time)" in said(causes[0])


@pytest.mark.parametrize(
    ("event", "options", "message"),
    [
        ("status", {"measure": "rmst"}, "cannot go with cause="),
        ("status", {"cause": [1, 2]}, "one code or word"),
        ("status", {"cause": 3}, "cause=3 is not a code"),
        ("status", {"cause": 0}, "also the code of a censored row"),
        ("word", {"cause": "relapse"}, "censored=0 is not a code of 'word'"),
        ("word", {"cause": None, "censored": "alive"}, "Name the one to measure as cause="),
        ("word", {"cause": None}, "give cause= and censored="),
        ("y", {}, "like a measurement"),
    ],
)
def test_bad_causes(event, options, message):
    with pytest.raises(InputError, match=message):
        sample_of(DATA, outcome=relapse(event, **options))


def test_doubtful_causes():
    assert "none counts as censored" in sample_of(DATA, outcome=relapse("status + 1")).doubts[0]
    assert not sample_of(DATA, outcome=relapse("status + 1", censored=None)).doubts
    data = DATA.assign(word=DATA["word"].mask(ROW < 5, "lost to follow-up"))
    outcome = relapse("word", cause="relapse", censored="alive")
    assert "counts as a competing event" in sample_of(data, outcome=outcome).doubts[0]
    assert not sample_of(DATA, outcome=outcome, subset="status > 0").doubts


def test_the_memory_check_counts_each_model():
    def needed(**options):
        with pytest.raises(InputError, match="memory_budget is") as error:
            analyze(pd.concat([DATA] * 50, ignore_index=True), memory_budget="10kB", **options)
        return float(re.search(r"about ([\d.]+) MB", str(error.value))[1])

    logit, cox = (needed(outcome=y, dropout=Dropout()) for y in ("left", relapse()))
    assert needed() < logit < cox


def test_the_slices_leave_room_for_the_later_models():
    def shared(result):
        return result._source.job.reopen(result._source.study).need().shared

    assert shared(leaving()) - shared(analyze(DATA)) > X.nbytes
