"""All that the outer layers may take from the core, beside its public names."""

from jaxsens.core._arguments import as_count, check_lambdas
from jaxsens.core._base.numerics import power_of_two
from jaxsens.core._base.rows import Rows
from jaxsens.core._base.runner import Runner
from jaxsens.core._bounding.arms import SIDES, Arms, Solver
from jaxsens.core._bounding.scores import Scores, arm_scores, binary_nuisances, transformed
from jaxsens.core._bounding.shift import Shift
from jaxsens.core._fitting import folds
from jaxsens.core._fitting.basis import Basis, Unread, Whitening, whiten
from jaxsens.core._fitting.linear import Regression
from jaxsens.core._fitting.propensity import Design, Propensity
from jaxsens.core._fitting.scores import FixedScores
from jaxsens.core._resampling.intervals import INTERVALS, IntervalMethod
from jaxsens.core._resampling.normal import normal_limits
from jaxsens.core._resampling.percentile import MAX_FAILED_SHARE, low_quantile
from jaxsens.core._resampling.plans import RESAMPLINGS, Given, Multinomial, Plan, Poisson, Units
from jaxsens.core._resampling.slices import (
    CPU_BUDGET,
    accelerator_budget,
    resample_bytes,
    slice_size,
)
from jaxsens.core._study.estimands import Estimand
from jaxsens.core._study.estimators import ESTIMATORS, Estimator
from jaxsens.core._study.method import Method, as_method
from jaxsens.core._study.prepare import other_covariates, prepare
from jaxsens.core._study.questions import (
    bounds_solver,
    full_limits,
    influence,
    limits,
    resample,
    shift_solver,
)
from jaxsens.core._study.scales import SCALES, finish
from jaxsens.core._study.values import Data, Resample, Study

__all__ = [
    "CPU_BUDGET",
    "ESTIMATORS",
    "INTERVALS",
    "MAX_FAILED_SHARE",
    "RESAMPLINGS",
    "SCALES",
    "SIDES",
    "Arms",
    "Basis",
    "Data",
    "Design",
    "Estimand",
    "Estimator",
    "FixedScores",
    "Given",
    "IntervalMethod",
    "Method",
    "Multinomial",
    "Plan",
    "Poisson",
    "Propensity",
    "Regression",
    "Resample",
    "Rows",
    "Runner",
    "Scores",
    "Shift",
    "Solver",
    "Study",
    "Units",
    "Unread",
    "Whitening",
    "accelerator_budget",
    "arm_scores",
    "as_count",
    "as_method",
    "binary_nuisances",
    "bounds_solver",
    "check_lambdas",
    "finish",
    "folds",
    "full_limits",
    "influence",
    "limits",
    "low_quantile",
    "normal_limits",
    "other_covariates",
    "power_of_two",
    "prepare",
    "resample",
    "resample_bytes",
    "shift_solver",
    "slice_size",
    "transformed",
    "whiten",
]
