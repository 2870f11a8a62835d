"""A new estimator, interval or step of selection. These follow docs/development.md."""

import dataclasses
import inspect
import re
import statistics
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from studies import (
    COLUMNS,
    LAMBDAS,
    ROOT,
    analyze,
    bounds_of,
    said,
    table,
    with_dropouts,
    with_times,
)

import jaxsens
from jaxsens import _features
from jaxsens._analysis.analyze import analyze_with
from jaxsens._analysis.options.arguments import Options
from jaxsens._analysis.run.roots import root
from jaxsens.core import Interval
from jaxsens.core._parts import ESTIMATORS, INTERVALS, SIDES, Estimator, IntervalMethod


class BySign(NamedTuple):
    """Stabilised weights, with Λ for the rows on one side of the arm's plain mean."""

    lambdas: jnp.ndarray

    def limits(self, arms):
        def mean(strength, side):
            return arms.mean(lambda rows: jnp.where(side * rows.value > 0, strength, 1 / strength))

        return jnp.array([[mean(strength, side) for side in SIDES] for strength in self.lambdas])


def normal_limits(bounds, draws, alpha):
    z = statistics.NormalDist().inv_cdf(1 - alpha / 2)
    return Interval(
        bounds.lower - z * np.nanstd(draws.lower, axis=0),
        bounds.upper + z * np.nanstd(draws.upper, axis=0),
    )


def test_a_new_estimator(monkeypatch):
    monkeypatch.setitem(ESTIMATORS, "by_sign", Estimator("weighting by sign", BySign))
    data = table()
    result = analyze(data, estimator="by_sign", n_boot=50)
    (lower, upper), (least, greatest) = bounds_of(result), bounds_of(analyze(data))
    assert lower[0] == pytest.approx(least[0])
    assert (least[1:] < lower[1:]).all()
    assert (upper[1:] < greatest[1:]).all()
    assert "weighting by sign (by_sign)" in " ".join(result.summary().split())
    assert result.worst_case_weights(3)["upper"] @ ((2 * data["a"] - 1) * data["y"]) == (
        pytest.approx(upper[2])
    )


def test_a_new_interval(monkeypatch):
    monkeypatch.setitem(INTERVALS, "normal", IntervalMethod("normal limits", normal_limits))
    result = analyze(table(), interval="normal", n_boot=100)
    frame = result.to_frame()
    assert_allclose(frame["lower"] - frame["ci_lower"], 1.959964 * result.draws.lower.std(axis=0))
    assert "intervals are normal limits over 100" in " ".join(result.summary().split())
    again = analyze(table(), interval="normal", n_boot=100, lambdas=result.tipping_point().ci)
    assert again.to_frame()["ci_lower"][0] == pytest.approx(0, abs=1e-4)


def test_the_options_value_has_the_defaults_of_analyze():
    parameters = inspect.signature(jaxsens.analyze).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.kind is p.KEYWORD_ONLY}
    internal = dict.fromkeys(["lambdas", "shift", "group", "imputation"])
    internal |= {"arms": 2, "unused": (), "beside": ()}
    assert dataclasses.asdict(Options()) == defaults | internal


@pytest.mark.parametrize(
    ("function", "expected", "calls"),
    [
        (lambda t: 2 - np.exp(t), np.log(2), 14),
        (lambda t: 1e300 if t < 0.3 else -1e300, 0.3, 80),
        (lambda t: (1 - t) ** 9, 1, 200),
        (lambda t: max(1.5 - t, 0), 1.5, 80),
    ],
)
def test_the_root_finder(function, expected, calls):
    seen = []
    found = root(lambda t: seen.append(t) or function(t), 0, 4, 1e-11)
    assert found == pytest.approx(expected, abs=3e-11)
    assert len(seen) <= calls


def test_the_manuals_step_of_selection(monkeypatch, tmp_path):
    """It is dropout by another name, so the two must agree."""
    page, names = (ROOT / "docs/development.md").read_text("utf-8"), {}
    exec(re.search(r"```python\n(.*?)```", page, re.DOTALL)[1], names)
    data = with_times(with_dropouts(table()))
    data = data.assign(found=data["left"].notna(), junk=data["left"].fillna(-9))
    expected = analyze(data, outcome="left", dropout=jaxsens.Dropout(), n_boot=48)
    known = (*_features.features(), names["FEATURE"])
    monkeypatch.setattr(_features, "features", lambda: known)

    @dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
    class WithLinked(Options):
        linked: str = "found"

    def linked(outcome="junk", **more):
        study = {"treatment": "a", "covariates": COLUMNS, "lambdas": LAMBDAS, "n_boot": 48}
        return analyze_with(data, WithLinked(outcome=outcome, **study, **more))

    found = linked(labels={"found": "Linked"})
    assert_allclose(found.to_frame(), expected.to_frame(), atol=1e-12)
    found.save(tmp_path / "linked.json")
    sentence = f"stand for {data['left'].isna().sum()} rows where Linked is 0"
    assert sentence in said(jaxsens.load(tmp_path / "linked.json"))
    with pytest.raises(jaxsens.InputError, match="linked cannot go with dropout"):
        linked("left", dropout=jaxsens.Dropout())
    with pytest.raises(jaxsens.InputError, match="linked cannot go with censoring"):
        linked(jaxsens.Survival("time", "event", horizon=9))
