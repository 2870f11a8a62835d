"""Sustained plans, on a row for each person and period."""

import json

import numpy as np
import oracle
import oracle_statistics as plain
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import (
    PERIODS,
    analyze,
    bounds_of,
    draws_of,
    errors_of,
    everything_of,
    reference,
    said,
    table,
    warned,
    with_periods,
)

import jaxsens
from jaxsens import Dropout, InputError, Sustained
from jaxsens._cli.app import app

RNG, PEOPLE, HORIZON = np.random.default_rng(0), 600, 6
DATA = reference("cohort")
ID = DATA["id"].to_numpy()
DATA = DATA.assign(
    w=RNG.lognormal(0, 0.3, PEOPLE)[ID], age=RNG.normal(size=PEOPLE)[ID], site=ID // 3, k=1 + ID % 2
)
X, ALWAYS = DATA[["marker", "age"]].to_numpy(), np.ones(len(DATA))
PLANS = [0 * ALWAYS, ALWAYS]


def drug(**options):
    return Sustained("drug", **{"person": "id", "period": "month", "horizon": HORIZON} | options)


def run(data=DATA, **options):
    study = {"treatment": drug(), "outcome": "event", "covariates": "marker + age"}
    return analyze(data, **study | {"lambdas": [1, 1.4]} | options)


def effect(weights, strength, plans=PLANS, horizon=HORIZON, **options):
    control, treated = plain.sustained(DATA, X, weights, strength, horizon, plans, **options)
    return treated - control[::-1]


@pytest.mark.parametrize(
    ("options", "plainly"),
    [
        ({}, {}),
        ({"treatment": drug(grace=2)}, {"grace": 2}),
        ({"dropout": Dropout(Lambda=1.3)}, {"dropout": 1.3}),
        (
            {"treated": "marker > -1", "control": "month > 4", "dropout": Dropout()},
            {"plans": [DATA["month"] > 4, DATA["marker"] > -1], "dropout": 1},
        ),
    ],
)
def test_bounds_and_draws_equal_an_independent_refit(options, plainly):
    result = run(weights="w", n_boot=2, seed=3, **options)
    counts = [1, *(oracle.row_counts(3, number, PEOPLE)[ID] for number in range(2))]
    weights = DATA["w"].to_numpy()
    each = [[effect(weights * c, strength, **plainly) for strength in (1, 1.4)] for c in counts]
    assert_allclose(everything_of(result), np.swapaxes(each, 1, 2), atol=2e-6)


def test_many_people_in_float32_and_a_factor_with_many_levels():
    rng, n = np.random.default_rng(1), 21_000
    person, month = np.repeat(np.arange(n), 3), np.tile([1, 2, 3], n)
    marker, level = rng.normal(size=3 * n), rng.integers(40, size=n)[person]
    treated = rng.logistic(size=3 * n) < marker / 2 + 2 * (rng.random(n) < 0.5)[person] - 1
    data = pd.DataFrame({"id": person, "month": month, "marker": marker, "level": level})
    data = data.assign(drug=1 * treated, event=1 * (rng.random(3 * n) < 0.1))
    data = data[data.groupby("id")["event"].cumsum() == data["event"]]
    result = run(data, treatment=drug(horizon=3), covariates="marker + C(level)", n_boot=1)
    x = np.column_stack([data["marker"], data["level"].to_numpy()[:, None] == np.arange(1, 40)])
    counts, plans = oracle.row_counts(0, 0, n)[data["id"]], np.outer([0, 1], np.ones(len(data)))
    control, treated = plain.sustained(data, x, 1.0 * counts, 1.4, 3, plans)
    assert_allclose(draws_of(result)[0, :, 1], treated - control[::-1], atol=3e-6)


def test_one_period_is_the_usual_analysis():
    first = DATA[DATA["month"] == 1]
    usual = run(first, treatment="drug", n_boot=3, scale="ratio")
    found = run(treatment=drug(horizon=1), n_boot=3, scale="ratio")
    assert_allclose(everything_of(found), everything_of(usual), rtol=2e-5)


def after(date, counts, unit):
    return np.datetime64(date) + counts.to_numpy().astype(f"m8[{unit}]")


