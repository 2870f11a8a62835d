"""`analyze_outcomes`, against an analysis of each outcome alone."""

import pickle

import numpy as np
import oracle
import pytest
import studies
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from studies import COLUMNS, LAMBDAS, analyze, everything_of, table

import jaxsens
from jaxsens import Dropout, InputError, Survival

TABLE = studies.with_dropouts(studies.with_times(table())).assign(
    w=studies.WEIGHTS,
    family=lambda d: d.index // 3,
    high=lambda d: d["y"] > 1,
    most=lambda d: d["y"] > -1,
    cost=lambda d: 1000 * np.exp(d["y"] / 2),
    noise=np.random.default_rng(1).normal(size=studies.N),
    tilted=lambda d: d["noise"][::-1].to_numpy() + 0.9 * d["a"],
)
TIMES = {
    "rmst": Survival("time", "event", horizon=9),
    "risk": Survival("time", "event", horizon=5, measure="risk"),
}


def several(outcomes, data=TABLE, **options):
    usual = {"treatment": "a", "covariates": COLUMNS, "lambdas": LAMBDAS, "n_boot": 12}
    return jaxsens.analyze_outcomes(data, outcomes=outcomes, **usual | options)


def named(*names):
    return dict(zip(names, names, strict=True))


CASES = {
    "plain": (named("y", "high", "cost", "most") | TIMES, {}),
    "survey": (named("high", "y"), {"weights": "w", "cluster": "family", "estimand": "att"}),
    "ratio": (named("high", "cost", "most"), {"scale": "risk_ratio"}),
    "cox": (TIMES, {"dropout": Dropout("x0 + x1", Lambda=1.5)}),
    "dropout": (named("left", "left > 1"), {"dropout": Dropout("x1")}),
    "saipw": (named("y", "high"), {"estimator": "saipw"}),
    "guarded": (named("y", "high"), {"interval": "guarded"}),
    "ridge": (named("y", "high"), {"propensity": "ridge"}),
    "power": (named("high", "y"), {"model": jaxsens.Marginal("x0 > 0")}),
    "balancing": (named("y", "cost"), {"estimator": "quantile_balancing"}),
    "analytic": (named("y", "high"), {"interval": "analytic", "n_boot": None}),
    "apart": (named("y", "left", "high"), {"missing": "drop"}),
}


@pytest.mark.parametrize(("outcomes", "options"), CASES.values(), ids=CASES)
def test_each_result_is_that_of_the_outcome_alone(outcomes, options):
    many = several(outcomes, **options)
    assert list(many) == list(outcomes)
    for name, outcome in outcomes.items():
        alone = analyze(TABLE, outcome=outcome, **{"n_boot": 12} | options)
        size = np.abs(alone.to_frame()["upper"]).max()
        assert_allclose(everything_of(many[name]), everything_of(alone), atol=1e-6 * size)
        assert_allclose(many[name].to_frame(), alone.to_frame(), atol=1e-6 * size)
        assert many[name].diagnostics.warnings == alone.diagnostics.warnings


@pytest.mark.accuracy
def test_draws_in_float32_equal_an_independent_refit():
    (x, a, y), resamples = studies.arrays(n=1500), studies.counts(6, 1500)
    columns = dict(zip(COLUMNS, x.T, strict=True)) | {"a": a, "y": y, "rare": 1.0 * (y > 3)}
    columns |= {"usual": 1.0 * (y > -2), "square": y**2}
    many = several(list(columns)[-4:], columns, resamples=resamples, n_boot=None)
    for name, result in many.items():
        given, options = (x, a, columns[name], LAMBDAS), {"greatest": oracle.greatest_by_sorting}
        expected = np.array([oracle.bounds(*given, counts=row, **options) for row in resamples])
        studies.assert_accurate(studies.draws_of(result), expected, columns[name])


def test_later_questions_of_one_result():
    many = several({"high": "high"} | TIMES)
    for name, outcome in {"high": "high", "risk": TIMES["risk"]}.items():
        found, alone = many[name], analyze(TABLE, outcome=outcome, n_boot=12)
        points = [(r.tipping_point().estimate, r.tipping_point().ci) for r in (found, alone)]
        assert_allclose(*points, rtol=1e-4)
        assert_allclose(found.worst_case_weights(2), alone.worst_case_weights(2), atol=1e-9)
        assert found.summary() == alone.summary()
    assert_allclose(found.curves(2).iloc[:, 1:], alone.curves(2).iloc[:, 1:], atol=1e-7)


