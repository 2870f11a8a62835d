"""Hazard ratios, delayed entry, rates, quantiles, coefficients, users' statistics and caps."""

import datetime
import json
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import oracle
import oracle_statistics as plain
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import (
    COLUMNS,
    WEIGHTS,
    N,
    analyze,
    bounds_of,
    counts,
    draws_of,
    errors_of,
    everything_of,
    said,
    table,
    warned,
    with_arms,
    with_dropouts,
    with_times,
)

import jaxsens
from jaxsens import Coefficient, Dose, InputError, Quantile, Rate, Statistic, Survival
from jaxsens._cli.app import app

RNG = np.random.default_rng(2)
DATA = with_times(table(w=3 * WEIGHTS, k=1 + np.arange(N) % 3))
DATA = DATA.assign(
    entry=np.floor(DATA["time"] * RNG.random(N)) * (RNG.random(N) < 0.4),
    status=DATA["event"] * RNG.integers(1, 3, N),
    falls=RNG.poisson(DATA["time"] / 6),
    tied=DATA["y"].round(1),
    old=1.0 * (DATA["x1"] > 0),
    dose=0.3 * DATA["x0"] + RNG.normal(size=N),
)
X, (A, Y, TIME, ENTRY, STATUS, FALLS, OLD) = (
    DATA[COLUMNS].to_numpy(),
    DATA[["a", "y", "time", "entry", "status", "falls", "old"]].to_numpy(float).T,
)
EVENT, LAMBDAS = STATUS > 0, [1, 1.8]
POWERS = DATA[["dose"]].to_numpy() ** np.arange(3)


def by_arm(f):
    return lambda w: f(w * A) - f(w * (1 - A))


def curve(measure, struck=EVENT):
    return by_arm(lambda w: plain.product_limit(w, TIME, EVENT, struck, ENTRY, 9, measure))


def spread_gap(weights, a, y, x0):
    def covariance(w):
        return w @ (y * x0) / w.sum() - (w @ y) * (w @ x0) / w.sum() ** 2

    return covariance(weights * a) - covariance(weights * (1 - a))


class Case(NamedTuple):
    options: dict
    value: object  # of some weights
    searched: bool = True


CASES = {
    "hazard_ratio": Case(
        {"outcome": Survival("time", "event", measure="hazard_ratio")},
        lambda w: plain.hazard_ratio(w, A, TIME, EVENT),
    ),
    "cause_specific": Case(
        {
            "outcome": Survival(
                "time", "status", measure="hazard_ratio", cause=2, horizon=12, entry="entry"
            )
        },
        lambda w: plain.hazard_ratio(w, A, TIME, STATUS == 2, ENTRY, 12),
    ),
    "rmst": Case({"outcome": Survival("time", "event", horizon=9, entry="entry")}, curve("rmst")),
    "incidence": Case(
        {"outcome": Survival("time", "status", horizon=9, measure="risk", cause=1, entry="entry")},
        curve("risk", STATUS == 1),
    ),
    "rate": Case(
        {"outcome": Rate("falls", "time")}, by_arm(lambda w: w @ FALLS / (w @ TIME)), False
    ),
    "coefficient": Case(
        {"statistic": Coefficient("a * x1", "x1:a")},
        lambda w: plain.coefficients(w, np.column_stack([A**0, A, X[:, 1], A * X[:, 1]]), Y)[:, 3],
    ),
    "own": Case(
        {"statistic": Statistic(spread_gap, null=0, columns=["x0"])},
        lambda w: np.array([spread_gap(one, A, Y, X[:, 0]) for one in w]),
    ),
    "cap": Case({"max_weight": 3}, by_arm(lambda w: w @ Y / w.sum(axis=1)), False),
    "percentile_cap": Case({"max_weight": "90%"}, by_arm(lambda w: w @ Y / w.sum(axis=1)), False),
    "dose": Case(
        {"treatment": Dose("dose"), "treated": 1, "control": -0.5},
        lambda w: plain.coefficients(w, POWERS, Y) @ [0, 1.5, 0.75],
    ),
    "quantile": Case(
        {"statistic": Quantile(0.3), "outcome": "tied"},
        by_arm(lambda w: np.array([plain.quantile(DATA["tied"].to_numpy(), v, 0.3) for v in w])),
        False,
    ),
}
each_case = pytest.mark.parametrize("name", CASES)


