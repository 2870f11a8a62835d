"""Scikit-learn's estimators, as their users put them together; and boosting."""

import pickle

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.calibration import CalibratedClassifierCV
from sklearn.compose import (
    TransformedTargetRegressor,
    make_column_selector,
    make_column_transformer,
)
from sklearn.ensemble import (
    GradientBoostingRegressor,
    RandomForestClassifier,
    RandomForestRegressor,
    StackingClassifier,
    StackingRegressor,
    VotingRegressor,
)
from sklearn.linear_model import (
    LinearRegression,
    LogisticRegression,
    QuantileRegressor,
    Ridge,
    RidgeCV,
)
from sklearn.metrics import get_scorer
from sklearn.model_selection import GridSearchCV, KFold, ShuffleSplit
from sklearn.neighbors import KNeighborsRegressor
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer, OneHotEncoder, StandardScaler
from sklearn.svm import SVC
from sklearn.tree import DecisionTreeRegressor, ExtraTreeRegressor
from studies import WEIGHTS, N, analyze, arrays, bounds_of, table, warned

from jaxsens import InputError, Learners

FOLD = np.arange(N) % 2
STUDY = table(f=FOLD, w=WEIGHTS, site=np.array(list("abc"))[np.arange(N) % 3])


def learned(data=STUDY, *, propensity=None, quantile=None, regression=None, **options):
    learners = Learners(propensity=propensity, quantile=quantile, regression=regression)
    usual = {"estimator": "dvds", "folds": "f", "lambdas": [1, 2], "learners": learners}
    return analyze(data, **usual | options)


def piped(model):
    return make_pipeline(FunctionTransformer(), model)


AROUND = {
    "nothing": lambda model: model,
    "pipeline": lambda model: make_pipeline(StandardScaler(), model),
    "search": lambda model: GridSearchCV(model, {}, cv=2, scoring="neg_mean_squared_error"),
    "stack": lambda model: StackingRegressor([("one", model)], cv=2),
    "vote": lambda model: VotingRegressor([("one", model)]),
    "target": TransformedTargetRegressor,
}


@pytest.mark.parametrize("routing", [False, True])
@pytest.mark.parametrize("name", AROUND)
def test_weights_reach_the_last_step_of_a_pipeline(name, routing):
    meant = AROUND[name](LinearRegression()) if name == "stack" else None
    expected = bounds_of(learned(regression=meant, weights="w"))
    with sklearn.config_context(enable_metadata_routing=routing):
        found = learned(regression=AROUND[name](piped(LinearRegression())), weights="w")
    assert_allclose(bounds_of(found), expected, atol=1e-7)
    assert "sample_weight" not in warned(found)


@pytest.mark.parametrize("name", ["nothing", "pipeline", "search", "vote"])
def test_routed_weights_that_miss_the_predictor_are_warned_of(name):
    def routed(last):
        scaler = StandardScaler().set_fit_request(sample_weight=True)
        model = make_pipeline(scaler, last)
        model = piped(model) if name == "pipeline" else AROUND[name](model)
        if name == "search":
            model.scoring = get_scorer(model.scoring).set_score_request(sample_weight=True)
        return warned(learned(regression=model, weights="w"))

    with sklearn.config_context(enable_metadata_routing=True):
        assert routed(KNeighborsRegressor()).count("KNeighborsRegressor was fitted without") == 1
        assert "sample_weight" not in routed(Ridge().set_fit_request(sample_weight=True))


def test_the_users_own_routing_is_followed():
    x, a, _ = arrays()
    with sklearn.config_context(enable_metadata_routing=True):
        model = make_pipeline(
            StandardScaler().set_fit_request(sample_weight=True),
            LogisticRegression(C=0.01).set_fit_request(sample_weight=False),
        )
        found = learned(propensity=model, weights="w").diagnostics.propensity
        model.fit(x[FOLD == 1], a[FOLD == 1], sample_weight=WEIGHTS[FOLD == 1])
    assert_allclose(found[FOLD == 0], model.predict_proba(x[FOLD == 0])[:, 1])


def test_a_calibrated_pipeline_keeps_its_weights():
    plain, typed = (
        learned(propensity=CalibratedClassifierCV(model, cv=2), weights="w")
        for model in (LogisticRegression(), piped(LogisticRegression()))
    )
    assert_allclose(bounds_of(typed), bounds_of(plain))


