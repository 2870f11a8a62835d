"""The published and reference numbers."""

import numpy as np
import pandas as pd
import pytest
import rdata
from numpy.testing import assert_allclose
from studies import FISH, NHEFS, assert_accurate, bounds_of, reference

import jaxsens


def cases(name, keys=("estimand", "estimator")):
    for values, rows in reference(name).groupby(list(keys)):
        yield dict(zip(keys, values, strict=True)), np.exp(rows["log_lambda"].unique()), rows


def assert_bounds(result, rows, tolerance):
    assert_allclose(bounds_of(result), rows[["lower", "upper"]].T, atol=tolerance, rtol=0)


@pytest.mark.newest
def test_fish_bounds(fish):
    for options, lambdas, rows in cases("fish_bounds"):
        assert_bounds(
            jaxsens.analyze(fish, **FISH, **options, lambdas=lambdas, n_boot=0), rows, 1e-7
        )


@pytest.mark.accuracy
@pytest.mark.newest
def test_fish_resamples(fish):
    resamples = reference("fish_resample_counts").to_numpy().T
    for options, lambdas, rows in cases("fish_resample_bounds"):
        draws = jaxsens.analyze(fish, **FISH, **options, lambdas=lambdas, resamples=resamples).draws
        for side in ("lower", "upper"):
            expected = rows.pivot(index="resample", columns="log_lambda", values=side)
            assert_accurate(getattr(draws, side), expected.to_numpy(), np.log2(fish["mercury"]))


def test_nhefs_bounds():
    data = jaxsens.datasets.load_nhefs()
    for options, lambdas, rows in cases("nhefs_bounds"):
        effect = {} if "mean" in options["estimand"] else {"treatment": "qsmk", "missing": "drop"}
        result = jaxsens.analyze(data, **NHEFS, **options, **effect, lambdas=lambdas, n_boot=0)
        assert_bounds(result, rows, 1e-7)


def test_survey_weights(fish):
    for options, lambdas, rows in cases("fish_survey_weighted"):
        options |= {"weights": "survey_weight", "lambdas": lambdas, "n_boot": 0}
        assert_bounds(jaxsens.analyze(fish, **FISH, **options), rows, 1e-6)


def test_quantile_balancing(fish):
    for options, lambdas, rows in cases("fish_quantile_balancing", ["estimand"]):
        options |= {"estimator": "quantile_balancing", "lambdas": lambdas, "n_boot": 0}
        assert_bounds(jaxsens.analyze(fish, **FISH, **options), rows, 1e-5)


@pytest.mark.newest
def test_lipschitz(fish):
    for options, lambdas, rows in cases("fish_lipschitz", ["constant"]):
        model = jaxsens.Lipschitz(options["constant"], ["age", "income", "log2(mercury)"])
        result = jaxsens.analyze(fish, **FISH, lambdas=lambdas, n_boot=0, lipschitz=model)
        assert_bounds(result, rows, 1e-5)


def test_overlap_and_trimmed_populations(fish):
    for name, lambdas, rows in cases("fish_overlap", ["population"]):
        options = {"estimand": "ato"} if name["population"] == "ato" else {"trim": 0.1}
        assert_bounds(
            jaxsens.analyze(fish, **FISH, **options, lambdas=lambdas, n_boot=0), rows, 1e-6
        )


def test_three_arms(fish, fish_folder):
    servings = rdata.read_rda(fish_folder / "nhanes.fish.rda")["nhanes.fish"]["fish"].to_numpy()
    data = fish.assign(
        fish_level=np.select([servings == 0, servings <= 1], ["none", "low"], "high")
    )
    study = FISH | {"covariates": FISH["covariates"].replace("C(race)", "race")}
    for arms, lambdas, rows in cases("fish_three_arms", ["treated", "control"]):
        assert_bounds(jaxsens.analyze(data, **study | arms, lambdas=lambdas, n_boot=0), rows, 1e-6)


def test_survival(fish_folder):
    data = pd.read_csv(fish_folder / "rotterdam.csv")
    terms = "age + meno + size + grade + log1p(nodes) + log1p(pgr) + log1p(er) + chemo"
    for measure, rows in reference("rotterdam_survival").groupby("measure"):
        outcome = jaxsens.Survival("dtime", "death", horizon=1826, measure=measure)
        result = jaxsens.analyze(
            data, treatment="hormon", outcome=outcome, covariates=terms, n_boot=0
        )
        assert_allclose(bounds_of(result), rows[["lower", "upper"]].T, rtol=1e-6)


def test_matched_pairs(fish):
    pairs = fish.dropna().pivot(index="pair", columns="fish_level", values="mercury")
    rows = reference("fish_matched_pairs")
    differences = np.log2(pairs["high"] / pairs["low"])
    table = jaxsens.matched_pairs(differences, np.exp(rows["log_gamma"]), alpha=0.1).to_frame()
    assert list(table) == ["Gamma", "lower", "upper", "ci_lower", "ci_upper"]
    assert_allclose(table.iloc[:, 1:], rows[table.columns[1:]], atol=1e-6, rtol=0)


def test_covariate_benchmarks(fish):
    table = jaxsens.analyze(fish, **FISH, n_boot=0).benchmark()
    expected = {
        "education": (6.28, 1.45),
        "income": (2.96, 1.32),
        "race": (2.75, 1.63),
        "age": (2.35, 1.36),
    }
    for name, values in expected.items():
        assert tuple(table.loc[name, ["max", "median"]]) == pytest.approx(values, abs=0.005)


def test_the_papers_propensity_range(fish):
    propensity = jaxsens.analyze(fish, **FISH, n_boot=0).diagnostics.propensity
    assert (propensity.min(), propensity.max()) == pytest.approx((0.014, 0.794), abs=5e-4)


def test_fish_with_uneven_confounding(fish):
    for power, rows in reference("fish_uneven").groupby("power"):
        options = {"model": jaxsens.Marginal(power=power), "lambdas": rows["Lambda"], "n_boot": 0}
        assert_bounds(jaxsens.analyze(fish, **FISH, **options), rows, 1e-6)