def run(name, data=DATA, **options):
    return analyze(data, **{"lambdas": LAMBDAS} | CASES[name].options | options)


def limits(name, w, strength, estimand="ate"):
    if name == "dose":
        return plain.dose_limits(X, POWERS[:, 1], w, strength)
    return plain.limits(X, A, w, strength, estimand, CASES[name].options.get("max_weight"))


def expected(name, w, estimand="ate"):
    """`(2, lambdas)`."""
    value, (low, high) = CASES[name].value, limits(name, w, LAMBDAS[1], estimand)
    if name == "quantile":
        control, treated = (
            plain.quantile_range(DATA["tied"].to_numpy(), low * rows, high * rows, 0.3)
            for rows in (1 - A, A)
        )
        ends = np.subtract(treated, control[::-1])
    else:
        ends = plain.search(value, low, high)
    return np.column_stack([np.repeat(value(limits(name, w, 1, estimand)[0][None]), 2), ends])


@pytest.mark.parametrize(
    ("name", "estimand"),
    [
        (name, estimand)
        for name in CASES
        for estimand in ("ate", "att", "atc", "ato")
        if estimand == "ate" or not (name == "dose" or ("cap" in name and estimand == "ato"))
    ],
)
def test_bounds_and_draws_equal_an_independent_refit_and_search(name, estimand):
    resamples = counts(2)
    result = run(name, weights="w", estimand=estimand, resamples=resamples)
    each = [expected(name, 3 * WEIGHTS * times, estimand) for times in (1, *resamples)]
    wider = (everything_of(result) - each) * [[-1], [1]]
    # In so small a sample, several starts may find a further extreme than the oracle's one.
    further = wider > 2e-5
    assert wider.min() > -2e-5
    assert further.sum() <= CASES[name].searched * (estimand != "ate")
    assert wider.max() < 0.01 * np.ptp(each)


@pytest.mark.parametrize("name", [name for name in CASES if "cap" not in name])
def test_the_worst_case_weights_attain_the_bounds_within_their_limits(name):
    result = run(name, weights="w")
    weights, (low, high) = (
        result.worst_case_weights(1.8).to_numpy().T,
        limits(name, 3 * WEIGHTS, 1.8),
    )
    assert ((low * (1 - 1e-7) <= weights) & (weights <= high * (1 + 1e-7))).all()
    assert_allclose(CASES[name].value(weights), bounds_of(result)[:, 1], rtol=1e-9)


@pytest.mark.parametrize("name", [name for name in CASES if name != "quantile"])
def test_influence_is_the_slope_of_the_bounds(name):
    result, move = run(name, weights="w"), 1e-5 * RNG.normal(size=N)
    moved = [run(name, DATA.assign(w=DATA["w"] + sign * move), weights="w") for sign in (1, -1)]
    slope = (bounds_of(moved[0]) - bounds_of(moved[1]))[:, 1] / 2
    influence = result.influence(1.8).to_numpy().T
    assert_allclose(influence @ move, slope, rtol=2e-3)
    if name != "percentile_cap":
        errors = errors_of(run(name, weights="w", interval="analytic"))[:, 1]
        scale = bounds_of(result)[:, 1] if result._source.setting.ratio else 1
        assert_allclose(errors * scale, np.linalg.norm(influence * 3 * WEIGHTS, axis=1), rtol=1e-6)


@each_case
def test_frequencies_subsets_and_the_order_of_the_rows(name):
    whole = bounds_of(run(name, DATA.loc[DATA.index.repeat(DATA["k"])].query("x3 < 1")[::-1]))
    assert_allclose(bounds_of(run(name, frequency="k", subset="x3 < 1")), whole, atol=1e-6)


@each_case
def test_the_tipping_point_is_where_a_bound_reaches_the_null(name):
    result = run(name, n_boot=40, cluster="site", strata="half", data=clustered())
    null = bounds_of(result)[0, 1] + 1e-3 * np.ptp(bounds_of(result))
    point = result.tipping_point(null)
    before, after = bounds_of(run(name, lambdas=point.estimate * np.array([0.999, 1.001])))[0]
    assert after <= null < before
    assert 1 <= point.ci < point.estimate <= 1.8


