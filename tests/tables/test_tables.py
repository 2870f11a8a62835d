"""Messy tables: each gives the clean table's result, or an error that names the cause."""

import decimal
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose
from studies import COLUMNS, N, analyze, bounds_of, counts, draws_of, table

import jaxsens
from jaxsens import AnalysisWarning, InputError

SITES = np.resize(["north", "south", "west"], N)
FORMULA = "x0 + x1 + site"
CLEAN = table(site=SITES, x1=lambda d: np.round(40 * d["x1"]).clip(-120, 120))


def same(data, clean=None, **options):
    expected = analyze(CLEAN, **{"covariates": FORMULA} | (clean or {}))
    found = analyze(data, **{"covariates": FORMULA} | options)
    assert_allclose(bounds_of(found), bounds_of(expected), atol=1e-9)
    return found


@pytest.mark.parametrize(
    "dtype",
    ["bool", "int8", "float32", "boolean", "Int64", "object", "category", "str", "int64[pyarrow]"],
)
def test_a_binary_treatment_in_any_dtype(dtype):
    same(CLEAN.assign(a=CLEAN["a"].astype(int).astype(dtype)))


@pytest.mark.parametrize(("control", "treated"), [(2, 1), (1, 2), ("yes", "no"), ("1.5", "b")])
def test_other_treatments_need_their_treated_level(control, treated):
    data = CLEAN.assign(a=np.where(CLEAN["a"], treated, control))
    with pytest.raises(InputError, match=rf"treated=.*'{treated}' \({int(CLEAN['a'].sum())}\)"):
        analyze(data)
    for version in (data, data.astype({"a": "category"})):
        assert f"(a = {treated})" in " ".join(repr(same(version, treated=treated)).split())
    same(data, treated=str(treated))


@pytest.mark.parametrize(
    "convert",
    [
        lambda d: d.convert_dtypes(),
        lambda d: d.convert_dtypes(dtype_backend="pyarrow"),
        lambda d: d.astype(object),
        lambda d: d.assign(x0=d["x0"].map(decimal.Decimal), site=d["site"].map(str.encode)),
        lambda d: d.assign(site=pd.Categorical(SITES, ["none", "west", "south", "north"], True)),
        lambda d: d.astype({"site": pd.ArrowDtype(pa.dictionary(pa.int8(), pa.string()))}),
        lambda d: d.set_axis([7] * N),
        lambda d: d.set_axis(np.arange(N)[::-1]),
        lambda d: d.set_index([d["site"], d["a"]]),
        lambda d: d.assign(unused=None, day=pd.Timestamp(0), lists=[[1]] * N),
        lambda d: {name: d[name].set_axis(np.roll(np.arange(N), i)) for i, name in enumerate(d)},
        lambda d: d.to_dict("list"),
        lambda d: d.to_dict("list") | {"y": d["y"].to_numpy().astype(">f8")},
        pl.from_pandas,
        lambda d: pl.from_pandas(d).lazy().cast({"site": pl.Categorical, "a": pl.Boolean}),
        lambda d: pl.from_pandas(d).cast({"site": pl.Enum(["x", "west", "north", "south"])}),
        pa.Table.from_pandas,
    ],
)
@pytest.mark.newest
def test_containers_dtypes_and_indexes(convert):
    same(convert(CLEAN))
    same(convert(CLEAN), covariates=["x0", "x1", "site"])


def test_the_callers_table_is_not_changed():
    data = CLEAN.astype({"x1": "int8"})
    before = data.copy()
    analyze(data, covariates="center(x0) + x1 + site")
    pd.testing.assert_frame_equal(data, before)


@pytest.mark.parametrize("dtype", ["int8", "Int8", "float16", "float32"])
def test_narrow_columns_are_widened_first(dtype):
    options = {"covariates": "I(x1**2) + I(x1**5) + x0 + x2", "outcome": "y + x1**4 / 1e8"}
    same(CLEAN.astype({"x1": dtype}), options, **options)


NAMES = ["my var", "a.b", "été", "it's", 'say "x"', "$", "1st", "lambda", "log", "C", "1/0", "_c0_"]