def test_a_stack_of_classifiers_needs_no_last_step():
    x, a, _ = arrays()
    model = StackingClassifier([("one", LogisticRegression())], cv=2)
    found = learned(propensity=model).diagnostics.propensity
    model.fit(x[FOLD == 1], a[FOLD == 1])
    assert_allclose(found[FOLD == 0], model.predict_proba(x[FOLD == 0])[:, 1])


def test_an_ensemble_of_quantiles():
    def model(tau):
        return GradientBoostingRegressor(loss="quantile", alpha=tau, n_estimators=5)

    expected = bounds_of(learned(quantile=lambda tau: piped(model(tau))))
    assert_allclose(bounds_of(learned(quantile=model)), expected)


@pytest.mark.parametrize("site", ["site", "C(site)"])
def test_columns_by_name_or_position(site):
    number = ("passthrough", ["x0"])
    for meant, first in [
        ("x0", FunctionTransformer(lambda x: x[:, :1])),
        ("x0", make_column_transformer(number)),
        ("x0 + site", make_column_transformer(number, (OneHotEncoder(drop="first"), ["site"]))),
    ]:
        options = {"covariates": f"x0 + x1 + {site}", "lambdas": 1}
        found = learned(regression=make_pipeline(first, LinearRegression()), **options)
        expected = learned(outcome_covariates=meant, **options)
        assert_allclose(bounds_of(found), bounds_of(expected), atol=1e-7)


def picking(factors, numbers=("x0",)):
    numbers = numbers if callable(numbers) else list(numbers)
    columns = make_column_transformer((OneHotEncoder(), factors), ("passthrough", numbers))
    return make_pipeline(columns, LinearRegression())


@pytest.mark.parametrize(
    "model",
    [
        picking(make_column_selector(dtype_include="category")),
        picking(make_column_selector("^site$")),
        picking(lambda table: (table.dtypes == "category").to_numpy()),
        AROUND["search"](picking(make_column_selector(dtype_exclude="number"))),
        picking(make_column_selector(dtype_include=bool), make_column_selector(".")),
    ],
)
def test_factors_by_dtype_or_pattern(model):
    options = {"covariates": "x0 + site", "lambdas": 1}
    found = learned(regression=model, **options)
    assert_allclose(bounds_of(found), bounds_of(learned(**options)), atol=1e-7)
    assert "selectors" not in warned(found)


def test_a_selector_that_finds_no_factor_in_any_form_is_warned_of():
    model = picking(make_column_selector(dtype_include=bool))
    assert "takes no account of 'site'" in warned(learned(regression=model, covariates="x0 + site"))
    assert "selectors" not in warned(learned(regression=model, covariates="x0 + x1"))


@pytest.mark.parametrize(
    "make",
    [
        lambda seed: RidgeCV(np.logspace(-1, 3, 9), cv=KFold(2, shuffle=True, random_state=seed)),
        lambda seed: piped(RidgeCV(np.logspace(-1, 3, 9), cv=ShuffleSplit(1, random_state=seed))),
        lambda seed: GridSearchCV(
            piped(Ridge()), {"ridge": [ExtraTreeRegressor(max_depth=2, random_state=seed)]}, cv=2
        ),
    ],
)
def test_the_seed_reaches_splitters_and_candidates(make):
    unset, given = (bounds_of(learned(regression=make(one), seed=3)) for one in (None, 3))
    assert (unset == given).all()
    assert (bounds_of(learned(regression=make(3), seed=4)) == given).all()


