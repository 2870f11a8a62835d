"""Resamples in float32 stay within the stated error of an exact refit, or use float64."""

import numpy as np
import oracle
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import (
    COLUMNS,
    LAMBDAS,
    analyze,
    arrays,
    assert_accurate,
    draws_of,
    share_of_allowed_error,
    with_arms,
    with_times,
)

import jaxsens
from jaxsens._runtime.engine import Engine
from jaxsens.core import _parts as core

pytestmark = pytest.mark.accuracy


def frame(x, a, y):
    return pd.DataFrame(x, columns=[f"x{j}" for j in range(x.shape[1])]).assign(a=a, y=y)


@pytest.fixture
def routes(monkeypatch):
    """How many resamples went through each precision."""
    counts, in_slices = {True: 0, False: 0}, Engine._in_slices

    def counted(self, question, numbers, advance, *, float32):
        counts[float32] += len(numbers)
        return in_slices(self, question, numbers, advance, float32=float32)

    monkeypatch.setattr(Engine, "_in_slices", counted)
    return counts


def error_of(x, a, y, estimator, n_boot, lambdas=LAMBDAS):
    """The largest, against the oracle's refit, as a share of the error that is allowed."""
    data = frame(x, a, y)
    options = {"covariates": list(data)[:-2], "estimator": estimator, "lambdas": lambdas}
    found = draws_of(analyze(data, n_boot=n_boot, **options))
    options = {"estimator": estimator, "greatest": oracle.greatest_by_sorting}
    counts = (oracle.row_counts(0, number, len(y)) for number in range(n_boot))
    expected = [oracle.bounds(x, a, y - y.mean(), lambdas, counts=k, **options) for k in counts]
    return share_of_allowed_error(found, expected, y)


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize("estimator", ["sipw", "saipw"])
def test_a_hard_table(estimator, routes):
    """An offset, heavy tails, a skewed covariate, a rare level and poor overlap."""
    rng, n = np.random.default_rng(0), 60_000
    x = np.column_stack([rng.normal(size=n), rng.lognormal(0, 1.5, n), rng.random(n) < 1e-3])
    a = 1.0 * (rng.logistic(size=n) < 3 * x[:, 0] + 0.05 * x[:, 1] + 0.3 * x[:, 2] - 0.5)
    y = 1e6 + a + x[:, 0] + rng.standard_t(2, n)
    assert error_of(x, a, y, estimator, 12) < 1
    assert routes[True] == 12


def uneven_table(seed, sizes):
    """Of a random shape and overlap; often with a skewed covariate, or a small level."""
    rng = np.random.default_rng(seed)
    n, p = rng.choice(sizes), rng.integers(2, 14)
    x = rng.normal(size=(n, p))
    if rng.random() < 0.5:
        x[:, 0] = rng.lognormal(0, rng.uniform(0.3, 1), n)
    if rng.random() < 0.5:
        x[:, 1] = rng.random(n) < rng.choice([0.02, 0.05, 0.2])
    z, slopes = (x - x.mean(axis=0)) / x.std(axis=0), rng.normal(size=p)
    slopes *= rng.uniform(0.2, 1.5) / np.linalg.norm(slopes)
    a = 1.0 * (rng.logistic(size=n) < z @ slopes + rng.uniform(-1.5, 1.5))
    return x, a, a + z @ rng.normal(size=p) / np.sqrt(p) + rng.normal(size=n)


SMALL, MIDDLING = [520, 700, 850, 1000, 1100, 1500, 2000], [3000, 4000, 8000]


@pytest.mark.usefixtures("optimised")
@pytest.mark.parametrize(
    ("seed", "sizes"),
    [
        pytest.param(955, SMALL, id="the last steps are rounding"),
        pytest.param(1150, SMALL, id="a resample keeps one treated row of a level"),
        pytest.param(1662, SMALL, id="a level has no treated row"),
        pytest.param(53, SMALL, id="the error falls on a few rows"),
        pytest.param(31983, SMALL, id="the heavy rows are of one level"),
        pytest.param(10079, MIDDLING, id="the first steps miss the slowest direction"),
        pytest.param(11968, MIDDLING, id="three controls stand for a large level"),
        pytest.param(12691, MIDDLING, id="a resample loses the only treated row of a level"),
    ],
)
def test_a_refit_does_not_stop_short(seed, sizes):
    """Each table is among the hardest of some thousands."""
    assert error_of(*uneven_table(seed, sizes), "sipw", 250, [1, np.exp(3)]) < 1


