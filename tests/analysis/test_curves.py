"""Survival curves and cumulative incidence, with their bounds and intervals."""

import datetime

import matplotlib.pyplot as plt
import numpy as np
import oracle
import oracle_selection
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from sensitivity_models import Box
from statsmodels.duration.survfunc import CumIncidenceRight
from studies import WEIGHTS, N, analyze, arrays, counts, table, with_arms, with_times

import jaxsens
from jaxsens import Dropout, InputError, Marginal, Replicates, Survival

DATA = with_arms(with_times(table(w=WEIGHTS)))
DATA["status"] = DATA["event"] * (1 + (np.arange(N) % 3 == 0))
DATA = DATA.join(pd.DataFrame(np.random.default_rng(0).exponential(size=(6, N)).T).add_prefix("r"))
FOUR = ["lower", "upper", "ci_lower", "ci_upper"]


def incidence(horizon):
    return Survival("time", "status", horizon=horizon, measure="risk", cause=1)


@pytest.mark.parametrize(
    "options",
    [
        {"n_boot": 16},
        {"n_boot": 16, "interval": "guarded", "estimand": "att"},
        {"n_boot": 16, "interval": "guarded", "model": Marginal(power="abs(x0)")},
        {"n_boot": 16, "trim": 0.25},
        {"n_boot": 16, "treatment": "arm", "treated": "t", "control": "c"},
        {"interval": "analytic", "weights": "w", "scale": "risk_ratio"},
        {"resamples": Replicates("r[0-9]", method="bootstrap"), "weights": "w"},
    ],
    ids=["plain", "guarded", "power", "trim", "arms", "analytic", "replicates"],
)
def test_each_time_is_the_risk_with_that_horizon(options):
    given, times = {"lambdas": 2} | options, [12, 5, 7.5]
    curves = analyze(DATA, outcome=incidence(12), **given).curves(2, times)
    assert list(curves) == ["arm", "time", *FOUR]
    for time in times:
        expected = analyze(DATA, outcome=incidence(time), **given).arm_means()[FOUR].clip(0, 1)
        assert_allclose(curves.loc[curves["time"] == time, FOUR], expected, atol=1e-6)


def test_survival_is_one_less_the_risk():
    rmst, risk = (
        analyze(DATA, outcome=Survival("time", "event", horizon=h, measure=m), lambdas=2, n_boot=16)
        for h, m in ((12, "rmst"), (6, "risk"))
    )
    expected = 1 - risk.arm_means()[["upper", "lower", "ci_upper", "ci_lower"]]
    assert_allclose(rmst.curves(2, 6)[FOUR], expected, atol=1e-6)
    assert_allclose(rmst.curves(2, 0)[FOUR], 1)


def test_with_no_confounding_it_is_aalen_and_johansens():
    result = analyze(DATA, outcome=incidence(12))
    e, curves = result.diagnostics.propensity, result.curves(1).set_index("time")
    for arm, weights in (("treated", 1 / e), ("control", 1 / (1 - e))):
        rows = DATA["a"] == (arm == "treated")
        fit = CumIncidenceRight(
            DATA["time"][rows], DATA["status"][rows], freq_weights=weights[rows]
        )
        early = fit.times <= 12
        found = curves[curves["arm"] == arm].loc[fit.times[early]]
        assert_allclose(found[["lower", "upper"]].T, [fit.cinc[0][early]] * 2, atol=1e-9)
    ax = result.plot_curves(2)
    assert ax.get_ylabel() == "Cumulative incidence of status = 1"
    assert_allclose(ax.lines[0].get_ydata(), curves.loc[curves["arm"] == "treated", "lower"])
    plt.close("all")


def cox_risks(w, at, strength, dropout, horizon=12):
    """`(arm, side)`, the treated first. A copy of each row, of weight zero, gets its hazard."""
    (x, a, _), time, status = arrays(), DATA["time"].to_numpy(), DATA["status"].to_numpy()
    lost, none = (status == 0) & (time < horizon), np.zeros(N)
    columns = (x, x), (a, a), (time, np.minimum(time, at)), (lost, none > 0), (w, none)
    odds = np.expm1(oracle_selection.cox_hazard(*map(np.concatenate, columns))[N:])
    against = np.exp((1 - 2 * a) * oracle.logistic(x, a, w))
    y, seen = 1.0 * ((status == 1) & (time <= at)), ~(lost & (time < at))
    low, high = (w * (1 + against * strength**s) * (1 + odds * dropout**s) for s in (-1.0, 1.0))
    arms = [seen & (a == arm) & (w > 0) for arm in (1, 0)]
    return np.array([oracle.between(y[rows], low[rows], high[rows]) for rows in arms])


