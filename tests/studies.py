"""Data for the tests. The made-up studies share one shape, and so their compiled programs."""

import collections
import contextlib
import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest

import jaxsens
from jaxsens._analysis.options.arguments import Options
from jaxsens._runtime.engine import Engine
from jaxsens._runtime.programs import compiler
from jaxsens._tables.reading import read_sample
from jaxsens._tables.table import Table

ROOT = Path(__file__).parents[1]
N, P = 200, 4
LAMBDAS = np.array([1.0, 1.6, 3.0, 20.0])
ESTIMANDS = ["ate", "att", "atc", "mean", "nonrespondent_mean"]
COLUMNS = [f"x{j}" for j in range(P)]
WEIGHTS = np.random.default_rng(5).lognormal(sigma=0.5, size=N)
PERIODS = {"a": ["x0", "x1"], "a2": ["x0", "x1", "x2", "a"], "a3": [*COLUMNS, "a2"]}

FISH = {
    "treatment": "fish_level",
    "treated": "high",
    "outcome": "log2(mercury)",
    "covariates": "gender + age + income + income_missing + C(race) + education + smoking_ever"
    " + smoking_now",
}
NHEFS = {
    "outcome": "wt82_71",
    "covariates": "sex + race + age + I(age**2) + C(education) + smokeintensity"
    " + I(smokeintensity**2) + smokeyrs + I(smokeyrs**2) + C(exercise) + C(active) + wt71"
    " + I(wt71**2)",
}


def short_slices(self, extra=0, **options):
    """Most tests have a few resamples, and would spend their time on a slice's empty lanes."""
    allowed = usual_slices(self, extra, **options)
    return allowed._replace(
        size=min(allowed.size, 16 if self.resampling.n_boot > 2 or self.rows.places < 4000 else 2)
    )


usual_slices, Engine._allowed = Engine._allowed, short_slices


def reference(name):
    return pd.read_csv(ROOT / "tests" / "reference" / f"{name}.csv")


def arrays(kind="plain", seed=0, n=N, p=P):
    """Return x, a and y. Each kind is awkward in its own way."""
    rng = np.random.default_rng(10 + seed)
    x = rng.normal(size=(n, p))
    slope = 2.5 if kind == "poor_overlap" else 0.6
    a = (rng.random(n) < 1 / (1 + np.exp(0.3 - slope * x[:, 0] + 0.3 * x[:, 1]))).astype(float)
    if kind == "rare_levels":  # Resamples often lose these levels, from one arm or from both.
        treated, control = np.flatnonzero(a == 1), np.flatnonzero(a == 0)
        x[:, -1] = np.isin(np.arange(n), [treated[0], *control[:2]])
        x[:, 1] = np.isin(np.arange(n), [*treated[1:3], *control[2:5]])
    y = 0.8 * x[:, 0] + 0.5 * x[:, -1] + a + rng.normal(size=n)
    if kind == "ties":
        y = np.round(y)
    if kind == "binary":
        y = (y > 0.7).astype(float)
    return x, a, y


def table(kind="plain", seed=0, **columns):
    x, a, y = arrays(kind, seed)
    return pd.DataFrame(x, columns=COLUMNS).assign(a=a, y=y).assign(**columns)


def with_times(data):
    """Add a time with ties, and an event. About a third of the rows are censored."""
    rng = np.random.default_rng(3)
    time, end = rng.exponential(8 * np.exp(data["y"] / 4)), rng.uniform(2, 30, len(data))
    return data.assign(time=np.ceil(np.minimum(time, end)), event=time <= end)


def with_arms(data, count=3):
    """Add `arm`: "c" for some controls, "t" for the treated, and "u" and "v" for the other rows."""
    rng = np.random.default_rng(4)
    further = np.digitize(data["x1"] + 2 * rng.normal(size=len(data)), [0.9, 2][: count - 2])
    names = np.array(["", "u", "v"])[further]
    return data.assign(arm=np.where(further, names, np.where(data["a"] == 1, "t", "c")))


def with_dropouts(data):
    """Add `left`: the outcome, but null for the third or so who dropped out."""
    leaves = np.random.default_rng(8).logistic(size=len(data)) < 0.8 * data["x1"] - data["a"] - 0.7
    return data.assign(left=data["y"].mask(leaves))