def few_treated():
    """A regression on thirty rows, two of whose columns are alike, predicts for all."""
    (x, _, y), a = arrays(n=600), 1.0 * (np.arange(600) % 20 == 0)
    x[:, 0] = np.where(a, x[:, 1] + x[:, 0] / 30, x[:, 0])
    return x, a, y, "saipw", 16


def test_one_huge_outcome_goes_through_float64(routes):
    x, a, y = arrays(n=2000)
    y[0] = 1e5 * np.pi
    assert error_of(x, a, y, "sipw", 16, [1, 300, 1e4]) < 1
    assert routes[False] > 0


def test_what_float32_cannot_serve_goes_through_float64(routes, monkeypatch):
    assert error_of(*few_treated()) < 1
    assert routes[False] > 0
    # Without the checks it would be wrong.
    monkeypatch.setattr(core, "table_suits_float32", lambda *_: True)
    monkeypatch.setattr(core, "is_accurate", lambda _, means: means.status >= 0)
    assert not error_of(*few_treated()) < 1


def test_a_resample_that_loses_a_level_is_done_again_by_itself(routes):
    x, a, y = arrays(n=1500)
    absent = oracle.row_counts(0, 0, 1500) == 0  # from the first resample
    rare = [*np.flatnonzero(a * absent)[:6], *np.flatnonzero(1 - a)[:6]]
    x[:, 3] = np.isin(np.arange(1500), rare)
    assert error_of(x, a, y, "sipw", 16) < 1
    assert routes == {True: 16, False: 0}  # Its fit alone is repeated, with no float64 slice.


def test_a_ratio_to_an_arm_without_events_is_infinite():
    x, a, y = arrays(n=1500)
    events = np.flatnonzero(1 - a)[:2]
    y = np.where(a, y > 1, np.isin(np.arange(1500), events))
    found = analyze(frame(x, a, y), scale="risk_ratio", n_boot=32, lambdas=[1, 1.2]).draws.lower
    lacking = [not oracle.row_counts(0, number, 1500)[events].any() for number in range(32)]
    assert any(lacking)
    assert np.isinf(found[:, 0]).tolist() == lacking


@pytest.mark.parametrize("scale", [1e-40, 1e40])
def test_outcomes_beyond_the_range_of_float32(scale):
    x, a, y = arrays(n=1500)
    assert error_of(x, a, scale * y, "sipw", 4) < 1


DATA = with_arms(with_times(frame(*arrays(n=1500))))
DATA = DATA.assign(w=np.exp(DATA["x2"]), site=np.arange(1500) // 3, v=DATA["x3"].abs())


@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "cluster": "site", "estimand": "att"},
        {"propensity": "probit", "interval": "guarded"},
        {"propensity": "calibrated"},
        {"estimand": "ato", "estimator": "saipw"},
        {"model": jaxsens.Marginal("v")},
        {"outcome": jaxsens.Survival("time", "event", horizon=9)},
        {"treatment": "arm", "treated": "t", "control": "c"},
    ],
    ids="-".join,
)
def test_other_options_in_float32(options, routes, monkeypatch):
    given = {"covariates": COLUMNS, "lambdas": LAMBDAS[:3], "n_boot": 16} | options
    result = analyze(DATA, **given)
    assert routes == {True: 16, False: 0}
    monkeypatch.setattr(core, "table_suits_float32", lambda *_: False)
    assert_accurate(draws_of(result), draws_of(analyze(DATA, **given)), result._source.job.sample.y)


@pytest.mark.parametrize("estimator", ["sipw", "saipw"])
def test_a_bound_far_out_in_the_tail(estimator, routes):
    """Few rows decide it, and their sums in float32 are taken about a value near them."""
    x, a, y = arrays(n=1500)
    assert error_of(x, a, y, estimator, 16, [1, 300, 1e4]) < 1
    assert routes[True] == 16


def test_outcomes_that_are_not_read_do_not_shrink_the_deviation():
    x, a, y = arrays(n=1500)
    left = np.where(np.arange(1500) % 4, np.nan, y)
    result = analyze(frame(x, a, left), covariates=["x0"], dropout=jaxsens.Dropout(), n_boot=0)
    within = pd.Series(left).groupby(a).transform(lambda v: v - v.mean())
    assert_allclose(result._source.study.statistic.frame.deviation, within.std(ddof=0), rtol=1e-12)