def test_a_pickle_carries_lambdas():
    result = learned(
        quantile=lambda tau: QuantileRegressor(quantile=tau, alpha=0),
        regression=make_pipeline(FunctionTransformer(lambda x: x[:, :2]), LinearRegression()),
    )
    carried = pickle.loads(pickle.dumps(result))
    assert carried.to_frame().equals(result.to_frame())
    assert carried.influence(3).equals(result.influence(3))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regression": KNeighborsRegressor(150)}, "KNeighborsRegressor failed to predict"),
        ({"regression": piped(Ridge(-1))}, r"Pipeline \(of .*Ridge\) failed to fit.*alpha"),
        ({"regression": SVC(), "outcome": "y > 0"}, "SVC predicts labels.*predict_proba"),
        ({"propensity": piped(SVC())}, "SVC.* predicts labels"),
        ({"regression": RandomForestClassifier(2), "outcome": "(y > 0) + 2 * (y > 1)"}, "labels"),
        ({"quantile": lambda tau: Ridge(quantile=tau)}, "quantile failed at τ"),
        ({"quantile": lambda tau: None}, "returned None"),
        ({"regression": piped(KNeighborsRegressor()), "weights": "w"}, "must take sample_weight"),
        (
            {"regression": make_pipeline(make_column_transformer(("drop", ["age"])), Ridge())},
            "with the columns 'x0', 'x1'",
        ),
    ],
)
def test_a_learner_that_fails_is_named(options, message):
    with pytest.raises(InputError, match=message):
        learned(**options)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
@pytest.mark.parametrize(("times", "plus"), [(1e-3, 0), (0.1, 0), (1e3, 0), (1, 1e6)])
def test_a_unit_changes_nothing_or_is_warned_of(times, plus):
    data = STUDY.assign(x0=STUDY["x0"] * times + plus)
    assert "depends on the unit of 'x0'" in warned(
        learned(data, propensity=LogisticRegression(), regression=Ridge())
    )
    for model in (make_pipeline(StandardScaler(), Ridge()), LinearRegression()):
        found = learned(data, regression=model)
        assert "unit" not in warned(found)
        assert_allclose(bounds_of(found), bounds_of(learned(regression=model)), atol=1e-6)


def test_ordinary_units_are_not_warned_of():
    data = STUDY.assign(x0=np.round(50 + 15 * STUDY["x0"]))
    assert "unit" not in warned(learned(data, propensity=LogisticRegression(), regression=Ridge()))
    data["x1"] = np.round(np.exp(10 + data["x1"]))
    for model in (RandomForestRegressor(3), DecisionTreeRegressor(max_depth=3)):
        assert "unit" not in warned(learned(data, regression=model))


def clinics(seed, count=25):
    """There is no effect. The arms' raw means differ by 1, with a standard error of 0.1."""
    row = np.arange(500)
    clinic, busy = row % count, row % count % 2
    noise = np.random.default_rng(seed).normal(size=(2, 500))
    a = np.where(busy, row // count % 4 > 0, row // count % 4 == 0)
    return pd.DataFrame({"a": a, "y": 2.0 * busy + noise[0], "x0": noise[1], "clinic": clinic})


BOOSTED = {"estimator": "dvds", "learners": "boosting", "lambdas": 1}


@pytest.mark.parametrize("spelling", ["C(clinic)", "C(clinic, contr.sum)", None])
def test_boosting_adjusts_for_many_small_levels(spelling):
    """It is compared with the estimate of someone who knows which clinics are alike."""
    errors = []
    for data in map(clinics, range(4)):
        means = data.groupby([data["clinic"] % 2, "a"])["y"].mean().unstack()
        expected = np.average(means[True] - means[False], weights=[13, 12])
        data = data if spelling else pd.get_dummies(data, columns=["clinic"])  # noqa: PLW2901
        covariates = f"x0 + {spelling}" if spelling else list(data.columns[2:])
        result = analyze(data, covariates=covariates, **BOOSTED)
        assert "shrinks" not in warned(result)
        errors.append(bounds_of(result)[0, 0] - expected)
    assert abs(np.mean(errors)) < 0.05  # half a standard error of one estimate


def test_levels_too_small_for_boosting_are_warned_of():
    result = analyze(clinics(0, 50), covariates="x0 + C(clinic)", **BOOSTED)
    assert "levels of 'clinic' with fewer than 20 rows" in warned(result)


def test_boosting_that_cannot_split_is_warned_of():
    few = analyze(STUDY.head(45), **BOOSTED)
    assert few.diagnostics.propensity.nunique() <= 5  # one value for each fold
    assert warned(few).count("could make no split") == 1
    noise = STUDY.assign(x0=np.random.default_rng(0).normal(size=N))
    assert "no split" not in warned(analyze(noise, covariates="x0", **BOOSTED | {"lambdas": 2}))