def margins(results, alpha):
    """By the formula: `(outcome, end, Λ)`."""
    outwards = np.array([studies.draws_of(r) - studies.bounds_of(r) for r in results])
    outwards *= [[-1], [1]]
    spread = outwards.std(axis=1, ddof=1)
    return spread * np.quantile((outwards / spread[:, None]).max(axis=(0, 2)), 1 - alpha, axis=0)


def test_simultaneous_intervals_follow_the_formula_and_leave_out_the_controls():
    many = several(["y", "cost", "noise"], negative_controls=["tilted"], n_boot=80, alpha=0.1)
    found = many.simultaneous()
    assert list(found["outcome"].unique()) == ["y", "cost", "noise"]
    expected = margins([many[name] for name in ("y", "cost", "noise")], 0.1)
    assert_allclose(found["lower"] - found["ci_lower"], expected[:, 0].ravel(), rtol=1e-9)
    assert_allclose(found["ci_upper"] - found["upper"], expected[:, 1].ravel(), rtol=1e-9)


def test_an_arm_with_no_events_is_not_taken_to_have_no_risk():
    data = TABLE.assign(rare=(TABLE["a"] == 0) & (TABLE.index % 40 == 0))
    row = several(["y", "rare"], data, lambdas=1, n_boot=80).simultaneous().iloc[1]
    assert row["upper"] < 0 < row["ci_upper"]


def test_an_outcome_that_nobody_has_gets_no_simultaneous_interval():
    found = several(["y", "none"], TABLE.assign(none=0), lambdas=1, n_boot=80).simultaneous()
    assert list(found["ci_upper"].isna()) == [False, True]


def test_the_floor_is_where_the_controls_intervals_reach_no_effect():
    controls = ["noise", "tilted"]
    floor = several(["y"], negative_controls=controls, n_boot=80).confounding_floor()
    limits = several(controls, lambdas=[floor], n_boot=80).simultaneous()
    assert floor > 1.2
    assert limits["ci_lower"].max() == pytest.approx(0, abs=1e-4)
    assert several(["y"], negative_controls=["noise"], n_boot=80).confounding_floor() == 1


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"missing": "drop", "negative_controls": ["left"]}, "lack different rows"),
        ({"interval": "guarded"}, "interval='percentile'"),
        ({"n_boot": 0}, "need resamples"),
    ],
)
def test_joint_answers_say_why_they_are_refused(options, reason):
    many = several(["y", "high"], **{"negative_controls": ["noise"]} | options)
    for question in (many.simultaneous, many.confounding_floor):
        with pytest.raises(InputError, match=reason):
            question()
    assert reason in " ".join(many.summary().split())


@pytest.mark.parametrize(
    ("outcomes", "options", "message"),
    [
        (["y", "absent"], {}, "For the outcome 'absent'"),
        (["y", "left"], {}, "For the outcome 'left'"),
        (["y", "y"], {}, "twice"),
        ([], {}, "outcomes"),
        (["y"], {"outcome": "y"}, "in place of outcome="),
        (["y", "high"], {"scale": "risk_ratio"}, "For the outcome 'y'"),
        (["y"], {"partitioned": True}, "partitioned"),
        (["y"], {"nboot": 3}, "n_boot"),
    ],
)
def test_bad_input(outcomes, options, message):
    with pytest.raises(InputError, match=message):
        several(outcomes, **options)


def test_saving_and_pickling_keep_the_joint_answers(tmp_path):
    many = several({"y": "y", "high": "high"} | TIMES, negative_controls=["tilted"], n_boot=40)
    many.save(tmp_path / "many.json")
    for again in (jaxsens.load(tmp_path / "many.json"), pickle.loads(pickle.dumps(many))):
        assert_frame_equal(again.simultaneous(), many.simultaneous())
        assert again.confounding_floor() == many.confounding_floor()
        assert again.summary() == many.summary()
        assert_frame_equal(again["high"].diagnostics.balance, many["high"].diagnostics.balance)


def test_two_hundred_outcomes_stay_readable(tmp_path):
    rng = np.random.default_rng(0)
    names = (f"{'a code' if k % 2 else 'risk of'} {k}" for k in range(200))
    columns = {name: TABLE["y"] + 3 * rng.normal(size=len(TABLE)) > 1 for name in names}
    many = several(list(columns), TABLE.to_dict("series") | columns, negative_controls=["tilted"])
    lines = many.summary().splitlines()
    assert len(lines) < 80
    assert " ".join(lines).count("The average treatment") == 1
    assert max(map(len, lines)) <= 100
    many.report(tmp_path / "many.html")
    page = (tmp_path / "many.html").read_text("utf-8")
    assert all(f"{name}<" in page for name in columns)
    assert len(page) < 2e6
