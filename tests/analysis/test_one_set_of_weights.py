"""What is said of a study is of the weights and the population that its estimate used."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit
from studies import N, analyze, arrays, bounds_of, said, table, warned, with_arms, with_times

from jaxsens import Survival

TRIM, ROW = 0.35, np.arange(N)
X, A, _ = arrays()
E = expit(oracle.logistic(X, A, np.ones(N)))
KEPT = (E >= TRIM) & (E <= 1 - TRIM)
TIMES = with_times(table())


def handed_on(weights, time, lost):
    """Efron's: each lost row shares its weight among the rows behind it."""
    weights, order = weights.copy(), np.lexsort((lost, time))
    for place, row in enumerate(order):
        if lost[row] and weights[row]:
            behind = order[place + 1 :]
            weights[behind] *= 1 + weights[row] / weights[behind].sum()
            weights[row] = 0
    return weights


@pytest.mark.parametrize("trim", [None, TRIM])
@pytest.mark.parametrize("estimand", ["ate", "att"])
def test_diagnostics_with_censoring(estimand, trim):
    time, event = TIMES["time"].to_numpy(), TIMES["event"].to_numpy()
    inside = KEPT if trim else np.ones(N, bool)
    plain = inside * (E if estimand == "att" else 1) / np.where(A == 1, E, 1 - E)
    lost = ~event & (time < 8)
    shares = [handed_on(plain * (arm == A), time, lost) for arm in (1, 0)]
    shares = np.array(shares) / np.sum(shares, axis=1, keepdims=True)
    result = analyze(
        TIMES, outcome=Survival("time", "event", horizon=8), estimand=estimand, trim=trim
    )
    found = result.diagnostics
    assert_allclose(found.arms["effective_size"], 1 / (shares**2).sum(axis=1), rtol=1e-6)
    assert_allclose(found.arms["largest_share"], shares.max(axis=1), rtol=1e-6)
    assert_allclose(found.largest_weights["share"], np.sort(shares, None)[:-11:-1], rtol=1e-6)
    pooled = np.sqrt((X[A == 1].var(axis=0) + X[A == 0].var(axis=0)) / 2)
    treated, control = (np.average(X, axis=0, weights=plain * (arm == A)) for arm in (1, 0))
    assert_allclose(found.balance["after"], (treated - control) / pooled, atol=1e-6)  # at baseline
    events = (inside & event & (time <= 8)).sum()
    assert f"had {events} events, and {(inside & lost).sum()} rows were censored" in said(result)


def test_a_further_arm_has_its_own_weights():
    data = with_arms(table())
    first, second = (
        analyze(data, treatment="arm", treated=name, control="c").diagnostics.arms for name in "tu"
    )
    columns = ["rows", "effective_size", "largest_share"]
    pd.testing.assert_frame_equal(first[columns], second.loc[first.index, columns], rtol=1e-5)


def test_the_curves_of_a_trimmed_population_end_at_its_estimate():
    result = analyze(TIMES, outcome=Survival("time", "event", horizon=8, measure="risk"), trim=TRIM)
    treated, control = result.curves(1, times=8)["lower"]
    assert control - treated == pytest.approx(bounds_of(result)[0, 0])


def test_heavy_censoring():
    """Twelve rows of each arm reach the horizon, so there are not few at risk."""
    late = table().groupby("a").cumcount() < 12
    data = table(time=np.where(late, 8 + ROW / 100, 1 + ROW / 30), event=ROW % 25 == 0)
    found = analyze(data, outcome=Survival("time", "event", horizon=8)).diagnostics
    assert [text[:15] for text in found.warnings] == ["Heavy censoring"] * 2
    assert f"to {found.arms['effective_size']['treated']:.0f}, and one row" in found.warnings[0]


def test_rows_at_risk_are_those_that_trimming_keeps():
    late = ~KEPT | (table().groupby([A, KEPT]).cumcount() < 4)
    data, outcome = (
        table(time=np.where(late, 9, 2), event=True),
        Survival("time", "event", horizon=8),
    )
    assert not warned(analyze(data, outcome=outcome))
    expected = f"only 4 of the {(KEPT & (A == 1)).sum()} in the treated arm"
    assert expected in warned(analyze(data, outcome=outcome, trim=TRIM))


