"""All that the outer layers may take from the core, beside its public names."""

from jaxsens.core._api.arguments import as_count, check_lambdas
from jaxsens.core._base.derivatives import no_derivative
from jaxsens.core._base.numerics import power_of_two
from jaxsens.core._base.runner import INLINE, Runner
from jaxsens.core._base.typing import HostOrDevice, PyTree
from jaxsens.core._base.user_code import UserCode
from jaxsens.core._fitting import folds
from jaxsens.core._fitting.basis import Basis, HostCovariates, Whitening, whiten
from jaxsens.core._fitting.linear import Regression
from jaxsens.core._fitting.propensity import Design, Propensity
from jaxsens.core._fitting.scores import FixedScores
from jaxsens.core._fitting.sparse_design import MAX_ENTRIES, SparseDesign, entries_of
from jaxsens.core._fitting.sparse_features import MOST_INVERTED
from jaxsens.core._inference.intervals import INTERVALS, IntervalMethod
from jaxsens.core._inference.normal import normal_limits
from jaxsens.core._inference.percentile import MAX_FAILED_SHARE, low_quantile
from jaxsens.core._inference.resamplers import (
    RESAMPLINGS,
    Given,
    Multinomial,
    Poisson,
    Resampler,
    Units,
)
from jaxsens.core._inference.tipping import MAX_TIPPING_POINT
from jaxsens.core._kernels.arms import SIDES, Arms, Solver
from jaxsens.core._kernels.lanes import LANES
from jaxsens.core._kernels.rows import TINY_PLACES, Rows
from jaxsens.core._kernels.slices import CPU_BUDGET, accelerator_budget, resample_bytes, slice_size
from jaxsens.core._problem.conflicts import check_together, unused_options
from jaxsens.core._problem.estimands import Estimand
from jaxsens.core._problem.estimators import ESTIMATORS, Estimator
from jaxsens.core._problem.line import go_on, means_of, refit, resample
from jaxsens.core._problem.means import Means
from jaxsens.core._problem.method import PROPENSITIES, Method, as_method, check_model
from jaxsens.core._problem.outcomes import another_outcome, prepare
from jaxsens.core._problem.precision import (
    in_float32,
    is_accurate,
    table_suits_float32,
    weights_suit_float32,
)
from jaxsens.core._problem.questions import (
    bounds_solver,
    influence,
    shift_solver,
    worst_case_weights,
)
from jaxsens.core._problem.scales import SCALES, arm_means, contrast, usual_scale
from jaxsens.core._problem.statistics import Search
from jaxsens.core._problem.study import other_covariates, with_later_steps, with_strength
from jaxsens.core._problem.tallies import risk_limits, tally
from jaxsens.core._problem.values import Data, Statistic, StatisticData, Study, Weighted
from jaxsens.core._selection.cap import as_cap
from jaxsens.core._selection.logit import loss_by_logit
from jaxsens.core._selection.modelled import ModelledStep
from jaxsens.core._selection.protocol import StepData
from jaxsens.core._sensitivity.custom import for_standard_errors
from jaxsens.core._sensitivity.marginal import Marginal
from jaxsens.core._sensitivity.protocol import named_arrays
from jaxsens.core._sensitivity.scores import Scores, arm_scores, binary_nuisances, transformed
from jaxsens.core._sensitivity.shift import Shift