@pytest.mark.parametrize("name", NAMES)
def test_odd_column_names(name):
    data = CLEAN.rename(columns={"x1": name})
    found = same(data, covariates=["x0", name, "site"])
    assert name in found.diagnostics.balance.index
    same(data, covariates=f"x0 + I(2 * `{name}`) + C(site)")
    same(CLEAN.rename(columns={"y": name}), outcome=name)
    same(CLEAN.rename(columns={"a": name}), treatment=name)


def test_formula_spellings():
    data = CLEAN.rename(columns={"x1": "x.1"})
    for formula in (
        "0 + x0 + x.1 + site",
        "x0 + Q('x.1') + C(site, contr.sum) - 1",
        "scale(x0) + {x.1 / 2} + \n I(site == 'north') + I(site.isin(['west', 'x0 y']))",
    ):
        same(data, covariates=formula)
    same(CLEAN.rename(columns={"x0": 0, "y": 1}), outcome=1, covariates=[0, "x1", "site"])


@pytest.mark.parametrize("convert", [lambda d: d, pl.from_pandas, pa.Table.from_pandas])
def test_nulls(convert):
    extra = CLEAN.iloc[:3].assign(y=[np.nan, 1, 1], site=["east", None, None])
    data = convert(pd.concat([extra, CLEAN], ignore_index=True))
    with pytest.raises(InputError, match=r"'site' has 2, 'y' has 1.*missing='drop'"):
        analyze(data, covariates=FORMULA)
    found = same(data, missing="drop")
    assert "A further 3 rows with missing values were dropped" in " ".join(found.summary().split())


def test_a_word_in_a_dropped_row_does_not_make_numbers_a_factor():
    clean = table(x1=np.arange(N) % 5)
    units = pd.DataFrame({"x1": ["years"], "y": ["kg"]})
    data = pd.concat([units, clean.astype({"x1": str, "y": str})])
    assert_allclose(bounds_of(analyze(data, missing="drop")), bounds_of(analyze(clean)))


def test_own_resamples_follow_the_rows_of_the_whole_table():
    data, resamples = pd.concat([table().iloc[:2].assign(y=np.nan), table()]), counts(4, N + 2)
    found = analyze(data, missing="drop", resamples=resamples)
    assert_allclose(draws_of(found), draws_of(analyze(table(), resamples=resamples[:, 2:])))


def test_an_undefined_outcome_is_not_a_non_response():
    with pytest.raises(InputError, match=r"outcome 'log\(y\)' is infinite or undefined"):
        analyze(table(), estimand="mean", outcome="log(y)")


def test_unused_outcome_covariates_are_warned_of():
    with pytest.warns(AnalysisWarning, match="outcome_covariates does not enter estimator='sipw'"):
        analyze(table(), outcome_covariates="x0")


def one(value, rest):
    return [*np.resize(rest, N)[:4].tolist(), value, *np.resize(rest, N)[5:].tolist()]