@pytest.mark.parametrize("options", [{"trim": TRIM}, {"estimand": "ato"}])
def test_benchmarks_are_of_the_population(options):
    change = np.exp(np.abs(np.log(E / (1 - E)) - oracle.logistic(X[:, 1:], A, np.ones(N))))
    if "trim" in options:
        expected = np.quantile(change[KEPT], [0.5, 0.95, 1])
    else:
        expected = np.quantile(change, [0.5, 0.95, 1], weights=E * (1 - E), method="inverted_cdf")
    assert_allclose(analyze(table(), **options).benchmark().loc["x0"], expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("estimand", "arm", "who"),
    [("att", 1, "treated"), ("atc", 0, "controls"), ("nonrespondent_mean", 0, "non-respondents")],
)
def test_the_kept_are_counted_out_of_their_own_arm(estimand, arm, who):
    result, rows = analyze(table(), estimand=estimand, trim=TRIM), arm == A
    for text in (said(result), " ".join(repr(result).split())):
        assert f"keeps {(KEPT & rows).sum()} of the {rows.sum()} {who}" in text


def test_rows_of_weight_zero_are_not_kept():
    found = analyze(table(w=1.0 * (ROW % 4 > 0)), weights="w", trim=TRIM).diagnostics
    kept = found.propensity.between(TRIM, 1 - TRIM) & (ROW % 4 > 0)
    assert found.arms["rows"].sum() == kept.sum()


def test_events_and_clusters_are_those_that_trimming_keeps():
    few = table().groupby([A, KEPT]).cumcount() < 2
    data = table(y=1.0 * np.where(KEPT, few, ROW % 2), site=np.where(KEPT, ROW % 20, ROW))
    assert not warned(analyze(data, n_boot=48, cluster="site"))
    text = warned(analyze(data, n_boot=48, cluster="site", trim=TRIM))
    assert f"in 2 of {(KEPT & (A == 1)).sum()} treated rows and 2 of" in text
    assert "only 20 clusters" in text


@pytest.mark.parametrize(
    ("scale", "arm", "value", "name"),
    [
        ("risk_ratio", 0, 0, "control"),
        ("risk_ratio", 1, 0, "treated"),
        ("odds_ratio", 1, 1, "treated"),
    ],
)
def test_a_ratio_to_an_arm_that_trimming_leaves_without_events(scale, arm, value, name):
    data = table(y=np.where(KEPT & (arm == A), value, ROW % 2))
    assert f"is {value} in every {name} row" in warned(analyze(data, trim=TRIM, scale=scale))


def test_an_outcome_that_trimming_leaves_constant():
    assert "is 3 in every row that" in warned(analyze(table(y=np.where(KEPT, 3, ROW)), trim=TRIM))


@pytest.mark.parametrize("covariates", ["x0 + g", "g * x0", "x0 + C(g, Sum)", "x0:g"])
def test_the_balance_table_has_every_level(covariates):
    g = np.where(
        np.where(A == 1, ROW % 2, ROW % 9) == 0, "east", np.where(ROW % 3, "north", "west")
    )
    result = analyze(table(g=g), covariates=covariates, estimand="ato")
    found, weights = result.diagnostics, result.worst_case_weights(1)["lower"]
    name = "C(g, Sum)" if "Sum" in covariates else "g"
    for level in ("east", "north", "west"):
        inside, label = g == level, f"{name}[{level}]"
        treated, control = inside[A == 1], inside[A == 0]
        differences = treated.mean() - control.mean(), (weights * (2 * A - 1)) @ inside
        spread = np.sqrt((treated.var() + control.var()) / 2)
        assert_allclose(found.balance.loc[label], np.divide(differences, spread), atol=1e-9)
        assert found.population.loc[label, "sample"] == pytest.approx(inside.mean())
    if covariates == "x0 + g":
        assert list(found.balance.index) == ["x0", "g[east]", "g[north]", "g[west]"]