def clustered():
    return DATA.assign(site=np.arange(N) // 2, half=np.arange(N) // 100)


@each_case
def test_a_result_is_saved_pooled_and_reported(name, tmp_path):
    result = run(name, n_boot=4, labels={"x1": "Age"})
    result.save(path := tmp_path / "result.json")
    assert jaxsens.load(path).summary() == result.summary()
    assert json.loads(path.read_text())["setting"]["searched"] is CASES[name].searched
    assert ("local search" in said(result)) is CASES[name].searched
    assert ("bounds are exact" in said(result)) is not CASES[name].searched
    other = run(name, DATA.assign(x2=DATA["x2"] + RNG.normal(size=N) / 4), n_boot=4)
    pooled = bounds_of(jaxsens.pool([jaxsens.load(path), other]))
    link = np.log if result._source.setting.ratio else np.asarray
    assert_allclose(link(pooled), (link(bounds_of(result)) + link(bounds_of(other))) / 2)
    with pytest.raises(InputError, match="different questions"):
        jaxsens.pool([result, analyze(DATA, lambdas=LAMBDAS, n_boot=4)])
    result.report(page := tmp_path / "report.html")
    assert result._source.setting.labelled().quantity[1:30] in page.read_text("utf-8")


@pytest.mark.parametrize(
    ("outcomes", "options"),
    [
        (["y", Rate("falls", "time"), "old", CASES["rmst"].options["outcome"]], {}),
        (
            [Rate("event", "time"), *(CASES[k].options["outcome"] for k in list(CASES)[:2]), "old"],
            {"scale": "ratio"},
        ),
        (["old", "y", "tied"], {"statistic": Quantile(0.6), "max_weight": "90%"}),
        (["y", "falls"], CASES["coefficient"].options),
        (["y", "falls"], CASES["own"].options),
        (["y", "falls"], CASES["dose"].options),
    ],
)
def test_each_of_many_outcomes_is_as_if_alone(outcomes, options):
    study = {"treatment": "a", "covariates": COLUMNS, "lambdas": LAMBDAS, "n_boot": 6} | options
    named = dict(enumerate(outcomes))
    many = jaxsens.analyze_outcomes(DATA, outcomes=named, negative_controls=[1], **study)
    for name, outcome in named.items():
        alone = jaxsens.analyze(DATA, outcome=outcome, **study)
        assert_allclose(everything_of(many[name]), everything_of(alone), atol=1e-6)
        weights = (one.worst_case_weights(2) for one in (many[name], alone))
        assert np.isclose(*weights, atol=1e-4).mean() > 0.98  # A few rows have no bearing.
    joint = many.simultaneous().dropna()
    assert len(joint)
    assert (joint["ci_lower"] <= joint["lower"]).all()
    assert many.confounding_floor() >= 1
    assert many.summary()


def test_a_hazard_ratio_among_differences_is_refused():
    outcomes = ["y", CASES["hazard_ratio"].options["outcome"]]
    with pytest.raises(InputError, match="Give scale='ratio'"):
        jaxsens.analyze_outcomes(DATA, treatment="a", outcomes=outcomes, n_boot=0)


@pytest.mark.parametrize(
    "options",
    [
        {"outcome": "left", "dropout": jaxsens.Dropout(Lambda=1.4)},
        {"treatment": "arm", "treated": "t", "control": "c"},
        {"model": jaxsens.Marginal(power="abs(x2)"), "trim": 0.25},
    ],
)
def test_a_searched_mean_equals_the_exact_one(options):
    def gap(weights, a, y):
        return jnp.average(y, weights=weights * a) - jnp.average(y, weights=weights * (1 - a))

    data, treatment = with_arms(with_dropouts(DATA)), options.get("treatment", "a")
    exact = everything_of(analyze(data, n_boot=3, **options))
    for statistic in (Statistic(gap), Coefficient(treatment, treatment)):
        found = everything_of(analyze(data, n_boot=3, statistic=statistic, **options))
        assert_allclose(found, exact, atol=1e-5)


def test_large_samples_in_float32_equal_the_core_in_float64(x64):
    rng, n = np.random.default_rng(0), 17_000
    x = rng.normal(size=(n, 2))
    a = 1.0 * (rng.logistic(size=n) < 0.5 * x[:, 0])
    time, event = np.ceil(50 * rng.exponential(np.exp(a / 2 + x[:, 0] / 3))), rng.random(n) < 0.7
    data = pd.DataFrame({"u": x[:, 0], "v": x[:, 1], "a": a, "t": time, "e": event})
    resamples, y = counts(2, n), time + rng.random(n)
    for front, core_y, options in [
        (
            Survival("t", "e", measure="hazard_ratio"),
            jaxsens.core.Censored(time, event, measure="hazard_ratio"),
            {},
        ),
        (Rate("e", "t"), Rate(event, time), {"scale": "ratio"}),
        ("y", y, {"statistic": Quantile(0.5), "scale": "ratio"}),
        ("y", y, {"max_weight": "99%", "scale": "ratio"}),
    ]:
        given = {"covariates": "u + v", "lambdas": LAMBDAS, "resamples": resamples, **options}
        found = draws_of(analyze(data.assign(y=y), outcome=front, **given))
        each = [jaxsens.core.bounds(x, a, core_y, LAMBDAS, weights=w, **options) for w in resamples]
        assert_allclose(found, [one[:2] for one in each], rtol=1e-5)


def test_a_search_that_does_not_settle_fails_its_resample():
    def root(weights, a, y):  # If just one of the two rows is drawn, it has no gradient.
        return jnp.average(y, weights=weights * a) + jnp.sqrt(weights[0] * weights[1])

    resamples = counts(20)
    result = analyze(DATA, statistic=Statistic(root), lambdas=1.2, resamples=resamples)
    failed = (resamples[:, :2] > 0).sum(axis=1) == 1
    assert result.diagnostics.failures == {"the search for the bounds did not settle": failed.sum()}
    assert (np.isnan(result.draws.lower[:, 0]) == failed).all()
    assert (result.draws.status[failed] == jaxsens.core.Status.UNSETTLED).all()


def test_starts_that_disagree_get_a_warning():
    def wavy(weights, a, y):
        mean = jnp.average(y, weights=weights * a)
        return jnp.sin(60 * mean) + 3 * mean

    assert "different starts disagree" in warned(
        analyze(DATA, statistic=Statistic(wavy), lambdas=4)
    )
    assert "disagree" not in warned(run("hazard_ratio"))


def test_a_users_function_gets_the_analysed_rows_in_the_tables_units():
    inside = (DATA["x3"] < 1).to_numpy()

    def total(weights, a, y):
        return weights @ (a * y * X[inside, 2]) / len(y)

    options = {"subset": "x3 < 1", "weights": "w", "lambdas": 1, "resamples": 5 * np.ones((1, N))}
    result = analyze(DATA, statistic=Statistic(total), **options)
    weights, _ = plain.limits(X[inside], A[inside], 3 * WEIGHTS[inside], 1)
    assert_allclose(everything_of(result), total(weights, A[inside], Y[inside]), rtol=1e-6)
    assert "name that value as the null" in said(result)
    assert analyze(DATA, statistic=Statistic(total, null=7), **options).tipping_point().null == 7


def test_a_quantile_of_equal_weights_is_numpys():
    """The distribution function is then exactly p at a row, and rounding must not decide."""
    data = DATA.assign(a=np.arange(N) < 60)
    for p in (0.05, 0.1, 0.25, 0.5, 0.75, 0.9):
        found = analyze(data, covariates=None, statistic=Quantile(p), lambdas=1).arm_means()
        each = [np.sort(y)[round(p * len(y)) - 1] for y in (Y[:60], Y[60:])]
        assert found["lower"].tolist() == found["upper"].tolist() == each


def test_a_quantile_ignores_the_scale_of_the_weights_and_rows_without_any():
    data = DATA.assign(w=np.where(np.quantile(Y, 0.2) > Y, 0, 30 * np.pi))
    for p in (0.0001, 0.5):
        found = analyze(data, weights="w", covariates=None, statistic=Quantile(p))
        alone = analyze(data[data["w"] > 0], covariates=None, statistic=Quantile(p))
        assert_allclose(bounds_of(found), bounds_of(alone), rtol=0)


def test_a_curve_that_reaches_zero_stays_there_although_others_enter_later():
    data = pd.DataFrame({"a": [1, 1, 1, 0, 0, 0], "entry": [0, 2, 2, 0, 0, 5]})
    data = data.assign(time=[1, 4, 9, 3, 9, 5], event=[1, 1, 0, 1, 0, 0])
    outcome = Survival("time", "event", horizon=6, measure="risk", entry="entry")
    result = analyze(data, outcome=outcome, covariates=None, lambdas=1)
    assert_allclose(result.arm_means()["lower"], [1, 0.5])
    assert "treated arm has only 1 at the time 1" in warned(result)


def test_entry_at_zero_gives_the_usual_estimate():
    for measure in ("risk", "rmst", "time_lost"):
        both = (
            Survival("time", "event", horizon=9, measure=measure, entry=e)
            for e in ("0 * entry", None)
        )
        assert_allclose(*(bounds_of(analyze(DATA, outcome=one, lambdas=1)) for one in both))


def test_dates_serve_a_hazard_ratio_an_entry_and_a_rate():
    born = pd.Timestamp("1990-01-01")
    days = {name: born + pd.to_timedelta(DATA[name], "D") for name in ("time", "entry")}
    dated = DATA.assign(born=born, end=days["time"], start=days["entry"])
    spans = {"time": "end - born", "event": "event", "entry": "start - born"}
    for name, outcome in {
        "hazard_ratio": Survival("end - born", "event", measure="hazard_ratio"),
        "rmst": Survival(**spans, horizon=datetime.timedelta(days=9)),
        "rate": Rate("falls", "end - born"),
    }.items():
        assert_allclose(
            bounds_of(result := run(name, dated, outcome=outcome)), bounds_of(run(name))
        )
    assert "per day" in said(result)


def test_the_treatment_in_a_formula_is_coded_by_treated():
    data = DATA.assign(a=np.where(A == 1, "drug", "placebo"), old=np.where(OLD, "yes", "no"))
    statistic = Coefficient("a * old", "a:old")
    found = analyze(data, treated="drug", covariates="x0 + old", statistic=statistic)
    plainly = analyze(DATA, covariates="x0 + old", statistic=statistic)
    assert_allclose(bounds_of(found), bounds_of(plainly), atol=1e-7)


def test_a_wide_formula_and_resamples_that_lack_a_group():
    group = np.where(np.arange(N) < 6, 4, np.arange(N) % 4)
    resamples = np.array([np.ones(N), group < 4, (group < 4) | (A == 0)])
    z = np.hstack([group[:, None] == np.arange(5), A[:, None] * (group[:, None] == np.arange(5))])
    for level in (1, 4):
        statistic = Coefficient("a * C(g)", f"a:C(g)[{level}]")
        result = analyze(DATA.assign(g=group), statistic=statistic, resamples=resamples, lambdas=1)
        for draw, times in zip(result.draws.lower[:, 0], resamples, strict=True):
            w = plain.limits(X, A, 1.0 * times, 1)[0]
            coef = np.linalg.lstsq(z * np.sqrt(w)[:, None], Y * np.sqrt(w))[0]
            known = level == 1 or times.all()
            assert draw == pytest.approx(
                coef[5 + level] - coef[5] if known else np.nan, nan_ok=True
            )


def test_a_cap_is_counted_and_comes_before_the_later_steps():
    ratio = plain.limits(X, A, np.ones(N), 1)[0]
    result = run("percentile_cap")
    assert f"90% point, {np.sort(ratio)[179]:.3g}" in said(result)
    assert "lowers the weights of 20 rows" in said(result)
    weights = np.minimum(ratio, 3)
    sizes = [(weights @ rows) ** 2 / (weights**2 @ rows) for rows in (A, 1 - A)]
    assert_allclose(run("cap").diagnostics.arms["effective_size"], sizes)
    outcome = Survival("time", "event", horizon=9)
    found = analyze(DATA, outcome=outcome, max_weight=3, lambdas=1)
    rmst = by_arm(lambda w: plain.product_limit(w, TIME, EVENT, EVENT, -1, 9, "rmst"))
    assert_allclose(bounds_of(found)[0], rmst(weights[None]))
    assert_allclose(
        bounds_of(run("cap", max_weight="100%")), bounds_of(run("cap", max_weight=None))
    )


def test_the_dose_response_curve():
    resamples, at = counts(3), np.array([-1, 0.5])
    result = run("dose", weights="w", resamples=resamples, max_weight=2)
    found = result.dose_response(1.8, at)

    def ends(times, dose):
        low, high = plain.dose_limits(X, POWERS[:, 1], WEIGHTS * times, 1.8, cap=2)
        return plain.search(
            lambda w: plain.coefficients(w, POWERS, Y) @ dose ** np.arange(3), low, high
        )

    assert list(found) == ["dose", "lower", "upper", "ci_lower", "ci_upper"]
    assert_allclose(found[["lower", "upper"]], [ends(1, dose) for dose in at], atol=1e-5)
    draws = jaxsens.core.Bounds(
        *np.transpose([[ends(t, 0.5)] for t in resamples], (2, 0, 1)), np.zeros(3, int)
    )
    interval = jaxsens.core.percentile_interval(draws)
    assert_allclose(found.loc[1, ["ci_lower", "ci_upper"]], np.ravel(interval), atol=1e-5)
    with pytest.warns(jaxsens.AnalysisWarning, match="Doses outside the data: 9"):
        result.dose_response(1, [0, 9])
    assert result.plot_dose_response(1.5).get_xlabel() == "dose"
    assert "ratio of densities" in said(result)


def test_the_diagnostics_of_a_dose():
    found = run("dose", weights="w").diagnostics
    v = limits("dose", WEIGHTS, 1)[0]
    assert found.arms["effective_size"].item() == pytest.approx(v.sum() ** 2 / (v @ v))
    for name, w in {"before": WEIGHTS, "after": v}.items():
        products = np.cov(np.column_stack([POWERS[:, 1], X]).T, aweights=w)
        correlations = products[0] / np.sqrt(products[0, 0] * np.diag(products))
        assert_allclose(found.balance[name], correlations[1:])
    assert found.largest_weights.index[0] == v.argmax()
    assert "correlation with the dose" in repr(found)


@pytest.mark.parametrize(
    ("name", "changes", "options", "words"),
    [
        ("dose", {"dose": DATA["dose"] + DATA["x0"]}, {}, "Unstable weights"),
        ("dose", {"dose": DATA["dose"].clip(0)}, {}, "of the rows have the dose 0"),
        ("dose", {"dose": np.exp(DATA["dose"] / 3 + DATA["x0"])}, {}, "still correlated with 'x0'"),
        ("dose", {}, {"treated": 30}, "Doses outside the data: 30"),
        ("dose", {}, {"propensity": "logit"}, "was not used"),
        ("quantile", {"tied": DATA["y"].round()}, {}, "Tied outcomes"),
        ("quantile", {}, {"statistic": Quantile(0.99)}, "Few rows beyond the quantile"),
        ("rate", {"falls": WEIGHTS}, {}, "takes the events first"),
        ("rate", {"falls": 1 + DATA["event"]}, {}, "are 1 or 2 in every row"),
        ("coefficient", {}, {"covariates": "x0"}, "'x1', which is not among the covariates"),
        ("coefficient", {}, {"statistic": Coefficient("a * x1", "x1")}, "is an association"),
        ("rmst", {"time": TIME + 3, "entry": ENTRY + 3}, {}, "Nobody is at risk before time = 3"),
        ("rmst", {"entry": np.where(A, np.minimum(2, TIME - 1), 0)}, {}, "treated arm has only"),
        ("hazard_ratio", {}, {}, "give Survival(entry='entry')"),
    ],
)
def test_warnings(name, changes, options, words):
    assert words in warned(run(name, DATA.assign(**changes), **options))


@pytest.mark.parametrize("name", sorted(CASES.keys() - {"hazard_ratio"}))
def test_sound_studies_get_no_warning(name):
    assert not warned(run(name))


@pytest.mark.parametrize(
    ("name", "changes", "options", "words"),
    [
        ("hazard_ratio", {"event": EVENT & (A == 0)}, {}, "treated arm has no event"),
        ("hazard_ratio", {}, {"scale": "difference"}, "already a ratio"),
        ("rmst", {"entry": TIME + 1}, {}, "is after the time in 200 rows"),
        ("rmst", {"entry": TIME}, {}, "at the time of the event"),
        ("rmst", {"entry": ENTRY - 1}, {}, "The entry 'entry' is negative"),
        ("rmst", {"entry": DATA["entry"].mask(A == 1)}, {}, "'entry'"),
        ("rmst", {"entry": pd.to_timedelta(ENTRY, "D")}, {}, "only one is a duration"),
        ("rate", {"time": TIME * (FALLS < 3)}, {}, "zero despite an event"),
        ("rate", {"falls": -FALLS}, {}, "are negative"),
        ("rate", {"falls": FALLS * A, "time": TIME * A}, {}, "zero throughout the control arm"),
        ("rate", {}, {"scale": "odds_ratio"}, "an odds ratio needs a risk"),
        ("quantile", {}, {"statistic": "median"}, "statistic must be a jaxsens.Quantile"),
        ("coefficient", {}, {"statistic": Coefficient("a * x1", "a:x2")}, "'a', 'x1', 'a:x1'"),
        ("coefficient", {}, {"statistic": Coefficient("x1", "x1")}, "must have the treatment"),
        ("coefficient", {"x1": 1.0}, {}, "cannot be estimated"),
        ("own", {}, {"statistic": Statistic(lambda w, a, y: w * y)}, "must return one float"),
        ("own", {}, {"statistic": Statistic(lambda w, a, y: np.sum(np.asarray(w)))}, "jax.numpy"),
        ("own", {}, {"statistic": Statistic(lambda w, a, y: jnp.log(-w @ a))}, "is not finite"),
        ("own", {}, {"statistic": Statistic(lambda w, a, y: y[w.argmax()])}, "gradient of zero"),
        ("own", {}, {"statistic": Statistic(spread_gap, columns="x9")}, "no column 'x9'"),
        ("dose", {}, {"control": None}, "needs treated= and control="),
        ("dose", {"dose": A}, {}, "takes 2 values"),
        ("dose", {"dose": X[:, 0] - X[:, 1]}, {}, "covariates determine the dose"),
        ("dose", {}, {"covariates": "x0 + dose"}, "is among the covariates"),
        *(("cap", {}, {"max_weight": bad}, "above 1") for bad in (0.99, "1%", "ten", True, np.nan)),
    ],
)
def test_errors(name, changes, options, words):
    with pytest.raises(InputError, match=words):
        run(name, DATA.assign(**changes), **options)


@pytest.mark.parametrize(
    ("name", "ask", "words"),
    [
        ("hazard_ratio", lambda r: r.arm_means(), "no value for each arm"),
        ("hazard_ratio", lambda r: r.curves(1), "cannot go with measure='hazard_ratio'"),
        ("rmst", lambda r: r.plot_curves(1), "cannot go with entry="),
        ("quantile", lambda r: r.influence(1), "moves in jumps"),
        ("dose", lambda r: r.benchmark(), "ratio of densities"),
        ("dose", lambda r: r.diagnostics.propensity, "no propensity"),
        ("dose", lambda r: r.dose_response(1, [np.nan]), "finite doses"),
        ("rate", lambda r: r.dose_response(1), "needs an analysis with treatment=jaxsens.Dose"),
    ],
)
def test_questions_without_an_answer(name, ask, words):
    with pytest.raises(InputError, match=words):
        ask(run(name))


def test_a_ratio_is_a_risk_ratio():
    both = [
        analyze(DATA, outcome="old", scale=scale, n_boot=3) for scale in ("ratio", "risk_ratio")
    ]
    assert_allclose(*map(everything_of, both), rtol=0)
    assert "E-value" in said(both[0])
    assert "E-value" not in said(run("hazard_ratio"))
    weights = plain.limits(X, A, np.ones(N), 1.8)
    each = [
        oracle.between(FALLS / TIME, *(w * TIME * rows for w in weights)) for rows in (A, 1 - A)
    ]
    assert_allclose(bounds_of(run("rate", scale="ratio"))[:, 1], np.divide(each[0], each[1][::-1]))


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("hazard_ratio", "--outcome time --event event --measure hazard_ratio"),
        ("rmst", "--outcome time --event event --horizon 9 --entry entry"),
        ("rate", "--outcome falls --person-time time"),
        ("quantile", "--outcome tied --quantile 0.3"),
        ("coefficient", "--outcome y --structural-model a*x1 --coefficient a:x1"),
        ("cap", "--outcome y --max-weight 3"),
        ("percentile_cap", "--outcome y --max-weight 90%"),
        ("dose", "--outcome y --dose dose --degree 2 --treated 1 --control -0.5"),
    ],
)
def test_the_flags(name, flags, tmp_path):
    DATA.to_csv(file := tmp_path / "table.csv")
    flags += " --treatment a" * (name != "dose")
    flags += (
        f" --covariates x0+x1+x2+x3 --lambdas 1,1.8 --n-boot 0 --save {tmp_path / 'saved.json'}"
    )
    assert not app(["analyze", str(file), *flags.split()], standalone_mode=False)
    assert_allclose(bounds_of(jaxsens.load(tmp_path / "saved.json")), bounds_of(run(name)))
