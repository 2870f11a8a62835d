"""Censored times."""

import datetime

import matplotlib.pyplot as plt
import numpy as np
import oracle
import oracle_designs
import pytest
from numpy.testing import assert_allclose
from statsmodels.duration.survfunc import SurvfuncRight
from studies import (
    LAMBDAS,
    WEIGHTS,
    N,
    analyze,
    arrays,
    bounds_of,
    everything_of,
    said,
    table,
    warned,
    with_times,
)

from jaxsens import InputError, Survival, core, load

DATA = with_times(table(w=WEIGHTS))


def until(horizon=10, measure="rmst"):
    return Survival("time", "event", horizon=horizon, measure=measure)


@pytest.mark.newest
@pytest.mark.parametrize(
    ("measure", "estimand", "scale"),
    [
        ("rmst", "ate", "difference"),
        ("risk", "att", "risk_ratio"),
        ("risk", "ato", "difference"),
        ("rmst", "atc", "risk_ratio"),
    ],
)
def test_draws_equal_a_refit_with_tied_times(measure, estimand, scale):
    x, a, _ = arrays()
    time, event = DATA["time"].to_numpy(), DATA["event"].to_numpy()
    assert {True, False} == set(event[time == 10]) == set(event[time == 5])
    y = np.minimum(time, 10) if measure == "rmst" else 1.0 * (event & (time <= 10))
    result = analyze(
        DATA, outcome=until(10, measure), estimand=estimand, scale=scale, weights="w", n_boot=5
    )
    for found, row in zip(
        everything_of(result), [1, *(oracle.row_counts(0, b, N) for b in range(5))], strict=True
    ):
        control, treated = oracle_designs.arm_means(
            x,
            a.astype(int),
            y,
            LAMBDAS,
            WEIGHTS * row,
            estimand=estimand,
            censored=(time, event, 10),
        )
        expected = treated - control[::-1] if scale == "difference" else treated / control[::-1]
        assert_allclose(found, expected, atol=1e-6, rtol=1e-6)


def test_many_rows_take_their_resamples_singly():
    """Copies of a row, drawn one by one, amount to that row with their total count."""
    counts = [oracle.row_counts(0, b, 45 * N).reshape(45, N).sum(axis=0) for b in range(2)]
    found = analyze(DATA.iloc[np.tile(np.arange(N), 45)], outcome=until(10, "risk"), n_boot=2)
    expected = analyze(DATA, outcome=until(10, "risk"), resamples=counts)
    assert found._source.study.design.rows.many
    assert_allclose(everything_of(found), everything_of(expected), atol=1e-6, rtol=0)


def test_the_curves_are_kaplan_meier_within_the_bounds_of_each_horizon():
    result = analyze(DATA, outcome=until(12))
    plain, curves = (result.curves(at).set_index(["arm", "time"]).sort_index() for at in (1, 3))
    e = result.diagnostics.propensity
    for arm, weights in (("treated", 1 / e), ("control", 1 / (1 - e))):
        rows = DATA["a"] == (arm == "treated")
        fit = SurvfuncRight(DATA["time"][rows], DATA["event"][rows], freq_weights=weights[rows])
        early = fit.surv_times <= 12
        assert_allclose(plain.loc[arm, "lower"][fit.surv_times[early]], fit.surv_prob[early])
    for horizon in (5, 12):
        treated, control = (
            curves.loc[(arm, horizon), ["upper", "lower"]].to_numpy()
            for arm in ("treated", "control")
        )
        expected = bounds_of(analyze(DATA, outcome=until(horizon, "risk"), lambdas=3))[:, 0]
        assert_allclose(control[::-1] - treated, expected, atol=1e-12)
    ax = result.plot_curves(3)
    assert_allclose(ax.lines[0].get_ydata(), plain.loc["treated", "lower"])
    plt.close("all")
    with pytest.raises(InputError, match=r"needs an analysis with outcome=jaxsens.Survival"):
        analyze(DATA).plot_curves(2)


def test_influence_passes_through_the_censoring_curve():
    direction, options = (
        np.random.default_rng(0).normal(size=N),
        {"outcome": until(), "weights": "w", "lambdas": 2},
    )
    high, low = (
        bounds_of(analyze(DATA.assign(w=WEIGHTS + t * direction), **options))[:, 0]
        for t in (1e-6, -1e-6)
    )
    assert_allclose(
        direction @ analyze(DATA, **options).influence(2), (high - low) / 2e-6, rtol=1e-5
    )


def test_the_summary_states_the_assumption_and_the_e_value():
    result = analyze(
        DATA, outcome=until(10, "risk"), scale="risk_ratio", interval="guarded", n_boot=48
    )
    assert "assumes that censoring is independent" in said(result)
    ratio = 1 / bounds_of(result)[0, 0]
    assert (
        f"E-value (VanderWeele and Ding) is {ratio + (ratio * (ratio - 1)) ** 0.5:.2f} for"
        in said(result)
    )


def test_durations_count_in_days(tmp_path):
    outcome = Survival("span", "event", horizon=datetime.timedelta(hours=240))
    result = analyze(DATA.assign(span=DATA["time"] * np.timedelta64(24, "h")), outcome=outcome)
    assert_allclose(bounds_of(result), bounds_of(analyze(DATA, outcome=until(10))))
    assert "restricted mean time free of event up to 10 days" in said(result)
    result.save(tmp_path / "result.json")
    assert said(load(tmp_path / "result.json")) == said(result)


def test_a_late_horizon():
    last = DATA.groupby("a")["time"].max().min()
    with pytest.raises(InputError, match=f"past the follow-up of the .* ends at time = {last:g}"):
        analyze(DATA, outcome=until(last + 0.5))
    result = analyze(DATA, outcome=until(last), n_boot=32)
    assert "Few rows at risk" in warned(result)
    assert core.Status.SHORT_FOLLOW_UP in result.draws.status
    assert not analyze(DATA, outcome=until()).diagnostics.warnings


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"time": lambda d: d["time"] - 2}, "is negative in"),
        ({"event": lambda d: d["event"] + 1}, 'give "event == 2"'),
        ({"event": np.arange(N) % 3}, "competing risks, name the code to measure as cause="),
        ({"event": ["dead", "alive"] * 100}, "event == 'dead'"),
        ({"event": 0}, "Neither arm has an event"),
        ({"event": lambda d: d["event"].where(d.index > 0)}, "'event' has 1"),
    ],
)
def test_bad_columns(change, message):
    with pytest.raises(InputError, match=message):
        analyze(DATA.assign(**change), outcome=until())


@pytest.mark.parametrize(
    "options", [{}, {"horizon": 0}, {"horizon": "5y"}, {"horizon": 1, "measure": "hazard"}]
)
def test_bad_settings(options):
    with pytest.raises(InputError, match=r"horizon|measure"):
        Survival("time", "event", **options)
