"""Three or more arms."""

import numpy as np
import oracle
import oracle_designs
import pytest
from numpy.testing import assert_allclose
from studies import (
    LAMBDAS,
    WEIGHTS,
    N,
    analyze,
    arrays,
    bounds_of,
    draws_of,
    everything_of,
    said,
    table,
    warned,
    with_arms,
)

from jaxsens import InputError, core

THREE = with_arms(table(w=WEIGHTS))
CONTRAST = {"treatment": "arm", "treated": "t", "control": "c"}


@pytest.mark.newest
@pytest.mark.parametrize(
    ("order", "estimator"), [("ctu", "sipw"), ("ctu", "saipw"), ("vuct", "sipw")]
)
def test_draws_equal_a_refit(order, estimator):
    (x, _, y), data = arrays(), with_arms(table(w=WEIGHTS), len(order))
    arm, options = (
        data["arm"].map(order.index).to_numpy(),
        {"control": order[0], "treated": order[1]},
    )
    result = analyze(data, treatment="arm", weights="w", estimator=estimator, n_boot=6, **options)
    expected = [
        oracle_designs.bounds(x, arm, y, LAMBDAS, WEIGHTS * row, augmented=estimator == "saipw")
        for row in [1, *(oracle.row_counts(0, b, N) for b in range(6))]
    ]
    assert_allclose(everything_of(result), expected, atol=1e-6, rtol=0)


def test_every_arm_has_diagnostics():
    result = analyze(THREE, **CONTRAST)
    x, arm = arrays()[0], THREE["arm"].map("ctu".index).to_numpy()
    chances = oracle_designs.multinomial(x, arm, np.ones(N))
    weights = 1 / chances[arm == 2, 2]
    assert list(result.diagnostics.arms.index) == ["t", "c", "u"]
    assert result.diagnostics.arms.loc["u", "effective_size"] == pytest.approx(
        weights.sum() ** 2 / (weights @ weights)
    )
    assert "arm (t against c)" in said(result)
    without = oracle_designs.multinomial(x[:, 1:], arm, np.ones(N))
    change = np.abs(np.log((1 / chances - 1) / (1 / without - 1)))[:, :2].max()
    assert result.benchmark().loc["x0", "max"] == pytest.approx(np.exp(change))


def test_influence_passes_through_the_multinomial_fit():
    direction, options = (
        np.random.default_rng(0).normal(size=N),
        CONTRAST | {"weights": "w", "lambdas": 2},
    )
    high, low = (
        bounds_of(analyze(THREE.assign(w=WEIGHTS + t * direction), **options))[:, 0]
        for t in (1e-6, -1e-6)
    )
    assert_allclose(
        direction @ analyze(THREE, **options).influence(2), (high - low) / 2e-6, rtol=1e-5
    )


def test_the_att_uses_the_two_arms_alone():
    options = CONTRAST | {"estimand": "att", "n_boot": 4}
    data = THREE.assign(y=THREE["y"].where(THREE["arm"] != "u"))
    result = analyze(data, **options)
    assert_allclose(everything_of(result), everything_of(analyze(data.dropna(), **options)))
    assert f"The {data['y'].isna().sum()} rows of the other arms were left out" in said(result)


def test_a_resample_may_lose_a_further_arm_but_not_the_controls():
    keep = np.stack([THREE["arm"] != "u", THREE["arm"] != "c"])
    result = analyze(THREE, resamples=keep, **CONTRAST)
    assert_allclose(draws_of(result)[0], bounds_of(analyze(THREE[keep[0]], **CONTRAST)), atol=1e-6)
    assert result.draws.status[1] == core.Status.EMPTY_ARM


def test_what_an_arm_lacks():
    data = THREE.assign(g=(THREE["arm"] != "c") & (np.arange(N) % 5 == 0))
    assert "no counterpart in the c arm" in warned(analyze(data, covariates="x0 + g", **CONTRAST))
    with pytest.raises(InputError, match="Complete separation: 'g' tells"):
        analyze(
            THREE.assign(g=THREE["x2"] + 9 * (THREE["arm"] == "u")), covariates="x0 + g", **CONTRAST
        )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"control": None}, "as treated= and control="),
        ({"control": "t"}, "both 't'"),
        ({"control": "z"}, "control='z' is not a level"),
        ({"treatment": "dose", "treated": 1, "control": 0}, "limit is 12"),
    ],
)
def test_bad_contrasts(options, message):
    with pytest.raises(InputError, match=message):
        analyze(THREE.assign(dose=np.arange(N) % 20), **CONTRAST | options)


def test_the_control_alone_settles_two_arms():
    assert_allclose(
        bounds_of(analyze(table(), control=1)), -bounds_of(analyze(table()))[::-1], atol=1e-9
    )