BAD_COLUMNS = [
    ({"a": np.arange(N) % 3}, {}, r"two levels.*'0' \(67\), '1' \(67\), '2' \(66\)"),
    ({"a": 1}, {}, r"two levels.*'1' \(200\)"),
    ({"x1": one(np.inf, [1.0, 2])}, {}, "'x1' is infinite.*data row 5"),
    ({"x1": one(0, [1, 2])}, {"covariates": "x0:log(x1)"}, r"'x0:log\(x1\)' is infinite"),
    ({"y": one(0, [1, 2])}, {"outcome": "log2(y)"}, r"'log2\(y\)' is infinite"),
    ({"x1": one("unknown", np.arange(N).astype(str))}, {}, "'x1'.*data row 5 has 'unknown'"),
    ({"x1": one("?", [1, 2, 3])}, {"covariates": "I(x1**2)"}, "'x1'.*data row 5 has '.'"),
    ({"y": one("<0.1", ["1.5", "2"])}, {}, "'y'.*data row 5 has '<0.1'"),
    ({"x1": (np.arange(N) % 40).astype(str)}, {}, "numbers stored as text"),
    ({"y": SITES}, {}, "outcome 'y' must be numeric"),
    ({"x1": [f"id{i}" for i in range(N)]}, {}, "'x1' has 200 levels"),
    ({"x1": pd.date_range("2020", periods=N)}, {}, "dates or times"),
    ({"x1": 1j}, {}, "complex"),
    ({"x1": np.arange(N) * 1e200}, {}, "too large"),
    ({"w": one(-1, [1])}, {"weights": "w"}, "'w' is negative.*data row 5"),
    ({"w": lambda d: d["a"]}, {"weights": "w"}, "zero throughout one arm"),
    ({"c": one("", SITES)}, {"cluster": "c"}, "'c' has 1"),
    ({"y": np.nan}, {"missing": "drop"}, "No rows are left"),
    ({"y": lambda d: d["a"]}, {"scale": "risk_ratio"}, "is 0 in every control row"),
    ({"y": np.arange(N)}, {"scale": "odds_ratio"}, "between 0 and 1"),
]
BAD_OPTIONS = [
    ({"treatment": "A"}, "no column 'A'. Did you mean 'a'"),
    ({"covariates": "x0 + xx1"}, "no column 'xx1'. Did you mean 'x1'"),
    ({"covariates": ["x0 + x1"]}, r"no column 'x0 \+ x1'"),
    ({"covariates": "x0 + y"}, "outcome 'y' is among the covariates"),
    ({"outcome_covariates": ["a"]}, "treatment 'a' is among the outcome_covariates"),
    ({"covariates": "x0 + x0^2"}, r"Write I\(x0\*\*2\)"),
    ({"covariates": "x0 + x1**2"}, r"Write I\(x1\*\*2\)"),
    ({"covariates": "x0 + (x1 - 1)**2"}, "does not square"),
    ({"covariates": "x0 + exp(x1)^2"}, "does not square"),
    ({"covariates": "x0 + x1:x1"}, "does not square"),
    ({"covariates": "I(x0 & x1)"}, "Columns are numbers"),
    ({"resamples": np.arange(1.0, N + 1)[None]}, "looks like row numbers"),
    ({"lipschitz": jaxsens.Lipschitz(1), "lambdas": 1e7}, "limited to 1e.06"),
    ({"covariates": "a ~ x0"}, "right-hand side"),
    ({"covariates": "x0, x1"}, "join the terms"),
    ({"covariates": "."}, "name the columns"),
    ({"covariates": "x0 + (x1"}, "cannot read the formula"),
    ({"covariates": "lgo(x0)"}, r"Cannot evaluate 'lgo\(x0\)'"),
    ({"outcome": "y.mean()"}, "outcome"),
    ({"outcome": None}, "outcome"),
    ({"treated": "yes"}, "not a level of 'a'"),
    ({"treatment": None}, "is null in no row"),
    ({"estimator": "SIPW"}, "Did you mean 'sipw'"),
    ({"missing": "dorp"}, "Did you mean 'drop'"),
    ({"nboot": 5}, "Did you mean 'n_boot'"),
    ({"lambdas": [0, 0.5]}, "not its logarithm"),
    ({"lambdas": [np.nan]}, "finite"),
    ({"lambdas": [np.inf]}, "finite"),
    ({"lambdas": []}, "flat list"),
    ({"lambdas": np.ones(10_001)}, "10,000"),
    ({"alpha": 95}, "between 0 and 1"),
    ({"n_boot": 1.5}, "whole number"),
    ({"n_boot": 10**9}, "10,000,000"),
    ({"seed": -1}, "whole number"),
    ({"weights": np.ones(N)}, "must be a column name"),
    ({"resamples": np.ones((N, 3))}, "Transpose it"),
    ({"resamples": -np.ones((3, N))}, "not negative"),
    ({"resamples": np.arange(N)[None]}, "looks like row numbers"),
    ({"memory_budget": "lots"}, "such as '2GB'"),
    ({"memory_budget": "10kB"}, "need about .* but memory_budget is 0.01 MB"),
    ({"mesh": 2}, "jax.sharding.Mesh"),
    ({"lipschitz": 2}, "jaxsens.Lipschitz"),
    ({"scale": "risk_ratio"}, "never negative"),
]
SMOOTH = jaxsens.Lipschitz(1)
CONFLICTS = [
    {"estimand": "att", "treatment": None},
    {"treated": 1, "treatment": None},
    {"scale": "odds_ratio", "treatment": None},
    {"resamples": counts(2), "cluster": "x0"},
    {"resamples": counts(2), "strata": "x0"},
    {"scores": "x0", "propensity": jaxsens.core.RidgeLogistic(1)},
    {"lipschitz": SMOOTH, "estimator": "quantile_balancing"},
    {"lipschitz": SMOOTH, "mesh": jax.make_mesh((2,), ("resamples",))},
]


