"""What else comes from the scores of `dvds`: repeats, conditional and omitted-variable bounds."""

import numpy as np
import oracle
import oracle_designs
import pandas as pd
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy.special import expit
from scipy.stats import norm, t
from sklearn.linear_model import LinearRegression
from studies import (
    WEIGHTS,
    N,
    analyze,
    arrays,
    bounds_of,
    counts,
    errors_of,
    limits_of,
    reference,
    said,
    table,
)

import jaxsens
from jaxsens import AnalysisWarning, InputError, Learners, Replicates
from jaxsens._tables.design.folds import draw_folds

ROW, Z = np.arange(N), norm.ppf(0.975)
FOLD, FOUR = ROW % 3, ["lower", "upper", "ci_lower", "ci_upper"]
FACTORS = np.random.default_rng(0).exponential(size=(6, N))
DATA = table(f=FOLD, w=WEIGHTS, site=ROW // 4, region=ROW // 40)
DATA = DATA.join(pd.DataFrame((FACTORS * WEIGHTS).T).add_prefix("r"))
GROUPS = DATA.assign(x3=np.where(DATA["x3"] > 0, "p", "q"), x2=1.0 * (DATA["x2"] > 0))


def dvds(data=DATA, **options):
    return analyze(data, **{"estimator": "dvds", "lambdas": [1, 2.5]} | options)


def effect_scores(strength, fold=FOLD, w=WEIGHTS):
    control, treated = oracle_designs.sharp_scores(*arrays(), strength, w, fold)
    return treated - control[::-1]


def folds_of(result):
    job = result._source.job
    return [job.sample.folds, *(split.fold for split in job.repeats)]


def test_repeats_average_the_scores_and_add_their_variance():
    result, once = dvds(repeats=3, weights="w"), dvds(weights="w")
    folds, w = folds_of(result), WEIGHTS / WEIGHTS.sum()
    assert (folds[0] == folds_of(once)[0]).all()
    assert len({fold.tobytes() for fold in folds}) == 3
    assert dvds(repeats=1, weights="w").to_frame().equals(once.to_frame())
    each = np.array([effect_scores(2.5, fold) for fold in folds])
    bounds = each.mean(axis=0) @ w
    slopes = (each.mean(axis=0) - bounds[:, None]) / WEIGHTS.sum()
    variance = np.sum((slopes * WEIGHTS) ** 2, axis=1) + (each @ w).var(axis=0, ddof=1) / 3
    assert_allclose(bounds_of(result)[:, 1], bounds, atol=1e-6)
    assert_allclose(errors_of(result)[:, 1], np.sqrt(variance), atol=1e-6)
    assert_allclose(result.influence(2.5).T, slopes, atol=1e-7)
    plain = [effect_scores(1, fold)[0] @ w for fold in folds]
    assert f"3 repeats give estimates from {min(plain):.2f} to {max(plain):.2f}" in said(result)
    point = result.tipping_point()
    there = dvds(repeats=3, weights="w", lambdas=[point.estimate, point.ci])
    assert_allclose([bounds_of(there)[0, 0], limits_of(there)[0, 1]], 0, atol=1e-4)
    assert_allclose(result.conditional_bounds("1", 2.5).iloc[0], result.to_frame().loc[1, FOUR])
    none = result.omitted_variable(outcome=0, treatment=0)
    assert_allclose(none.loc[0, FOUR], result.to_frame().loc[0, FOUR])


def test_repeats_are_saved_and_pooled(tmp_path):
    results = [dvds(table(seed=seed), repeats=2, lambdas=1) for seed in (0, 1)]
    results[0].save(tmp_path / "a.json")
    assert jaxsens.load(tmp_path / "a.json").summary() == results[0].summary()
    assert "2 repeats of the first imputation" in said(jaxsens.pool(results))


def test_repeats_differ_even_if_no_two_clusters_have_one_size():
    unit = np.repeat(np.arange(20), np.arange(20) + 2)
    arm, live = np.arange(len(unit)) % 2, np.ones(len(unit), bool)
    folds = [draw_folds(5, 0, arm, live, unit, repeat) for repeat in range(4)]
    assert len({(fold[:, None] == fold).tobytes() for fold in folds}) == 4
    assert all(pd.Series(fold).groupby(unit).nunique().max() == 1 for fold in folds)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"repeats": 0}, "repeats must be a whole number from 1"),
        ({"repeats": 2, "folds": "f"}, "repeats=2 cannot go with folds='f'"),
        ({"repeats": 2, "interval": "percentile"}, "cannot go with interval='percentile'"),
        ({"repeats": 2, "estimator": "quantile_balancing"}, "repeats=2 cannot go with estimator"),
    ],
)
def test_refused_repeats(options, message):
    with pytest.raises(InputError, match=message):
        dvds(**options)


