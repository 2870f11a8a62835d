"""Dropout, competing risks, periods, calibration and other statistics give the reference values."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from studies import FISH, NHEFS, bounds_of, reference, said

import jaxsens
from jaxsens import Dropout, Periods, Survival

ROTTERDAM = "age + meno + size + grade + log1p(nodes) + log1p(pgr) + log1p(er) + chemo"
JOB_TRAINING = {
    "treatment": "experimental",
    "outcome": "re78 - re75",
    "covariates": "age + educ + black + married + nodegree + hisp + re74",
}


def cases(name, *keys):
    groups = reference(name).groupby(list(keys), dropna=False)
    return pytest.mark.parametrize(
        (*keys, "rows"), [pytest.param(*key, rows, id=str(key)) for key, rows in groups]
    )


def check(rows, data, tolerance, **options):
    result = jaxsens.analyze(data, lambdas=rows["Lambda"], n_boot=0, **options)
    assert_allclose(bounds_of(result).T, rows[["lower", "upper"]], **tolerance)
    return result


ABSOLUTE, RELATIVE = {"atol": 1e-6, "rtol": 0}, {"rtol": 1e-6}


@cases("nhefs_dropout", "estimand", "dropout_Lambda")
def test_nhefs(estimand, dropout_Lambda, rows):
    options = {"treatment": "qsmk", "estimand": estimand, "dropout": Dropout(Lambda=dropout_Lambda)}
    result = check(rows, jaxsens.datasets.load_nhefs(), ABSOLUTE, **NHEFS, **options)
    assert not result.diagnostics.warnings
    assert "1,629 rows" in said(result)


@cases("rotterdam_follow_up", "time", "event", "measure", "dropout_Lambda")
def test_rotterdam(time, event, measure, dropout_Lambda, rows, fish_folder):
    cause = 1 if event == "first_event" else None
    check(
        rows,
        pd.read_csv(fish_folder / "rotterdam.csv"),
        RELATIVE,
        treatment="hormon",
        outcome=Survival(time, event, horizon=1826, measure=measure, cause=cause),
        covariates=ROTTERDAM,
        dropout=None if np.isnan(dropout_Lambda) else Dropout(Lambda=dropout_Lambda),
    )


@cases("three_periods", "treated")
def test_three_periods(treated, rows, fish_folder):
    first = "X1_0 + X2_0"
    second = f"{first} + X1_1 + X2_1 + A_1"
    periods = Periods({"A_1": first, "A_2": second, "A_3": f"{second} + X1_2 + X2_2 + A_2"})
    data, plan = pd.read_csv(fish_folder / "three_periods.csv"), list(map(int, f"{treated:03}"))
    check(rows, data, ABSOLUTE, outcome="Y_B", treatment=periods, treated=plan)


@cases("calibrated", "study", "estimand")
def test_calibrated(study, estimand, rows, fish, fish_folder):
    data, options = fish, FISH
    if study == "job_training":
        data, options = pd.read_csv(fish_folder / "job_training.csv"), JOB_TRAINING
    result = check(rows, data, RELATIVE, estimand=estimand, propensity="calibrated", **options)
    assert result.diagnostics.balance["after"].abs().max() < 1e-7


def hazards(time="dtime", **options):
    return {"outcome": Survival(time, "death", measure="hazard_ratio", **options)}


OF_ROTTERDAM = {
    "hazard_ratio": hazards(),
    "hazard_ratio_by_1826": hazards(horizon=1826),
    "hazard_ratio_by_age": hazards("365 * age + dtime", entry="365 * age"),
    "rate_ratio": {"outcome": jaxsens.Rate("death", "dtime"), "scale": "ratio"},
}
OF_NHEFS = {
    "interaction": {"statistic": jaxsens.Coefficient("qsmk * sex", "qsmk:sex")},
    "median": {"statistic": jaxsens.Quantile(0.5)},
    "max_weight_5": {"max_weight": 5},
    "max_weight_99%": {"max_weight": "99%"},
    "dose": {
        "treatment": jaxsens.Dose("smkintensity82_71", degree=2),
        "treated": 20,
        "control": 0,
        "subset": "smokeintensity <= 25",
    },
}


def sustained(**options):
    return jaxsens.Sustained("drug", person="id", period="month", horizon=10, **options)


OF_COHORT = {
    "cohort": {},
    "cohort_grace": {"treatment": sustained(grace=3)},
    "cohort_rule": {"treated": "marker > -1.5"},
    "cohort_dropout": {"dropout": Dropout(Lambda=1.2)},
}
HAART = jaxsens.Sustained("haartind", person="patient", period="fuptime", horizon=20)


@cases("statistics", "analysis")
def test_other_statistics(analysis, rows, request):
    if analysis in OF_NHEFS:
        data = jaxsens.datasets.load_nhefs().join(reference("nhefs_dose")).dropna()
        options = {"treatment": "qsmk", **NHEFS, **OF_NHEFS[analysis]}
    elif analysis in OF_COHORT:
        data, options = reference("cohort"), {"outcome": "event", "covariates": "marker"}
        options |= {"treatment": sustained(), **OF_COHORT[analysis]}
    elif analysis == "haart":
        data = pd.read_csv(request.getfixturevalue("fish_folder") / "haart.csv")
        options = {"treatment": HAART, "outcome": "event", "covariates": "sex + age + cd4_sqrt"}
    else:
        data = pd.read_csv(request.getfixturevalue("fish_folder") / "rotterdam.csv")
        options = {"treatment": "hormon", "covariates": ROTTERDAM, **OF_ROTTERDAM[analysis]}
    check(rows, data, ABSOLUTE, **options)
