"""A survey's replicate weights."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import hadamard
from scipy.stats import t
from studies import (
    N,
    analyze,
    bounds_of,
    errors_of,
    limits_of,
    reference,
    said,
    sample_of,
    table,
    warned,
)

import jaxsens
from jaxsens import InputError, Replicates

ROW = np.arange(N)
SETTINGS = {"fay": {"rho": 0.3}, "jkn": {"scales": [0.5] * 8 + [0.75] * 8}}


def with_replicates(method):
    """Sixteen replicates, r0 to r15, of the weights w."""
    signs, unit = hadamard(16)[:, 1:], ROW % 16
    half = signs[:, ROW // 2 % 15] * (-1) ** ROW
    stratum = np.repeat(np.arange(6), [2, 2, 2, 2, 4, 4])
    size, gone = np.bincount(stratum)[stratum], np.eye(16)[:, unit]
    factors = {
        "bootstrap": np.random.RandomState(0).exponential(size=(16, N)),
        "jk1": (1 - gone) * 16 / 15,
        "jkn": (1 - gone) * np.where(stratum[:, None] == stratum, size / (size - 1), 1)[:, unit],
        "brr": 1 + half,
        "fay": 1 + 0.7 * half,
        "sdr": 1 + (signs[:, ROW % 15] - signs[:, (ROW + 1) % 15]) / 8**0.5,
    }[method]
    weights = 100 + ROW % 7 * 50.0
    return table(w=weights).join(pd.DataFrame((factors * weights).T).add_prefix("r"))


def run(data, method, columns="r[0-9]+", df=None, **options):
    given = Replicates(columns, method=method, df=df, **SETTINGS.get(method, {}))
    return analyze(data, **{"weights": "w", "resamples": given} | options)


@pytest.mark.parametrize(("method", "error"), reference("replicate_errors").to_numpy().tolist())
def test_errors_equal_those_of_rs_survey(method, error):
    result = run(with_replicates(method), method, covariates=None)
    margins = (limits_of(result) - bounds_of(result))[:, 0]
    # The jackknife has 16 units in 6 strata. The 15 differences around a circle sum to zero.
    df = {"jkn": 16 - 6, "sdr": 15 - 1}.get(method, 15)
    assert_allclose(margins, t.ppf([0.025, 0.975], df) * error, rtol=1e-8)
    assert not result.diagnostics.warnings


def test_each_replicate_stands_in_for_the_weights():
    data, options = (
        with_replicates("sdr"),
        {"outcome": "y > 0", "scale": "risk_ratio", "subset": "x3 < 1"},
    )
    names = [f"r{i}" for i in range(16)]
    result = run(data, "sdr", names, df=30, **options)
    each = np.log([bounds_of(analyze(data, weights=name, **options)) for name in names])
    expected = np.sqrt(((each - np.log(bounds_of(result))) ** 2).sum(axis=0) / 4)
    assert_allclose(errors_of(result), expected, rtol=1e-6)
    assert_allclose(
        np.log(limits_of(result) / bounds_of(result))[1], t.ppf(0.975, 30) * expected[1], rtol=1e-6
    )
    assert "16 replicate weights (successive difference replication), with 30 degrees" in said(
        result
    )
    again = run(data, "sdr", df=30, lambdas=result.tipping_point().ci, **options)
    assert limits_of(again)[0, 0] == pytest.approx(1, abs=1e-4)


def test_infinite_degrees_of_freedom_give_the_normal(tmp_path):
    result = run(with_replicates("brr"), "brr", df=np.inf, covariates=None)
    assert_allclose(
        (limits_of(result) - bounds_of(result))[1], 1.959964 * errors_of(result)[1], 1e-6
    )
    result.save(tmp_path / "result.json")
    loaded = jaxsens.load(tmp_path / "result.json")
    assert said(loaded) == said(result)
    assert_allclose(limits_of(jaxsens.pool([loaded, result])), limits_of(result))


def test_a_fixed_shift_takes_their_error():
    data, given = with_replicates("brr"), Replicates("r[0-9]+", "brr")
    found = jaxsens.fixed_shift(
        data, shift=0, treatment="a", outcome="y", weights="w", resamples=given
    )
    assert found.standard_error == pytest.approx(errors_of(run(data, "brr", covariates=None))[0, 0])


def test_a_few_negative_weights_are_set_to_zero():
    data, names = with_replicates("sdr"), [f"r{i}" for i in range(16)]
    data[names] = data[names].mask((data[names] < 31) & (ROW < 50)[:, None], -3)
    result, count = run(data, "sdr", covariates=None), (data[names] < 0).sum(axis=None)
    assert f"{count} of the 3,200 replicate weights" in warned(result)

    def effect(weights):
        means = [np.average(data["y"][rows], 0, weights[rows]) for rows in arms]
        return means[1] - means[0]

    arms = [data["a"] == arm for arm in (0, 1)]
    for floor, tolerance in ((0, 1e-8), (None, 0.02)):
        each = np.array([effect(data[name].clip(floor)) for name in names]) - effect(data["w"])
        assert errors_of(result)[0, 0] == pytest.approx(np.sqrt(each @ each / 4), rel=tolerance)


def read(data, columns="r[0-9]+", method="sdr"):
    given = Replicates(columns, method, **SETTINGS.get(method, {}))
    return sample_of(data, weights="w", resamples=given)


@pytest.mark.parametrize("method", ["bootstrap", "jk1", "brr", "fay", "sdr"])
@pytest.mark.parametrize("mean", [1, 250])
def test_replicates_that_are_multipliers(method, mean):
    data = with_replicates(method)
    names = data.columns[-16:]
    data[["w", *names]] *= mean / data["w"].mean()
    expected = read(data, method=method)
    data[names] = data[names].div(data["w"], axis=0)
    found = read(data, method=method)
    assert_allclose(found.multipliers, expected.multipliers)
    assert not expected.doubts
    assert "taken as multipliers" in found.doubts[0]


@pytest.mark.parametrize(
    ("change", "columns", "message"),
    [
        ({"r": 1}, "r.*", "catches 'r' as well"),
        ({"rp1": lambda d: d["r1"], "rp2": lambda d: d["r2"]}, "rp?[0-9]+", "catches 'rp1', 'rp2'"),
        ({"flag": 1}, ["flag", *(f"r{i}" for i in range(16))], "'flag' is of quite another size"),
        ({}, "r[0-9]", "6 more columns like them: 'r10'"),
        ({}, [f"r{i}" for i in range(15)], "like them: 'r15'"),
    ],
)
def test_too_many_columns_or_too_few(change, columns, message):
    assert message in read(with_replicates("sdr").assign(**change), columns).doubts[0]


def test_likely_mistakes_are_warned_of():
    assert "Check the method" in warned(run(with_replicates("jk1"), "brr"))
    assert "which is not given" in warned(run(with_replicates("sdr"), "sdr", weights=None))


@pytest.mark.parametrize(
    ("change", "columns", "message"),
    [
        (
            {"r3": lambda d: d["r3"] * d["a"]},
            "r[0-9]+",
            "replicate 'r3' cannot be analysed: one arm",
        ),
        ({"r3": -9, "r4": -9}, "r[0-9]+", "400 of the 3,200 .* too many"),
        ({"r3": lambda d: d["r3"].where(ROW != 4)}, "r[0-9]+", "data row 5 .* 'r3' has no finite"),
        ({"w": lambda d: d["w"] * (ROW > 0)}, "r[0-9]+", "use subset="),
        ({}, "r", "must match whole names"),
        ({}, "r(", "not a pattern"),
        ({}, "r.*|w", "include 'w'"),
        ({}, ["r1", "r22"], "Did you mean 'r2'"),
    ],
)
def test_bad_columns(change, columns, message):
    with pytest.raises(InputError, match=message):
        run(with_replicates("sdr").assign(**change), "sdr", columns)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "needs method="),
        ({"method": "fay"}, "needs rho="),
        ({"method": "fay", "rho": 1}, "below 1"),
        ({"method": "brr", "rho": 0.5}, "cannot go with rho="),
        ({"method": "jkn"}, "needs scales="),
        ({"method": "jkn", "scales": [1, 1]}, "2 scales for 16"),
        ({"method": "jk1", "df": 0}, "positive"),
    ],
)
def test_bad_settings(options, message):
    with pytest.raises(InputError, match=message):
        analyze(with_replicates("sdr"), weights="w", resamples=Replicates("r[0-9]+", **options))