@pytest.mark.parametrize("dropout", [1, 1.5])
def test_cox_censoring_keeps_the_model_of_the_horizon(dropout):
    given = {"outcome": incidence(12), "dropout": Dropout(Lambda=dropout), "lambdas": 2}
    result = analyze(DATA, resamples=(drawn := counts(6)), alpha=0.4, **given)
    assert_allclose(result.curves(2, 12)[FOUR], result.arm_means()[FOUR], atol=1e-6)
    for at in (1, 5, 7.5):
        found = result.curves(2, at)
        assert_allclose(found[FOUR[:2]], cox_risks(np.ones(N), at, 2, dropout), atol=1e-7)
        draws = np.array([cox_risks(1.0 * w, at, 2, dropout) for w in drawn])
        assert_allclose(found["ci_lower"], np.quantile(draws[..., 0], 0.2, 0), atol=1e-5)
        assert_allclose(found["ci_upper"], np.quantile(draws[..., 1], 0.8, 0), atol=1e-5)


def test_analytic_errors_go_through_the_cox_fit():
    group = np.arange(N) % 4
    given = {"outcome": incidence(12), "dropout": Dropout(Lambda=1.5), "cluster": "g"}
    found = analyze(DATA.assign(g=group), interval="analytic", lambdas=2, **given).curves(2, 7)
    moved = [[cox_risks(1 + h * (group == g), 7, 2, 1.5) for h in (1e-4, -1e-4)] for g in range(4)]
    errors = np.linalg.norm(np.diff(moved, axis=1)[:, 0] / 2e-4, axis=0) * np.sqrt(4 / 3)
    expected = found[FOUR[:2]].to_numpy() + 1.959964 * errors * [-1, 1]
    assert_allclose(found[FOUR[2:]], expected, atol=1e-5)


def test_cox_censoring_in_an_overlap_population():
    given = {"dropout": Dropout(), "estimand": "ato", "lambdas": 2, "n_boot": 16}
    result = analyze(DATA, outcome=incidence(12), **given)
    assert_allclose(result.curves(2, 12)[FOUR], result.arm_means()[FOUR], atol=1e-6)


def test_a_table_whose_own_resamples_may_be_float32():
    x, a, y = arrays(n=1500)
    data = with_times(pd.DataFrame(x).add_prefix("x").assign(a=a, y=y))
    outcome = Survival("time", "event", horizon=12, measure="risk")
    result = analyze(data, outcome=outcome, dropout=Dropout(), lambdas=2, n_boot=16)
    expected = 1 - result.arm_means()[["upper", "lower", "ci_upper", "ci_lower"]]
    assert_allclose(result.curves(2, 12)[FOUR], expected, atol=1e-5)


def test_many_times_become_a_grid_that_ends_at_the_horizon(monkeypatch, tmp_path):
    monkeypatch.setattr("jaxsens._features.censoring.curves._MOST_STEPS", 10)
    result = analyze(DATA, outcome=incidence(12.3), n_boot=16)
    assert_allclose(result.curves(2)["time"], np.tile(np.linspace(0, 12.3, 11), 2))
    result.report(tmp_path / "a.html")
    page = (tmp_path / "a.html").read_text()
    assert "Cumulative incidence of status = 1, at Λ = 20" in page
    assert page.count("<td>2.46</td>") == 2


def test_times_may_be_durations_if_the_horizon_is():
    data = DATA.assign(time=pd.to_timedelta(DATA["time"], "D"))
    result = analyze(data, outcome=incidence(datetime.timedelta(days=12)))
    expected = result.curves(2, [1.5, 7])
    for times in (pd.to_timedelta(["36h", "7D"]), np.array([36, 168], "m8[h]")):
        pd.testing.assert_frame_equal(result.curves(2, times), expected)


def test_refusals(tmp_path):
    result = analyze(DATA, outcome=incidence(12))
    for times, message in [
        (13, "from 0 to the horizon, 12"),
        ([-1], "from 0 to the horizon"),
        ([np.nan], "from 0 to the horizon"),
        ([], "flat list"),
        ("soon", "flat list"),
        (datetime.timedelta(days=1), "the horizon is a number"),
    ]:
        with pytest.raises(InputError, match=message):
            result.curves(2, times)
    result.save(tmp_path / "a.json")
    with pytest.raises(InputError, match=r"curves\(\) needs the data"):
        jaxsens.load(tmp_path / "a.json").curves(2)
    own = analyze(DATA, outcome=incidence(12), model=Box(), lambdas=2)
    with pytest.raises(InputError, match=r"curves\(\) cannot go with model=Box"):
        own.curves(2)
    own.report(tmp_path / "a.html")
