"""All that the outer layers may take from the core, beside its public names."""

from jaxsens.core._api.arguments import as_count, check_lambdas
from jaxsens.core._base.derivatives import no_derivative
from jaxsens.core._base.numerics import power_of_two
from jaxsens.core._base.runner import INLINE, Runner
from jaxsens.core._base.typing import HostOrDevice, PyTree
from jaxsens.core._fitting import folds
from jaxsens.core._fitting.basis import Basis, HostCovariates, Whitening, whiten
from jaxsens.core._fitting.linear import Regression
from jaxsens.core._fitting.propensity import Design, Propensity
from jaxsens.core._fitting.scores import FixedScores
from jaxsens.core._inference.intervals import INTERVALS, IntervalMethod
from jaxsens.core._inference.normal import normal_limits
from jaxsens.core._inference.percentile import MAX_FAILED_SHARE, low_quantile
from jaxsens.core._inference.plans import RESAMPLINGS, Given, Multinomial, Plan, Poisson, Units
from jaxsens.core._inference.tipping import MAX_TIPPING_POINT
from jaxsens.core._kernels.arms import SIDES, Arms, Solver
from jaxsens.core._kernels.rows import TINY_PLACES, Rows
from jaxsens.core._kernels.slices import CPU_BUDGET, accelerator_budget, resample_bytes, slice_size
from jaxsens.core._problem.estimands import Estimand
from jaxsens.core._problem.estimators import ESTIMATORS, Estimator
from jaxsens.core._problem.line import means_of, resample, weigh_full_sample
from jaxsens.core._problem.method import PROPENSITIES, Method, as_method, check_model
from jaxsens.core._problem.precision import in_float32, is_accurate, table_suits_float32
from jaxsens.core._problem.prepare import other_covariates, prepare, with_dropout_strength
from jaxsens.core._problem.questions import (
    bounds_solver,
    full_limits,
    influence,
    shift_solver,
    worst_case_weights,
)
from jaxsens.core._problem.scales import SCALES, contrast
from jaxsens.core._problem.values import Data, Resample, StepData, Study
from jaxsens.core._selection.cox import RelativeRisks, product_limit
from jaxsens.core._selection.dropout import Dropout
from jaxsens.core._selection.modelled import ModelledStep
from jaxsens.core._sensitivity.custom import for_standard_errors
from jaxsens.core._sensitivity.marginal import Marginal
from jaxsens.core._sensitivity.protocol import named_arrays
from jaxsens.core._sensitivity.scores import Scores, arm_scores, binary_nuisances, transformed
from jaxsens.core._sensitivity.shift import Shift

__all__ = [
    "CPU_BUDGET",
    "ESTIMATORS",
    "INLINE",
    "INTERVALS",
    "MAX_FAILED_SHARE",
    "MAX_TIPPING_POINT",
    "PROPENSITIES",
    "RESAMPLINGS",
    "SCALES",
    "SIDES",
    "TINY_PLACES",
    "Arms",
    "Basis",
    "Data",
    "Design",
    "Dropout",
    "Estimand",
    "Estimator",
    "FixedScores",
    "Given",
    "HostCovariates",
    "HostOrDevice",
    "IntervalMethod",
    "Marginal",
    "Method",
    "ModelledStep",
    "Multinomial",
    "Plan",
    "Poisson",
    "Propensity",
    "PyTree",
    "Regression",
    "RelativeRisks",
    "Resample",
    "Rows",
    "Runner",
    "Scores",
    "Shift",
    "Solver",
    "StepData",
    "Study",
    "Units",
    "Whitening",
    "accelerator_budget",
    "arm_scores",
    "as_count",
    "as_method",
    "binary_nuisances",
    "bounds_solver",
    "check_lambdas",
    "check_model",
    "contrast",
    "folds",
    "for_standard_errors",
    "full_limits",
    "in_float32",
    "influence",
    "is_accurate",
    "low_quantile",
    "means_of",
    "named_arrays",
    "no_derivative",
    "normal_limits",
    "other_covariates",
    "power_of_two",
    "prepare",
    "product_limit",
    "resample",
    "resample_bytes",
    "shift_solver",
    "slice_size",
    "table_suits_float32",
    "transformed",
    "weigh_full_sample",
    "whiten",
    "with_dropout_strength",
    "worst_case_weights",
]
