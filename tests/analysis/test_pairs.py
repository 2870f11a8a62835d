"""Each pair of options works or is refused by name, as docs/options.md says."""

import functools
import itertools
import re

import jax
import numpy as np
import pytest
from scipy import sparse
from sensitivity_models import Tilted
from studies import (
    PERIODS,
    ROOT,
    N,
    analyze,
    counts,
    table,
    with_arms,
    with_dropouts,
    with_periods,
    with_times,
)

import jaxsens

ROW = np.arange(N)
DATA = with_arms(with_times(table(k=1 + ROW % 3, site=ROW // 2, e=0.15 + ROW % 7 / 10)))
DATA = DATA.assign(y=np.exp(DATA["y"] / 2), r0=counts(2)[0], r1=counts(2)[1])
DATA = with_periods(with_dropouts(DATA))
OPTIONS = {
    "saipw": {"estimator": "saipw"},
    "ipw": {"estimator": "ipw"},
    "quantile_balancing": {"estimator": "quantile_balancing"},
    "dvds": {"estimator": "dvds"},
    "guarded": {"interval": "guarded"},
    "analytic": {"interval": "analytic"},
    "Replicates": {"resamples": jaxsens.Replicates("r[01]", "bootstrap")},
    "resamples": {"resamples": counts(2)},
    "poisson": {"resampling": "poisson"},
    "ato": {"estimand": "ato"},
    "trim": {"trim": 0.3},
    "Survival": {"outcome": jaxsens.Survival("time", "event", horizon=6)},
    "three": {"treatment": "arm", "treated": "t", "control": "c"},
    "frequency": {"frequency": "k"},
    "cluster": {"cluster": "site"},
    "scores": {"scores": "e"},
    "lipschitz": {"lipschitz": jaxsens.Lipschitz(0.5)},
    "subset": {"subset": "x3 < 1"},
    "weights": {"weights": "k"},
    "risk_ratio": {"scale": "risk_ratio"},
    "calibrated": {"propensity": "calibrated"},
    "ridge": {"propensity": "ridge"},
    "sparse_covariates": {"sparse_covariates": sparse.csr_array(ROW[:, None] % 7 == [0, 1])},
    "Marginal": {"model": jaxsens.Marginal("e")},
    "your": {"model": Tilted()},
    "dropout": {"dropout": jaxsens.Dropout()},
    "Dropout": {"dropout": jaxsens.Dropout(Lambda=1.5)},
    "Periods": {"covariates": None, "treatment": jaxsens.Periods(PERIODS)},
    "repeats": {"repeats": 2, "estimator": "dvds"},
    "hazard_ratio": {"outcome": jaxsens.Survival("time", "event", measure="hazard_ratio")},
    "entry": {"outcome": jaxsens.Survival("time", "event", horizon=6, entry="time // 4")},
    "Rate": {"outcome": jaxsens.Rate("event", "time")},
    "Quantile": {"statistic": jaxsens.Quantile(0.5)},
    "Coefficient": {"statistic": jaxsens.Coefficient("a * x0", "a:x0")},
    "Statistic": {"statistic": jaxsens.Statistic(lambda w, a, y: (w * a) @ y**2 / (w @ a))},
    "Dose": {"treated": 1, "control": 0, "treatment": jaxsens.Dose("x0 / 4 + 9 * e")},
    "max_weight": {"max_weight": 1.9},
    "Sustained": {"treatment": jaxsens.Sustained("a", person="id", period="month", horizon=2)},
}
MESH = jax.make_mesh((2,), ("rows",))
UNSHARDED = "quantile_balancing dvds guarded Replicates resamples Survival three frequency"
UNSHARDED += " cluster lipschitz calibrated ridge your dropout Periods"
UNSHARDED += " hazard_ratio entry Rate Quantile Coefficient Statistic Dose Sustained"
PAIRS = [
    pair
    for pair in itertools.combinations(OPTIONS, 2)
    if not OPTIONS[pair[0]].keys() & OPTIONS[pair[1]].keys()
]


@functools.cache
def refused():
    """The pairs that the page refuses, each in both orders. It has the options in our order."""
    text = (ROOT / "docs" / "options.md").read_text("utf-8")
    labels = re.search(r"checked against each other are (.*)\.", text)[1].split(", ")
    names = dict(zip(labels, OPTIONS, strict=True))
    assert all(name in label for label, name in names.items())
    rows = text.split("## Pairs that are refused")[1].split("\n\n")[1].splitlines()[2:]
    cells = (row.removeprefix("| ").split(" | ")[:2] for row in rows)
    pairs = [
        (names[one], names[other])
        for first, second in cells
        for one, other in itertools.product(first.split(", "), second.split(", "))
    ]
    return [*pairs, *(pair[::-1] for pair in pairs)]


def analysis(*names):
    options = {key: value for name in names for key, value in OPTIONS[name].items()}
    if not {"analytic", "Replicates", "resamples"} & set(names):
        options["n_boot"] = (
            0 if options.get("estimator") == "dvds" and "guarded" not in names else 2
        )
    if {"dvds", "poisson"} == set(names):
        options |= {"n_boot": 2, "interval": "percentile"}
    if {"three", "Coefficient"} == set(names):
        options["statistic"] = jaxsens.Coefficient("arm * x0", "arm:x0")
    if "Sustained" in names:
        long = DATA.loc[ROW.repeat(2)].assign(id=ROW.repeat(2), month=np.tile([1, 2], N))
        long["a"] = long["a"].where(long["month"] == 1, long["a2"])
        long["y"] = long["event"] & (long["month"] == 2)
        kept = np.flatnonzero((long["month"] == 1) | long["left"].notna())
        for name in {"resamples", "sparse_covariates"} & set(names):
            own = long["id"].to_numpy()[kept]
            options[name] = options[name][:, own] if name == "resamples" else options[name][own]
        return analyze(long.iloc[kept], lambdas=[1, 1.7], **options)
    if "dropout" in options:
        options.setdefault("outcome", "left")
    return analyze(DATA, lambdas=[1, 1.7], **options)


@functools.cache
def run(*names):
    return analysis(*names).to_frame()


@pytest.mark.parametrize("name", OPTIONS)
def test_each_option_is_reported_and_saved_with_its_tables(name, tmp_path):
    result = analysis(name)
    result.report(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text("utf-8")
    assert (">p-value</th>" in page) == (name != "Statistic")  # That one has no null.
    assert ("SMD is the standardised" in page) == (name != "Dose")
    result.save(tmp_path / "result.json")
    loaded = jaxsens.load(tmp_path / "result.json")
    assert loaded.summary() == result.summary()
    assert loaded.table("latex") == result.table("latex")
    assert name == "Dose" or loaded.baseline_table("latex") == result.baseline_table("latex")


def test_the_page_has_each_refusal_once():
    assert len(set(refused())) == len(refused()) == 2 * len(set(refused()) & set(PAIRS))


@pytest.mark.parametrize(("first", "second"), PAIRS)
def test_pair(first, second):
    if (first, second) in refused():
        with pytest.raises(jaxsens.InputError, match="cannot go with") as refusal:
            run(first, second)
        assert all(
            name in str(refusal.value) or key in str(refusal.value)
            for name in (first, second)
            for key in list(OPTIONS[name])[-1:]
        )
        return
    both = run(first, second)
    assert np.isfinite(both.to_numpy()).all()
    # Neither is ignored. The analytic interval is the default of dvds.
    same = {("dvds", "analytic"): "dvds", ("analytic", "repeats"): "repeats"}.get((first, second))
    if (first, second) == ("risk_ratio", "hazard_ratio"):  # It is a ratio already.
        same = second
    if (first, second) == ("scores", "sparse_covariates"):  # Like any, they are only balanced.
        same, result = "scores", analyze(DATA, **OPTIONS[first], **OPTIONS[second])
        assert "sparse[1]" in result.diagnostics.balance.index
    if (first, second) == ("ipw", "lipschitz"):
        # With positive outcomes the worst shift is constant, so the limit needs both signs.
        same, signed = "ipw", {"outcome": "y - 1.5", "lambdas": 1.7, "n_boot": 0, **OPTIONS["ipw"]}
        smooth, free = (analyze(DATA, **signed, **more) for more in (OPTIONS["lipschitz"], {}))
        assert smooth.to_frame()["upper"][0] < free.to_frame()["upper"][0] - 0.01
    for alone in {first, second} - {same}:
        assert not np.allclose(both, run(alone), rtol=1e-9, atol=0)


@pytest.mark.parametrize(
    "options",
    [
        {"folds": 3},
        {"learners": "boosting"},
        {"learners": "boosting", "estimator": "dvds", "scores": "e"},
        {"interval": "replicate"},
        {"resampling": "poisson", "strata": "k"},
        {"mesh": MESH, "interval": "analytic"},
        *(
            {"mesh": MESH, "partitioned": True} | more
            for more in (
                *(OPTIONS[name] for name in UNSHARDED.split()),
                {"strata": "k"},
                {"resampling": "multinomial"},
                {"propensity": jaxsens.core.RidgeLogistic(1)},
            )
        ),
        {"estimator": "quantile_balancing", "folds": 3, "frequency": "k"},
        {"scale": "odds_ratio", **OPTIONS["Survival"]},
        {"propensity": "probit", **OPTIONS["three"]},
        {"propensity": "probit", **OPTIONS["Periods"]},
        {"estimand": "att", **OPTIONS["Periods"]},
        {"treatment": jaxsens.Periods(PERIODS)},
        {"treatment": None, **OPTIONS["dropout"]},
        OPTIONS["dropout"] | OPTIONS["Survival"] | OPTIONS["three"],
    ],
)
def test_other_refusals(options):
    with pytest.raises(jaxsens.InputError, match="cannot go with"):
        analyze(DATA, **options)