@pytest.mark.parametrize(
    ("columns", "options", "message"),
    BAD_COLUMNS
    + [({}, options, message) for options, message in BAD_OPTIONS]
    + [({}, options, "{}=.* cannot go with {}=".format(*options)) for options in CONFLICTS],
)
def test_bad_input(columns, options, message):
    with pytest.raises(InputError, match=message):
        analyze(table(**columns), **options)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (table().iloc[:0], "no rows"),
        (table().rename(columns={"x1": "x0"}), "2 columns named 'x0'"),
        ({"a": [0, 1], "y": [1]}, "differ in length"),
        ("study.csv", "Read a file first"),
    ],
)
def test_bad_tables(data, message):
    with pytest.raises(InputError, match=message):
        analyze(data)


def test_a_name_with_spaces_needs_backticks():
    with pytest.raises(InputError, match="between backticks: `my var`"):
        analyze(table().rename(columns={"x1": "my var"}), covariates="x0 + my var")


@pytest.mark.parametrize(
    ("metric", "message"),
    [
        (lambda u, v: (u - v.T) ** 2, "triangle inequality"),
        (lambda u, v: u - v.T, "negative"),
        (lambda u, v: 1.0, "for each pair"),
    ],
)
def test_bad_metrics(metric, message):
    with pytest.raises(InputError, match=message):
        analyze(table(), lipschitz=jaxsens.Lipschitz(1, ["y"], metric=metric))


def test_a_weightless_row_does_not_scale_the_distance():
    data, options = table(w=one(0, [1])), {"weights": "w", "lipschitz": jaxsens.Lipschitz(0.3)}
    wild = data.assign(y=data["y"].where(data["w"] > 0, 1e6))
    assert_allclose(bounds_of(analyze(wild, **options)), bounds_of(analyze(data, **options)))


def test_crossing_terms_with_a_power():
    crossed = analyze(table(), covariates="(x0 + exp(x1))**2 + x2")
    assert "x0:exp(x1)" in crossed.diagnostics.balance.index


def test_own_metric_and_default_columns():
    data = table()
    scales = data[[*COLUMNS, "y"]].std().to_numpy()

    def metric(u, v):
        return np.linalg.norm((u[:, None] - v) / scales, axis=-1)

    own = analyze(data, lipschitz=jaxsens.Lipschitz(0.4, [*COLUMNS, "y"], metric=metric))
    assert_allclose(bounds_of(own), bounds_of(analyze(data, lipschitz=jaxsens.Lipschitz(0.4))))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariates": ["id"]}, "100,000 levels"),
        ({"covariates": "y2 + id"}, "100,000 levels"),
        ({"covariates": "C(y2)"}, "100,000 levels"),
        ({"covariates": "C(u):C(v)"}, "The limit is 50,000"),
        ({"covariates": "u", "lipschitz": SMOOTH}, "limited to 5,000 rows"),
    ],
)
def test_limits_refuse_before_anything_large_is_built(options, message):
    i = np.arange(100_000)
    data = pd.DataFrame({"a": i % 2, "y": i, "y2": i, "u": i % 999, "v": i % 1000})
    data["id"] = "p" + data["y"].astype(str)
    tracemalloc.start()
    try:
        with pytest.raises(InputError, match=message):
            analyze(data, **options)
        assert tracemalloc.get_traced_memory()[1] < 100e6
    finally:
        tracemalloc.stop()
