"""`leave_out`: the estimate without each covariate, and the Λ that would have covered that."""

import numpy as np
import oracle_designs
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, sparse
from sensitivity_models import Tilted
from studies import (
    COLUMNS,
    PERIODS,
    WEIGHTS,
    N,
    analyze,
    arrays,
    bounds_of,
    reference,
    said,
    table,
    with_arms,
    with_dropouts,
    with_periods,
    with_times,
)

import jaxsens
from jaxsens import Dropout, InputError, Survival

DATA = with_periods(with_dropouts(with_arms(with_times(table(w=WEIGHTS, e=0.5)))))
DATA = DATA.assign(dose=0.3 * DATA["x0"] + np.random.default_rng(0).normal(size=N))


@pytest.mark.parametrize("estimand", ["ate", "att", "ato"])
def test_it_equals_an_independent_refit_and_search(estimand):
    x, a, y = arrays()

    def bounds(kept, strength):
        study = x[:, kept], a.astype(int), y, [strength], WEIGHTS
        return oracle_designs.bounds(*study, estimand=estimand)[:, 0]

    def row(kept):
        def gap(strength):
            lower, upper = bounds(kept, strength)
            return max(lower - full, full - upper)

        return bounds(kept, 1)[0], optimize.brentq(gap, 1, 50, xtol=1e-12)

    full = bounds([0, 1, 2, 3], 1)[0]
    found = analyze(DATA, weights="w", estimand=estimand).leave_out({"pair": ["x0", "x3"]})
    assert list(found.index) == [*COLUMNS, "pair"]
    expected = [row(kept) for kept in ([1, 2, 3], [0, 2, 3], [0, 1, 3], [0, 1, 2], [1, 2])]
    assert_allclose(found[["estimate", "Lambda"]], expected, rtol=1e-6)


def assert_covers(result, name, without):
    """`without` is the analysis that a user would run, had the covariate not been measured."""
    estimate, strength = result.leave_out().loc[name]
    lower, upper = bounds_of(without(lambdas=[1, strength]))
    assert estimate == pytest.approx((lower[0] + upper[0]) / 2, rel=1e-6)
    least, most = bounds_of(result)[:, 0]
    assert strength > 1
    assert max(lower[1] - least, most - upper[1]) == pytest.approx(0, abs=1e-5)


@pytest.mark.parametrize(
    "options",
    [
        {"estimator": "saipw"},
        {"estimator": "dvds"},
        {"estimand": "mean"},
        {"propensity": "calibrated"},
        {"treatment": "arm", "treated": "t", "control": "c"},
        {"outcome": "left", "dropout": Dropout()},
        {"outcome": "left", "dropout": Dropout(Lambda=1.2)},
        {"outcome": Survival("time", "event", horizon=6, measure="risk"), "scale": "ratio"},
        {"outcome": Survival("time", "event", measure="hazard_ratio")},
        {"treatment": jaxsens.Dose("dose"), "treated": 1, "control": 0},
        {"max_weight": "95%"},
    ],
    ids=str,
)
def test_it_equals_the_analysis_without_the_covariate(options):
    result = analyze(DATA, covariates="x0 + I(x0**2) + x1 + x0:x1", **options)
    assert_covers(result, "x0", lambda **more: analyze(DATA, covariates="x1", **options, **more))


def test_periods_sustained_plans_and_sparse_columns():
    def periods(left, **more):
        kept = {a: [name for name in names if name != left] for a, names in PERIODS.items()}
        return analyze(DATA, treatment=jaxsens.Periods(kept), covariates=None, **more)

    assert_covers(periods(None), "x0", lambda **more: periods("x0", **more))

    def sustained(covariates, **more):
        plans = jaxsens.Sustained("drug", person="id", period="month", horizon=6)
        study = {"treatment": plans, "outcome": "event", "dropout": Dropout()}
        return analyze(reference("cohort"), covariates=covariates, **study, **more)

    assert_covers(sustained("marker + month"), "marker", lambda **more: sustained("month", **more))
    codes = sparse.csr_array(DATA[["x0", "x3"]].to_numpy() > 0.8)
    result = analyze(DATA, covariates="x1", sparse_covariates=codes)
    name = result.leave_out().index[-1]
    assert_covers(result, name, lambda **more: analyze(DATA, covariates="x1", **more))


def test_noise_is_no_threat_in_twenty_studies():
    by_odds = 0
    for seed in range(20):
        data = table(seed=seed, x2=np.random.default_rng(seed).normal(size=N))
        result = analyze(data, interval="analytic")
        point = result.tipping_point().ci
        assert result.leave_out().loc["x2", "Lambda"] < point
        assert "x2" not in said(result).split("Methods.")[0]
        by_odds += result.benchmark().loc["x2", "max"] > point
    assert by_odds > 0  # The benchmark that ignores the outcome would have named it.


def test_a_strong_confounder_is_named():
    data = table()
    result = analyze(data.assign(y=data["y"] + 3 * data["x0"]))
    assert "as much as 1 of the 4 measured covariates (x0) could bring" in said(result)
    assert any("x0" in text.get_text() for text in result.plot(benchmarks=True).texts)


def test_saved_and_pooled_results_have_it(tmp_path):
    results = [analyze(table(seed=seed), interval="analytic") for seed in (0, 1)]
    pooled = jaxsens.pool(results)
    each = [result.leave_out()["estimate"] for result in results]
    assert_allclose(pooled.leave_out()["estimate"], np.mean(each, axis=0))
    for result in (results[0], pooled):
        result.save(tmp_path / "result.json")
        loaded = jaxsens.load(tmp_path / "result.json")
        assert loaded.leave_out().equals(result.leave_out())
        assert loaded.summary() == result.summary()
    with pytest.raises(InputError, match="needs the data"):
        loaded.leave_out({"pair": ["x0", "x1"]})


@pytest.mark.parametrize("options", [{"scores": "e"}, {"lipschitz": jaxsens.Lipschitz(1)}])
def test_refusals(options):
    with pytest.raises(InputError, match=r"leave_out\(\).* cannot go with"):
        analyze(DATA, lambdas=1, **options).leave_out()


def test_a_covariate_that_no_strength_covers_is_not_called_the_strongest():
    result = analyze(DATA, model=Tilted())  # Without x1, its Λ does nothing.
    assert np.isinf(result.leave_out()["Lambda"]).tolist() == [False, True, False, False]
    assert "matters most is x0" in said(result)
    assert "No Λ up to a million covers the bias from leaving out x1" in said(result)