@pytest.mark.parametrize("cluster", [None, "site"])
def test_conditional_bounds_are_a_regression_with_sandwich_errors(cluster):
    fold = ROW // 4 % 3
    result = dvds(DATA.assign(f=fold), folds="f", weights="w", cluster=cluster)
    at = pd.DataFrame({"x0": [-1.0, 0.5], "x1": 0.3}, ["u", "v"])
    found = result.conditional_bounds("x0 + I(x1**2)", 2.5, at=at)
    z, new = (oracle.design(np.column_stack([d["x0"], d["x1"] ** 2])) for d in (DATA, at))
    errors = {"cov_type": "HC0"}
    if cluster:
        errors = {"cov_type": "cluster", "cov_kwds": {"groups": ROW // 4, "use_correction": False}}
    for side, (name, scores) in enumerate(zip(FOUR, effect_scores(2.5, fold), strict=False)):
        fit = sm.WLS(scores, z, WEIGHTS).fit(**errors)
        margin = (2 * side - 1) * Z * fit.get_prediction(new).se_mean
        margin *= np.sqrt(50 / 49) if cluster else 1
        assert_allclose(found[name], fit.predict(new), atol=1e-6)
        assert_allclose(found[f"ci_{name}"], fit.predict(new) + margin, atol=1e-6)
    assert found.index.tolist() == ["u", "v"]


@pytest.mark.parametrize(
    "options",
    [
        {"cluster": "site", "strata": "region", "subset": "x3 < 1"},
        {"resamples": Replicates("r[0-9]", "bootstrap"), "repeats": 2},
    ],
    ids=["strata", "replicates"],
)
def test_with_no_terms_or_no_confounder_they_are_the_results_own(options):
    result = dvds(weights="w", **options)
    found, own = result.conditional_bounds("1", 2.5), result.to_frame()[FOUR]
    assert found["lower"].notna().equals(DATA.eval(options.get("subset", "w > 0")))
    assert_allclose(found.dropna().iloc[0], own.iloc[1])
    assert_allclose(result.omitted_variable(outcome=0)[FOUR].iloc[0], own.iloc[0])


def test_given_resamples_stand_for_the_design():
    result = dvds(resamples=counts(20), folds="f")
    found = result.conditional_bounds("1", 2.5, at={"x0": 0}).iloc[0]
    assert found["lower"] - found["ci_lower"] == pytest.approx(Z * errors_of(result)[0, 1])


@pytest.mark.parametrize(
    "formula",
    [
        "bs(x0, df=5)",
        "cr(x0, df=4) + x3",
        "poly(x0, 2) * C(x2)",
        "x3:center(x0)",
        "C(x3, Sum) + I(x0 - x0.mean())",
        ["x3", "x1"],
    ],
    ids=str,
)
def test_new_rows_are_coded_as_in_the_sample(formula):
    result = dvds(GROUPS.set_axis(ROW[::-1] * 2))
    whole = result.conditional_bounds(formula, 2.5)
    for rows in ([7], np.flatnonzero((GROUPS["x3"] == "q") & (GROUPS["x0"] > 0))):
        at = GROUPS.set_axis(ROW[::-1] * 2).iloc[rows]
        pd.testing.assert_frame_equal(result.conditional_bounds(formula, 2.5, at), whole.iloc[rows])


@pytest.mark.parametrize(
    ("formula", "at", "message"),
    [
        ("site", None, "'site' is not among the analysis's covariates"),
        ("x0 + y", None, "'y' is not among the analysis's covariates"),
        ("x0", [1, 2], "at must be a table or a dict"),
        ("x0 + x1", {"x0": [1]}, "at: the table has no column 'x1'"),
        ("x0", {"x0": [1, None]}, "null in row 2"),
        ("x0", {"x0": ["old"]}, "must be numeric"),
        ("x0", {"x0": [0, np.inf]}, "at: .* infinite or undefined .* row 2"),
        ("x3", {"x3": "r"}, "level 'r', which no analysed row has"),
        ("C(x2)", {"x2": 0.5}, "level '0.5', which no analysed row has"),
        ("bs(x0, df=4)", {"x0": 50}, "at: Cannot evaluate"),
        ("I(x0 > x0.median())", {"x0": [2] * 30}, "Write the numbers out"),
        ("I(x0 > 0) * I(x0 > x1 + 9) + x1", {"x0": 1, "x1": -20}, "which no|no row of the sample"),
    ],
)
def test_conditional_bounds_refuse(formula, at, message):
    with pytest.raises(InputError, match=message):
        dvds(GROUPS).conditional_bounds(formula, 1, at)


def test_conditional_bounds_warn_only_where_the_data_are_thin(recwarn):
    result = dvds(data := DATA.copy())
    recwarn.clear()
    before = result.conditional_bounds("x0", 1)
    assert not recwarn.list
    data.loc[:, "x0"] = 0.0
    assert result.conditional_bounds("x0", 1).equals(before)
    with pytest.warns(AnalysisWarning, match="an extrapolation"):
        result.conditional_bounds("x0", 1, {"x0": 3.5})
    with pytest.warns(AnalysisWarning, match="In 2 of the 200 rows.* fewer than 5 rows"):
        result.conditional_bounds(f"I(x0 > {DATA['x0'].nlargest(3).min()})", 1)


@pytest.mark.parametrize("kind", ["plain", "binary"])
def test_omitted_variable_bounds_are_doublemls(kind):
    result, rows = dvds(table(kind, f=FOLD), folds="f", lambdas=2), reference("omitted_variable")
    for row in rows[rows["kind"] == kind].itertuples():
        found = result.omitted_variable(outcome=row.outcome, treatment=row.treatment, null=row.null)
        # Its score has the other sign, which exchanges the two standard errors.
        expected = row.lower, row.upper, row.lower - Z * row.se_upper, row.upper + Z * row.se_lower
        assert_allclose(found.loc[0, FOUR], expected, atol=1e-7)
        value = found.loc[0, "robustness_value"]
        assert value == pytest.approx(row.robustness_value, abs=1e-5)
        ends = result.omitted_variable(outcome=value, treatment=value).loc[0, FOUR[:2]]
        assert np.abs(ends - row.null).min() < 1e-12


def plain_omitted(fold, weights):
    """Each row's ψ, r² and ν."""
    (x, a, y), (e, f0, f1) = arrays(), np.zeros((3, N))
    for k in np.unique(fold):
        out, w = fold == k, weights * (fold != k)
        e[out] = expit(oracle.logistic(x, a, w))[out]
        for arm, f in enumerate((f0, f1)):
            f[out] = oracle.design(x)[out] @ oracle.least_squares(x, y, w * (a == arm))
    alpha, r = a / e - (1 - a) / (1 - e), y - np.where(a == 1, f1, f0)
    return np.array([f1 - f0 + alpha * r, r**2, 2 / (e * (1 - e)) - alpha**2])


def omitted_bounds(scores, w):
    effect, noise, size = np.average(scores, axis=1, weights=w)
    return effect + np.array([-1, 1]) * np.sqrt(noise * max(size, 0) * 0.2 * 0.1 / 0.9)


@pytest.mark.parametrize("repeats", [1, 3])
def test_omitted_variable_errors_are_finite_differences_in_the_weights(repeats):
    result = dvds(weights="w", cluster="site", repeats=repeats)
    each = np.array([plain_omitted(fold, WEIGHTS) for fold in folds_of(result)])
    scores, step = each.mean(axis=0), 1e-5

    def slope(change_in_weights=0, change_in_scores=0):
        ends = (
            omitted_bounds(scores + h * change_in_scores, WEIGHTS * (1 + h * change_in_weights))
            for h in (-step, step)
        )
        return -np.subtract(*ends) / (2 * step)

    variance = sum(slope(site == ROW // 4) ** 2 for site in range(N // 4)) * 50 / 49
    if repeats > 1:
        variance += np.var([slope(0, one - scores) for one in each], axis=0, ddof=1) / repeats
    bounds = omitted_bounds(scores, WEIGHTS)
    found = result.omitted_variable(outcome=0.2, treatment=0.1).loc[0, FOUR]
    assert_allclose(found, [*bounds, *(bounds + Z * np.sqrt(variance) * [-1, 1])], atol=1e-6)


def test_omitted_variable_under_replicates():
    result = dvds(weights="w", folds="f", resamples=Replicates("r[0-9]", "bootstrap"))
    scores = plain_omitted(FOLD, WEIGHTS)
    bounds = omitted_bounds(scores, WEIGHTS)
    variance = np.mean([(omitted_bounds(scores, w) - bounds) ** 2 for w in FACTORS * WEIGHTS], 0)
    found = result.omitted_variable(outcome=0.2, treatment=0.1).loc[0, FOUR[2:]]
    assert_allclose(found, bounds + t.ppf(0.975, 5) * np.sqrt(variance) * [-1, 1], atol=1e-6)


def test_omitted_variable_fits_nothing(monkeypatch):
    result = dvds(learners=Learners(regression=LinearRegression()))
    monkeypatch.delattr(LinearRegression, "fit")
    assert_allclose(result.omitted_variable(), dvds().omitted_variable(), atol=1e-8)


def test_propensities_that_contradict_the_arms_get_a_warning():
    result = dvds(DATA.assign(e=np.where(DATA["a"] == 1, 0.1, 0.9)), scores="e")
    with pytest.warns(AnalysisWarning, match="plain mean square"):
        assert np.isfinite(result.omitted_variable()).all(axis=None)


@pytest.mark.parametrize("shares", [{"outcome": 3}, {"treatment": 1}, {"outcome": "y"}])
def test_shares_are_checked(shares):
    with pytest.raises(InputError, match=f"{next(iter(shares))} must be"):
        dvds().omitted_variable(**shares)


@pytest.mark.parametrize(
    ("options", "needed"),
    [
        ({"estimator": "sipw"}, "estimator='dvds'"),
        ({"estimand": "att"}, "estimand='ate'"),
        ({"scale": "risk_ratio"}, "scale='difference'"),
    ],
)
def test_other_analyses_name_the_option(options, needed):
    result = dvds(table("binary"), **options)
    for ask in (result.omitted_variable, lambda: result.conditional_bounds("x0", 2)):
        with pytest.raises(InputError, match=f"needs an analysis with {needed}"):
            ask()
