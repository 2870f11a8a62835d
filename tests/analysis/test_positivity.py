"""The checks that every step of selection gets, and what a summary may claim."""

import jax
import numpy as np
import oracle
import oracle_selection as plain
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from studies import COLUMNS, N, analyze, bounds_of, said, table, warned, with_dropouts, with_times

import jaxsens
from jaxsens import Dropout, InputError, Periods, Survival, core

pytestmark = pytest.mark.filterwarnings("ignore::jaxsens.AnalysisWarning")
ROW, RISK = np.arange(N), Survival("time", "event", horizon=5, measure="risk")
SECOND = {"treatment": Periods({"a": COLUMNS, "b": [*COLUMNS, "a"]}), "covariates": None}


def cohort(seed, n=500):
    rng = np.random.default_rng(seed)
    data = pd.DataFrame(rng.normal(size=(n, 4)), columns=COLUMNS)
    data["a"] = 1 * (rng.random(n) < expit(0.6 * data["x0"]))
    data["b"] = 1 * (rng.random(n) < expit(2 * data["a"] - 1 + 0.6 * data["x1"]))
    data["y"] = data["a"] + data["x1"] + rng.normal(size=n)
    data["left"] = data["y"].mask(rng.random(n) < expit(0.8 * data["x1"] - 1))
    data["death"] = rng.exponential(12 * np.exp(0.3 * data["x0"]))
    return data, rng


def followed(data, end):
    return data.assign(time=np.minimum(data["death"], end), event=data["death"] <= end)


@pytest.mark.parametrize("seed", range(8))
def test_clean_studies_get_no_warning(seed):
    data, rng = cohort(seed)
    data = followed(data, rng.exponential(12 * np.exp(0.4 * data["x1"])))
    for options in ({"outcome": "left"}, {"outcome": RISK}, {"outcome": "left", "estimand": "att"}):
        assert not warned(analyze(data, dropout=Dropout(), **options))
    assert not warned(analyze(data, **SECOND))


@pytest.mark.parametrize("seed", range(3))
def test_late_entrants_who_cannot_reach_the_horizon(seed):
    data, rng = cohort(seed)
    data["x3"] = rng.integers(2010, 2020, len(data))
    data = followed(data, 2021 - data["x3"] - rng.random(len(data)))
    text = warned(analyze(data, outcome=RISK, dropout=Dropout()))
    assert "fails for censoring" in text
    assert "'x3' by" in text
    assert not warned(analyze(data, outcome=RISK))  # Kaplan and Meier's curve is right here.


def test_a_site_that_lost_one_arm():
    data, rng = cohort(0)
    data["site"] = rng.choice(["north", "south", "west"], len(data))
    gone = (data["site"] == "west") & (data["a"] == 1)
    data["left"] = data["left"].mask(gone)
    result = analyze(data, outcome="left", dropout=Dropout("x1 + a * site"))
    (text,) = result.diagnostics.warnings
    assert f"dropout in the treated arm: no row of site = west ({gone.sum()} rows)" in text
    steps = result.diagnostics.steps.query("arm == 'treated'").set_index("step")
    totals = steps["rows"] * steps["weight_mean"]
    assert f"add up to {totals['total'] / totals['a']:.0%}" in text


@pytest.mark.parametrize(("coded", "words"), [(True, "no row of x2 = 1"), (False, "'x2' by")])
def test_a_contraindication_in_a_later_period(coded, words):
    data, _ = cohort(0)
    toxic = data["x2"] > 0.5
    data = data.assign(b=data["b"] * ~toxic, x2=1 * toxic if coded else data["x2"])
    (text,) = (
        text
        for text in analyze(data, **SECOND).diagnostics.warnings
        if "fails for" in text and "treated arm" in text
    )
    assert "the period 'b'" in text
    assert words in text


def test_a_rare_level_that_a_later_period_never_treats():
    data, _ = cohort(0)
    toxic = (data["a"] == 1) & (data.index < 6)
    data = data.assign(b=data["b"] * ~toxic, toxic=1 * toxic)
    periods = Periods({"a": COLUMNS, "b": [*COLUMNS, "a", "toxic"]})
    text = warned(analyze(data, treatment=periods, covariates=None))
    assert f"no row of toxic = 1 ({toxic.sum()} rows)" in text


def test_our_own_logit_can_leave_imbalance():
    data, rng = cohort(0)
    data["a"] = rng.random(len(data)) < expit(-2 + 1.5 * data["x0"] + data["x0"] ** 2)
    result = analyze(data)
    x, a = data[COLUMNS].to_numpy(), data["a"].to_numpy()
    weights = 1 + np.exp((1 - 2 * a) * oracle.logistic(x, 1.0 * a, np.ones(len(a))))
    treated, control = (np.average(x[rows, 0], weights=weights[rows]) for rows in (a, ~a))
    size = abs(treated - control) / np.sqrt((x[a, 0].var() + x[~a, 0].var()) / 2)
    assert f"still differ, in standard deviations: 'x0' by {size:.2f}" in warned(result)
    assert f"and {size:.2f} after (x0)" in said(result)


