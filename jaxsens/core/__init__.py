"""The method as pure JAX: arrays in, pytrees out, ready for `jit`, `vmap` and `grad`.

The functions work in the caller's precision and change no JAX setting.
"""

from jaxsens._features.censoring.censored import Censored
from jaxsens.core._api.bootstrap import bootstrap
from jaxsens.core._api.bounds import (
    arm_bounds,
    bounds,
    extremes,
    shifted_estimate,
    worst_case_weights,
)
from jaxsens.core._api.dvds import ScoredBounds, dvds_bounds
from jaxsens.core._api.intervals import analytic_interval, guarded_interval
from jaxsens.core._api.search import search_extremes
from jaxsens.core._api.tipping import tipping_point
from jaxsens.core._api.weights import Weights, fit_weights, resample
from jaxsens.core._base.status import Bounds, Status
from jaxsens.core._fitting.linear import RidgeLogistic
from jaxsens.core._fitting.optax import OptaxModel
from jaxsens.core._fitting.protocol import Fit, PropensityModel
from jaxsens.core._fitting.sparse_design import SparseDesign
from jaxsens.core._inference.percentile import Interval, percentile_interval
from jaxsens.core._sensitivity.protocol import Arm, SensitivityModel

__all__ = [
    "Arm",
    "Bounds",
    "Censored",
    "Fit",
    "Interval",
    "OptaxModel",
    "PropensityModel",
    "RidgeLogistic",
    "ScoredBounds",
    "SensitivityModel",
    "SparseDesign",
    "Status",
    "Weights",
    "analytic_interval",
    "arm_bounds",
    "bootstrap",
    "bounds",
    "dvds_bounds",
    "extremes",
    "fit_weights",
    "guarded_interval",
    "percentile_interval",
    "resample",
    "search_extremes",
    "shifted_estimate",
    "tipping_point",
    "worst_case_weights",
]