def with_periods(data):
    """Add the treatments `a2` and `a3`, which tend to repeat the last. See `PERIODS`."""
    noise = np.random.default_rng(9).logistic(size=(2, len(data)))
    second = 1.0 * (noise[0] < 2 * data["a"] - 1 + 0.5 * data["x2"])
    return data.assign(a2=second, a3=1.0 * (noise[1] < 2 * second - 1 - 0.5 * data["x3"]))


def counts(resamples, n=N, seed=1):
    return np.random.default_rng(seed).multinomial(n, np.full(n, 1 / n), resamples)


def analyze(data, **options):
    """`jaxsens.analyze` on a made-up table. For the two means, the controls do not respond."""
    defaults = {"treatment": "a", "outcome": "y", "covariates": COLUMNS, "lambdas": LAMBDAS}
    if options.get("estimand") in ESTIMANDS[3:]:
        data, defaults["treatment"] = data.assign(y=data["y"].where(data["a"] == 1)), None
    if "resamples" not in options and options.get("interval") != "analytic":
        defaults["n_boot"] = 0
    return jaxsens.analyze(data, **defaults | options)


def sample_of(data, **roles):
    """What `analyze` would make of a table, with nothing fitted."""
    roles = {"treatment": "a", "outcome": "y", "covariates": COLUMNS} | roles
    return read_sample(data if isinstance(data, Table) else Table(data), Options(**roles), {})


def said(result):
    """The summary, on one line."""
    return " ".join(result.summary().split())


def warned(result):
    return " ".join(result.diagnostics.warnings)


def errors_of(result):
    """`(2, lambdas)`: the standard errors behind the interval."""
    return result._source.table[["se_lower", "se_upper"]].to_numpy().T[:, : len(result.to_frame())]


def limits_of(result):
    return result.to_frame()[["ci_lower", "ci_upper"]].to_numpy().T


def everything_of(result):
    """The bounds, and then the draws."""
    return np.array([bounds_of(result), *draws_of(result)])


def bounds_of(result):
    return result.to_frame()[["lower", "upper"]].to_numpy().T


def draws_of(result):
    """`(resamples, 2, lambdas)`, as the oracle gives them."""
    return np.stack([result.draws.lower, result.draws.upper], axis=1)


def share_of_allowed_error(draws, exact, y):
    """The largest error of any draw, as a share of what docs/performance.md allows.

    That is 1e-5 outcome deviations, and a thousandth of the draws' own, given four or more.
    """
    allowed = 1e-5 * np.nanstd(y)
    if len(exact) >= 4:
        allowed = np.minimum(allowed, 1e-3 * np.std(exact, axis=0))
    return np.max(np.abs(np.subtract(draws, exact)) / allowed)


def assert_accurate(draws, exact, y):
    assert np.shape(draws) == np.shape(exact)
    assert share_of_allowed_error(draws, exact, y) < 1


def assert_slope(function, point, step=1e-6, rtol=2e-5):
    """Reverse mode equals a central difference, along a random direction."""
    direction = np.random.default_rng(0).random(np.shape(point)) * (np.asarray(point) != 0)
    found = np.sum(np.asarray(jax.grad(function)(jax.numpy.asarray(point, float))) * direction)
    moved = [float(function(point + sign * step * direction)) for sign in (1, -1)]
    assert abs(found) > 1e-6
    assert found == pytest.approx((moved[0] - moved[1]) / (2 * step), rel=rtol)


@contextlib.contextmanager
def compilations():
    """Yield a list of the names of all that XLA compiles meanwhile, for whatever caller."""
    names = []

    def listen(event, _, **details):
        if event.endswith("backend_compile_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


@contextlib.contextmanager
def forgetting_programs():
    """Hold no programs in memory for a while, like a new process."""
    held, compiler._programs = compiler._programs, collections.OrderedDict()
    try:
        yield
    finally:
        compiler._programs = held


def python(*args, timeout=200, env=None, **options):
    """Run Python in a process of its own."""
    environment = os.environ | {"PYTHONPATH": f"{ROOT}{os.pathsep}{ROOT / 'tests'}"} | (env or {})
    return subprocess.run(
        [sys.executable, *map(str, args)],
        env=environment,
        capture_output=True,
        text=True,
        timeout=timeout,
        check=False,
        **options,
    )