def test_a_resample_that_separates_the_few_leavers_takes_the_limit():
    data = table(left=lambda d: d["y"].mask(d["x0"].rank().isin([N, N / 2])))
    counts = np.where(data["x0"].rank() == N / 2, 0, 1.0)  # Only the extreme leaver is left.
    found = analyze(data, outcome="left", dropout=Dropout(), resamples=counts[None]).draws
    x, a, y = data[COLUMNS].to_numpy(), data["a"].to_numpy(), data["left"].to_numpy()
    expected = plain.with_step(
        x, a, y, [1.0, 1.6, 3.0, 20.0], counts, ~np.isnan(y), 0 * a, 1, "ate"
    )
    assert_allclose([found.lower[0], found.upper[0]], expected, atol=1e-6)


def test_a_period_in_which_two_people_switch_has_an_interval():
    data = table(b=lambda d: d["a"].mask(ROW < 2, 1 - d["a"]))
    result = analyze(data, treatment=Periods({"a": COLUMNS, "b": "a"}), covariates=None, n_boot=48)
    assert not result.diagnostics.failed_resamples


def test_too_few_censored_for_a_model_are_named():
    data = table(seed=1, time=lambda d: np.where(ROW < 1, 1, 3 + d["y"].abs() * 2), event=ROW >= 1)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("jaxsens._analysis.diagnostics.cautions.MAX_FAILED_SHARE", 0)
        text = warned(analyze(data, outcome=RISK, dropout=Dropout(), n_boot=96))
    assert "the propensity or the censoring fit" in text
    assert "Only 1 of the rows had censoring" in text


@pytest.mark.parametrize("outcome", ["died", RISK], ids=["binary", "survival"])
def test_an_arm_without_events_is_not_called_robust(outcome):
    data = table(died=lambda d: (d["a"] == 0) & (ROW % 5 == 0))
    data = data.assign(event=data["died"], time=np.where(data["died"], 2, 9))
    text = said(analyze(data, outcome=outcome, n_boot=16))
    assert "No tipping point is given, since the treated arm has no events" in text
    assert "Warning: The treated arm has no events" in text
    assert "No Λ up to" not in text


@pytest.mark.usefixtures("x64")
def test_a_bound_that_only_tends_to_the_null_has_no_tipping_point():
    data = table(died=lambda d: (d["a"] == 0) & (ROW % 5 == 0))
    periods = Periods({"a": "x0", "b": "x0", "c": "x0", "d": "x0"})
    data = data.assign(
        **{name: data["a"].mask(k == ROW % 7, 1 - data["a"]) for k, name in enumerate("bcd")}
    )
    result = analyze(data, treatment=periods, covariates=None, outcome="died", n_boot=16)
    assert np.isinf([result.tipping_point().estimate, result.tipping_point().ci]).all()
    x, a = [data[["x0"]].to_numpy()] * 4, data[list("abcd")].to_numpy()
    assert np.isinf(core.tipping_point(x, a, data["died"].to_numpy()))
    near = [result.tipping_point(-1e-6).estimate, core.tipping_point(x, a, data["died"], -1e-6)]
    assert near[0] == pytest.approx(float(near[1]))
    assert np.isfinite(near).all()


def test_high_propensities_are_named_as_they_are():
    rng = np.random.default_rng(0)
    a = rng.random(500) < np.where(np.arange(500) < 90, 0.35, 0.005)
    data = pd.DataFrame({"a": a, "x": np.arange(500) < 90, "y": rng.normal(size=500)})
    text = warned(analyze(data, covariates="x", estimand="att"))
    assert f"as high as {a[:90].mean():.2g}" in text


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("censored", [False, True], ids=["dropout", "censoring"])
def test_the_lipschitz_model_with_lost_rows(censored):
    """At its two extremes the model is one common shift in each arm, and the marginal model."""
    data = with_times(with_dropouts(table()))
    x, a = data[COLUMNS].to_numpy(), data["a"].to_numpy()
    y = core.Censored(data["time"], data["event"], 9) if censored else data["left"].to_numpy()
    losses = {} if censored else {"dropout": Dropout()}
    study = {"outcome": Survival("time", "event", horizon=9) if censored else "left", **losses}

    def both(constant):
        model = jaxsens.Lipschitz(constant)
        found = bounds_of(analyze(data, **study, model=model, lambdas=2))
        assert_allclose(core.bounds(x, a, y, 2.0, model=model, **losses)[:2], found, atol=1e-7)
        return found.ravel()

    assert_allclose(both(1e4), bounds_of(analyze(data, **study, lambdas=2)).ravel(), atol=1e-7)
    shifts = [np.log(2) * np.where(a, i, j) for i in (-1, 1) for j in (-1, 1)]
    common = [core.shifted_estimate(x, a, y, h, **losses) for h in shifts]
    assert_allclose(both(0), [min(common), max(common)], atol=1e-7)
    assert both(1e4)[0] < both(0.2)[0] < both(0)[0]


def test_the_lipschitz_model_is_refused_where_it_was_not_right():
    data, model = with_times(with_dropouts(table())), jaxsens.Lipschitz(0.2)
    arrays = data[COLUMNS].to_numpy(), data["a"], data["y"]
    with pytest.raises(InputError, match="the guarded interval cannot go with model=Lipschitz"):
        core.guarded_interval(jax.random.key(0), *arrays, 2.0, n_boot=3, model=model)
    with pytest.raises(InputError, match=r"curves\(\) cannot go with model=Lipschitz"):
        analyze(data, outcome=RISK, model=model, lambdas=2).curves(2)
    with pytest.raises(InputError, match=r"plot_dropout\(\) cannot go with model=Lipschitz"):
        analyze(data, outcome="left", dropout=Dropout(), model=model, lambdas=2).plot_dropout()
