"""Checks on the core's arguments that can be made before their values are known."""

import operator
import warnings
from collections.abc import Sequence
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxsens._errors import AnalysisWarning, InputError, check_choice
from jaxsens.core._fitting.sparse_design import SparseDesign, as_dense, with_values
from jaxsens.core._inference.resamplers import RESAMPLINGS
from jaxsens.core._inference.sampling import Sampling
from jaxsens.core._problem.conflicts import check_together

Lambdas = ArrayLike | list[float] | tuple[float, ...]
Matrix = ArrayLike | SparseDesign
Histories = Matrix | Sequence[Matrix]  # the covariates; or those of each period
Plan = Sequence[int]  # a treatment for each period

# Rounding that moves a column by more than this share of its spread is warned of.
_FLATTENED = 1e-4


def working_type(*given: Matrix) -> np.dtype[np.floating[Any]]:
    """The widest of their types that JAX has enabled, and at least float32."""
    values = [v.dense if isinstance(v := _wrapped(one), SparseDesign) else v for one in given]
    kinds = (_numbers(v).dtype if is_on_host(v) else jnp.asarray(v).dtype for v in values)
    enabled = map(jax.dtypes.canonicalize_dtype, kinds)
    return jnp.promote_types(jnp.result_type(*enabled, float), jnp.float32)


def is_on_host(values: object) -> bool:
    """Whether these are plain numbers, which can be read before JAX converts them."""
    return not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(values))


def as_floats(name: str, values: ArrayLike, dtype: DTypeLike) -> Array:
    """Convert, and warn if that loses what tells a column's rows apart."""
    if not is_on_host(values):
        return jnp.asarray(values, dtype)
    given = _numbers(values, name)
    with np.errstate(all="ignore"):
        rounded = given.astype(dtype)  # JAX would wrap a long integer around.
        if given.dtype.itemsize > rounded.dtype.itemsize and given.ndim and len(given):
            _check_rounding(name, given.astype(np.float64, copy=False), rounded)
    return jnp.asarray(rounded)


def _numbers(values: ArrayLike, name: str = "an array") -> np.ndarray:
    array = np.asarray(values)
    try:
        return array.astype(np.float64) if array.dtype.kind in "OSU" else array
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The core takes numbers, and {name} holds something else. Code text as 0/1 columns, "
            "or give the table to analyze."
        ) from error


