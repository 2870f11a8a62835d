"""The method as pure JAX: arrays in, pytrees out, ready for `jit`, `vmap` and `grad`.

The functions work in the caller's precision and change no JAX setting.
"""

from jaxsens.core._api import bootstrap, bounds, shifted_estimate
from jaxsens.core._interval import Interval, percentile_interval
from jaxsens.core._models import RidgeLogistic
from jaxsens.core._optax import OptaxModel
from jaxsens.core._protocol import Fit, PropensityModel
from jaxsens.core._status import Bounds, Status

__all__ = [
    "Bounds",
    "Fit",
    "Interval",
    "OptaxModel",
    "PropensityModel",
    "RidgeLogistic",
    "Status",
    "bootstrap",
    "bounds",
    "percentile_interval",
    "shifted_estimate",
]