@pytest.mark.parametrize(
    "changes",
    [
        {"id": "P" + DATA["id"].astype(str).str.zfill(3)},
        {"id": pd.Categorical(DATA["id"] + 2**60)},
        {"month": 100 * (DATA["month"] - 1)},
        {"month": DATA["month"] / 12 + 2001 + ID % 7},
        {"month": after("2019-11", DATA["month"] + ID % 5, "M").astype("M8[s]")},
        {"month": after("2019-11", DATA["month"], "M").astype(str)},
        {"month": after("2019-11-01", 7 * DATA["month"], "D").astype(str)},
        {"month": pd.PeriodIndex.from_ordinals(DATA["month"], freq="Q")},
        {"month": pd.to_timedelta(30 * DATA["month"], "D")},
        {
            "month": pd.Categorical(
                "v" + DATA["month"].astype(str), [f"v{i}" for i in range(13)], True
            )
        },
        {"drug": DATA["drug"] == 1, "event": DATA["event"] == 1},
        {"marker": DATA["marker"].mask(DATA["month"] > HORIZON)},
    ],
)
def test_tables_as_they_come(changes):
    found = run(DATA.assign(**changes).sample(frac=1, random_state=0), n_boot=40)
    assert_allclose(everything_of(found), everything_of(run(n_boot=40)), atol=1e-6)
    assert not warned(found)