def _check_rounding(name: str, given: np.ndarray, rounded: np.ndarray) -> None:
    some = slice(None, None, -(-len(given) // 10_000))
    given, rounded = np.ma.masked_invalid(given[some]), rounded[some]
    # A device takes subnormal numbers for zero.
    rounded = np.where(np.abs(rounded) < np.finfo(rounded.dtype).tiny, 0, rounded)
    error, spread = np.abs(given - rounded).max(axis=0), given.std(axis=0)
    # In a constant column, the spread is only rounding of its own.
    lost = np.ma.filled((error > _FLATTENED * spread) & (np.ma.ptp(given, axis=0) > 0), False)
    if lost.any():
        where = f"Column {np.argmax(lost)} of {name}" if given.ndim == 2 else name
        warnings.warn(
            f"{where} loses its differences in {rounded.dtype}, because of its offset or scale, "
            "so the result is unreliable. Centre and scale it first, or enable JAX's x64 mode.",
            AnalysisWarning,
            stacklevel=2,
        )


def device_of(x: Array) -> jax.Device:
    """Where an array is; or, if it is traced, where JAX would put one."""
    if not isinstance(x, jax.core.Tracer):
        return next(iter(x.devices()))
    chosen = jax.config.jax_default_device  # type: ignore[attr-defined]
    return jax.local_devices(backend=chosen)[0] if isinstance(chosen, str | None) else chosen


def is_cpu(x: Array) -> bool:
    """Whether the program for this array should suit a CPU."""
    if isinstance(x, jax.core.Tracer) and jax.config.jax_default_device is None:  # type: ignore[attr-defined]
        return jax.default_backend() == "cpu"
    return bool(device_of(x).platform == "cpu")


def as_vector(name: str, values: ArrayLike, y: Array) -> Array:
    """One value a row, in the type of `y`."""
    array = as_floats(name, values, y.dtype)
    if array.shape != y.shape:
        raise InputError(f"{name} must have shape {y.shape} like y, not {array.shape}.")
    return array


def as_labels(name: str, values: ArrayLike | None, y: Array) -> Array | None:
    """An integer for each row, or None."""
    if values is None:
        return None
    if not isinstance(values, Array):  # Long identifiers would be cut to 32 bits.
        values = np.unique(values, return_inverse=True)[1].reshape(np.shape(values))
    labels = jnp.asarray(values)
    if labels.shape != y.shape or labels.dtype.kind not in "biu":
        raise InputError(
            f"{name} must be integers of shape {y.shape}, not {labels.dtype} of {labels.shape}."
        )
    return labels


def as_sampling(
    cluster: ArrayLike | None, strata: ArrayLike | None, resampling: str, y: Array
) -> Sampling:
    """Check how the rows were sampled, and how they are to be resampled."""
    check_choice("resampling", resampling, RESAMPLINGS)
    check_together({"resampling": resampling, "strata": strata})
    labels = as_labels("cluster", cluster, y), as_labels("strata", strata, y)
    return Sampling(*labels, resampling == "poisson")


def as_outcomes(name: str, values: ArrayLike, dtype: DTypeLike) -> Array:
    """The vector that gives the others their length and type."""
    array = as_floats(name, values, dtype)
    if array.ndim != 1 or len(array) == 0:
        raise InputError(f"{name} must have shape (n,) with n ≥ 1, not {array.shape}.")
    return array


def as_scalar(name: str, value: ArrayLike, y: Array) -> Array:
    """One number, in the type of `y`."""
    array = jnp.asarray(value, y.dtype)
    if array.size != 1:
        raise InputError(f"{name} must be a single number, not shape {array.shape}.")
    return array.reshape(())


def _wrapped(values: Matrix) -> Matrix:
    """A SciPy matrix is a `SparseDesign` with no dense columns."""
    if hasattr(values, "tocsr"):
        return SparseDesign(values, np.zeros((np.shape(values)[0], 0), cast(Any, values).dtype))
    return values


def as_covariates(name: str, values: Matrix, y: Array) -> Array | SparseDesign:
    """`as_matrix`, for a model that can take sparse columns as they are."""
    values = _wrapped(values)
    if isinstance(values, SparseDesign):
        return with_values(values, as_matrix(name, values.dense, y))
    return as_matrix(name, values, y)


def as_matrix(name: str, values: Matrix, y: Array) -> Array:
    """Some columns, in the type of `y`."""
    values = _wrapped(values)
    if isinstance(values, SparseDesign):
        return as_dense(as_covariates(name, values, y))
    array = as_floats(name, values, y.dtype)
    if array.ndim != 2 or len(array) != len(y):
        hint = " Were rows with missing values dropped from one alone?" if array.ndim == 2 else ""
        raise InputError(f"{name} must have shape ({len(y)}, p), not {array.shape}.{hint}")
    return array


def check_lambdas(values: Lambdas, name: str = "lambdas", symbol: str = "Λ") -> None:
    """Refuse odds ratios that are not finite or are below 1."""
    for value in np.ravel(values):
        if not np.isfinite(value):
            raise InputError(f"{name} must be finite, but one is {value}.")
        if value < 1:
            raise InputError(
                f"{name} must be at least 1, but one is {value:g}. {symbol} is an odds ratio, not "
                f"its logarithm: for log {symbol} = {value:g}, give {np.exp(abs(value)):.4g}."
            )


def as_lambdas(values: Lambdas, y: Array) -> Array:
    """A vector of Λ. Values are checked unless they are traced."""
    if not any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(values)):
        check_lambdas(values)
    array = jnp.atleast_1d(jnp.asarray(values, y.dtype))
    if array.ndim != 1 or len(array) == 0:
        raise InputError(f"lambdas must be a number or a vector, not shape {array.shape}.")
    return array


def as_count(name: str, value: Any, least: int, most: int = 2**31 - 1) -> int:
    """A whole number in a range."""
    try:
        count = operator.index(value)
    except TypeError:
        count = least - 1
    if isinstance(value, bool) or not least <= count <= most:
        raise InputError(f"{name} must be a whole number from {least} to {most:,}, not {value!r}.")
    return count