def test_subsets_frequencies_and_clusters():
    young = DATA[DATA["age"] < 1]
    copies = pd.concat([young, young[young["k"] == 2].assign(id=lambda rows: -rows["id"])])
    assert_allclose(bounds_of(run(subset="age < 1", frequency="k")), bounds_of(run(copies)))
    twice = pd.concat([DATA.assign(one=ID), DATA.assign(one=ID, id=ID + PEOPLE)])
    errors = errors_of(run(twice, cluster="one", interval="analytic"))
    assert_allclose(errors, errors_of(run(interval="analytic")), rtol=2e-3)
    designed = run(
        subset="age < 1", cluster="site", strata="k2", data=DATA.assign(k2=ID // 300), n_boot=3
    )
    assert "200 clusters (site) within 2 strata" in said(designed)
    assert np.isfinite(draws_of(designed)).all()


def test_the_analytic_interval_comes_from_each_persons_slope():
    result, move = run(dropout=Dropout(Lambda=1.2), interval="analytic"), RNG.normal(size=PEOPLE)
    influence = result.influence(1.4).dropna()
    assert influence.index.equals(DATA.index[DATA["month"] == 1])
    ahead, behind = (effect(1 + step * move[ID], 1.4, dropout=1.2) for step in (1e-5, -1e-5))
    assert_allclose(move @ influence.to_numpy(), (ahead - behind) / 2e-5, rtol=1e-4)
    assert_allclose(errors_of(result)[:, 1], np.linalg.norm(influence, axis=0))


@pytest.mark.parametrize("options", [{"n_boot": 20}, {"interval": "analytic"}])
def test_the_curves_end_at_each_plans_risk(options):
    result = run(**options)
    curves, ends = result.curves(1.4), ["lower", "upper", "ci_lower", "ci_upper"]
    last = curves[curves["time"] == HORIZON]
    assert_allclose(last[ends], result.arm_means().query("Lambda > 1")[ends], atol=1e-6)
    kept = DATA.groupby("id")["drug"].cumprod()
    assert (
        curves["at_risk"].tolist()[:HORIZON] == kept.groupby(DATA["month"]).sum().tolist()[:HORIZON]
    )
    assert result.plot_curves(1.4).get_ylabel() == "Risk of event"


def test_a_curve_without_covariates_is_that_of_a_shorter_horizon():
    """Then a period's odds are the same for all who follow a plan, so they cancel at Λ = 1."""
    early = run(covariates=None, treatment=drug(horizon=3)).arm_means().query("Lambda == 1")
    assert_allclose(run(covariates=None).curves(1, [3])["lower"], early["lower"])


def test_the_tipping_point():
    point = run(n_boot=100).tipping_point()
    found = run(n_boot=100, lambdas=[point.estimate, point.ci]).to_frame()
    assert_allclose([found["upper"][0], found["ci_upper"][1]], 0, atol=1e-5)
    assert bounds_of(run(lambdas=1e9))[:, 0] == pytest.approx([-1, 1])


def test_the_diagnostics_by_period():
    found = run(covariates="marker").diagnostics.periods.set_index(["arm", "period"])
    wide = DATA[DATA["month"] <= 2].assign(before=DATA["drug"].shift())
    first, second = wide[wide["month"] == 1], wide[wide["month"] == 2]
    later = DATA[(DATA["month"].between(2, HORIZON)) & (DATA["drug"].shift() == 1)]

    def weights(rows):
        log_odds = oracle.logistic(
            rows[["marker"]].to_numpy(), rows["drug"].to_numpy(), np.ones(len(rows))
        )
        return rows["drug"] * (1 + np.exp(-log_odds))

    second = second[second["before"] == 1]
    came = weights(first).set_axis(first["id"])[second["id"]].to_numpy()
    kept, marker = came * weights(later)[second.index].to_numpy(), second["marker"]
    spread, mean = np.sqrt(np.cov(marker, aweights=came, ddof=0)), np.average(marker, weights=came)
    before, after = (
        abs(np.average(marker, weights=w) - mean) / spread for w in (came * second["drug"], kept)
    )
    expected = [second["drug"].sum(), kept.sum() ** 2 / (kept @ kept), before, after]
    assert_allclose(found.loc[("treated", 2)].iloc[:4].astype(float), expected, rtol=1e-6)


def test_periods_have_their_balance_too():
    data = with_periods(table())
    result = analyze(data, treatment=jaxsens.Periods(PERIODS), covariates=None)
    found = result.diagnostics.periods
    assert found["period"].tolist() == [*PERIODS] * 2
    assert found["rows"].tolist()[:3] == data[[*PERIODS]].cumprod(axis=1).sum().tolist()
    x = data[PERIODS["a"]]
    before = ((x[data["a"] == 1].mean() - x.mean()) / x.std(ddof=0)).abs().max()
    assert found["before"][0] == pytest.approx(before)
    assert found["after"][0] < before / 3
    assert "In the first period, the largest" in said(result)


def test_saving_pooling_the_report_and_the_command(tmp_path):
    options = {"n_boot": 5, "treated": "marker > -1.5", "treatment": drug(grace=1)}
    result = run(**options, labels={"marker": "Blood count"})
    assert "taken to be independent" in said(result)
    assert "if Blood count > -1.5" in said(result)
    result.report(tmp_path / "report.html")
    assert "At risk" in (tmp_path / "report.html").read_text("utf-8")
    result.save(tmp_path / "one.json")
    loaded = jaxsens.load(tmp_path / "one.json")
    assert loaded.summary() == result.summary()
    other = run(DATA.assign(age=DATA["age"] ** 3), **options)
    pooled = jaxsens.pool([loaded, other])
    assert_allclose(bounds_of(pooled), (bounds_of(result) + bounds_of(other)) / 2)
    assert "Who follows each plan" in pooled.summary()
    pd.concat([DATA.assign(imp=1), DATA.assign(imp=2, age=DATA["age"] ** 3)]).to_csv(
        tmp_path / "t.csv"
    )
    flags = "--treatment drug --person id --period-column month --periods 6 --grace 1 --n-boot 5"
    flags += " --outcome event --covariates marker+age --treated marker>-1.5 --lambdas 1,1.4"
    saved = ["--imputation", "imp", "--save", str(tmp_path / "two.json")]
    assert not app(
        ["analyze", str(tmp_path / "t.csv"), *flags.split(), *saved], standalone_mode=False
    )
    assert_allclose(bounds_of(jaxsens.load(tmp_path / "two.json")), bounds_of(pooled), atol=1e-6)
    assert json.loads((tmp_path / "two.json").read_text())["options"]["treatment"]["grace"] == 1


def test_an_incomplete_row_ends_the_follow_up():
    gone = (ID % 10 == 0) & (DATA["month"] >= 3) | (ID == 1)
    data = DATA.assign(marker=DATA["marker"].mask(gone & DATA["month"].isin([1, 3])))
    result = run(data, missing="drop", dropout=Dropout())
    assert_allclose(bounds_of(result), bounds_of(run(DATA[~gone], dropout=Dropout())))
    assert "was ended before their first incomplete row" in warned(result)


def test_a_resample_in_which_nobody_keeps_to_a_plan_fails():
    finishers = DATA.groupby("id")["drug"].cumprod()[DATA["month"] == HORIZON] == 1
    absent = np.isin(ID, ID[finishers.index[finishers]])
    result = run(resamples=np.array([ALWAYS, ~absent]))
    assert result.diagnostics.failures == {"nobody kept to one of the plans up to the horizon": 1}


SECOND = DATA.index[(ID == 7) & (DATA["month"] == 2)]
STRUCK = DATA[(DATA["event"] == 1) & (DATA["month"] == 2)].iloc[:1]


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (DATA.drop(SECOND), {}, "id = 7 lacks a period between month = 1 and month = 3"),
        (pd.concat([DATA, DATA.loc[SECOND]]), {}, "id = 7 has more than one row for month = 2"),
        (pd.concat([DATA, DATA.loc[SECOND].assign(month=2.1)]), {}, "uneven: the person id = 7"),
        (
            pd.concat([DATA, STRUCK.assign(month=3)]),
            {},
            f"id = {STRUCK['id'].item()} has rows after",
        ),
        (
            DATA.assign(w=1 + DATA.index.isin(SECOND)),
            {"weights": "w"},
            "varies within the person id = 7",
        ),
        (DATA, {"cluster": "month"}, "cluster='month' varies within the person id = 0"),
        (DATA, {"resamples": RNG.random((2, len(DATA)))}, "resamples= varies within"),
        (DATA, {"subset": "marker > 0"}, "some rows of the person id = "),
        (
            DATA.assign(drug=DATA["drug"] * (DATA["month"] != 4)),
            {},
            r"treated plan \(always\) in period 4",
        ),
        (DATA.assign(drug=2 * DATA["drug"]), {}, "must be 0 or 1 in each row"),
        (DATA.assign(event=DATA["marker"]), {}, "The outcome 'event' must be 0 or 1"),
        (DATA.assign(id=DATA["id"].mask(ID == 3)), {}, "person: 'id' is missing"),
        (DATA.assign(month="m" + DATA["month"].astype(str)), {}, "must hold finite numbers, dates"),
        (DATA.assign(marker=DATA["marker"].mask(ID == 3)), {}, "carried forward"),
        (DATA.assign(marker=DATA["drug"]), {}, "pooled model of the treatment"),
        (DATA[DATA["month"] == 1], {}, "Every 'id' has one row"),
        (DATA, {"treatment": drug(horizon=365)}, "a number of periods"),
        (DATA, {"treated": 0}, "ask the same of everyone"),
        (DATA, {"treated": 2}, "1 for always, 0 for never"),
        (DATA, {"treated": "drug == 1"}, "known before the period's treatment"),
        (DATA, {"covariates": "marker + drug"}, "is among the covariates"),
        (DATA.assign(event=DATA["event"] * DATA["drug"]), {"scale": "ratio"}, "control plan"),
    ],
)
def test_faults_are_named(data, options, words):
    with pytest.raises(InputError, match=words):
        run(data, **options)


def test_warnings():
    assert "id = 7 starts at month = 2" in warned(run(DATA.drop(SECOND - 1)))
    assert "Few follow the control plan" in warned(run(DATA[ID < 50]))
    # Those with a high marker stop in the fourth period, which the pooled model cannot know.
    stops = (DATA["month"] >= 4) & (DATA["age"] > -0.3)
    assert "in period 4" in warned(run(DATA.assign(drug=DATA["drug"] * ~stops)))


@pytest.mark.parametrize(
    "options", [{}, {"cluster": "id"}, {"outcome": jaxsens.Survival("month", "event", horizon=5)}]
)
def test_other_analyses_of_such_a_table_point_here(options):
    assert "jaxsens.Sustained" in warned(run(treatment="drug", **options))


@pytest.mark.parametrize("question", ["benchmark", "plot_dropout", "worst_case_weights"])
def test_questions_that_are_refused(question):
    with pytest.raises(InputError, match=r"cannot go with treatment=Sustained"):
        getattr(run(), question)(*[1.5] * (question == "worst_case_weights"))
