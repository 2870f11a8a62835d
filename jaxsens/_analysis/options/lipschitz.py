"""The Lipschitz sensitivity model, as an option."""

import dataclasses
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens._errors import InputError, listing, require
from jaxsens._solvers.lipschitz_callback import smooth_extremes
from jaxsens._tables.sample import Sample
from jaxsens.core import Arm, SensitivityModel
from jaxsens.core._parts import Estimand

MAX_ARM_ROWS = 5000
# z spans Λ², and the solver resolves no wider a range.
MAX_LAMBDA = 1e6
_TRIANGLE_PIVOTS = 32


@dataclasses.dataclass(frozen=True)
class Lipschitz(SensitivityModel):
    """Let the shift in log odds differ between two rows by at most `constant` × their distance.

    Its bounds are linear programs, solved on the host. In the core the distance is on `x` and `y`,
    and only the derivatives by `weights` exist.

    Attributes:
        constant: The Lipschitz constant, ≥ 0. The larger it is, the nearer the plain bounds.
        columns: Columns or expressions to measure distance on. The default is the columns of the
            covariates' design matrix, and the outcome.
        metric: Your own distance: `metric(u, v)` takes `(m, k)` and `(n, k)` arrays of those
            columns, unscaled, and returns the `(m, n)` distances. It must obey the triangle
            inequality. The default is Euclidean, each column over its standard deviation.

    Examples:
        >>> import jaxsens
        >>> data = jaxsens.datasets.load_nhefs().dropna()
        >>> study = dict(treatment="qsmk", outcome="wt82_71", covariates="age + wt71")
        >>> smooth = jaxsens.Lipschitz(0.2, columns=["wt82_71"])
        >>> result = jaxsens.analyze(data.head(200), **study, model=smooth, lambdas=2, n_boot=0)
        >>> result.to_frame()[["lower", "upper"]].round(2)
           lower  upper
        0   1.42   5.19
    """

    _smooth = _lipschitz = True

    constant: float
    columns: Sequence[str] | None = None
    metric: Callable[[np.ndarray, np.ndarray], Any] | None = dataclasses.field(
        default=None, kw_only=True
    )

    def __post_init__(self) -> None:
        if not isinstance(self.constant, numbers.Real) or not 0 <= self.constant < np.inf:
            raise InputError(
                f"The Lipschitz constant must be a finite number ≥ 0, not {self.constant!r}."
            )
        if self.columns is not None:
            columns = tuple(self.columns) if _is_several(self.columns) else (self.columns,)
            if not columns:
                raise InputError("Lipschitz columns is empty. Name some, or leave it out.")
            object.__setattr__(self, "columns", columns)
        if self.metric is not None and not callable(self.metric):
            raise InputError("The Lipschitz metric must be a function of two arrays of rows.")

    def extremes(self, arm: Arm, Lambda: Array) -> tuple[Array, Array]:
        """The arm's least and greatest mean, with distances measured on `arm.x` and `arm.y`."""
        require("highspy", "lipschitz", "The Lipschitz model")
        return smooth_extremes(arm, Lambda, self._reach)

    def _columns(self, x: Array, y: Array, weights: Array) -> Array:
        if self.columns is not None:
            raise InputError(
                "The core has no table in which to find the Lipschitz columns. Leave them out, and "
                "pick from x and y in your own metric."
            )
        if len(y) > 2 * MAX_ARM_ROWS:
            raise InputError(f"The Lipschitz model is limited to {2 * MAX_ARM_ROWS:,} rows.")
        points = jnp.column_stack([x, y])
        if self.metric is None:
            spread = jnp.nanstd(points, axis=0, ddof=1, where=(weights > 0)[:, None])[None]
            points = jnp.where(spread > 0, points / spread, 0)
        return jnp.nan_to_num(points)

    def _reach(self, points: np.ndarray) -> np.ndarray:
        """The constant times the distances. Without a metric, the columns are scaled already."""
        if self.metric is not None:
            return self.constant * _checked(self.metric(points, points), len(points))
        from scipy.spatial.distance import cdist  # noqa: PLC0415 - slow to import

        return np.asarray(self.constant * cdist(points, points))


def _is_several(columns: object) -> bool:
    return isinstance(columns, Iterable) and not isinstance(columns, str)


def describe(model: Lipschitz) -> str:
    """The constant, and the distance that gives it meaning."""
    columns = listing(model.columns or ["the covariate columns and the outcome"])
    kind = "standardised Euclidean" if model.metric is None else "a supplied"
    return f"{model.constant:g} for {kind} distance on {columns}"


def reach_function(
    model: Lipschitz, sample: Sample, estimand: Estimand
) -> Callable[[np.ndarray], np.ndarray]:
    """Return the function from rows to the constant times their distances."""
    require("highspy", "lipschitz", "The Lipschitz model")
    largest = max(int((sample.a == arm).sum()) for arm in (0, 1) if estimand.other[arm])
    if largest > MAX_ARM_ROWS:
        raise InputError(
            f"The Lipschitz model is limited to {MAX_ARM_ROWS:,} rows in an arm, and one has "
            f"{largest:,}. Leave lipschitz= out: the plain bounds contain the Lipschitz bounds."
        )
    if model.columns is None:
        points = np.column_stack([sample.covariates.matrix, sample.y])
    else:
        points = np.column_stack([sample.extras[str(column)] for column in model.columns])

    if model.metric is None:
        counted = points[sample.weights > 0]
        varies = np.nanmax(counted, axis=0) > np.nanmin(counted, axis=0)
        points = points[:, varies] / np.nanstd(counted[:, varies], axis=0, ddof=1)
    points = np.nan_to_num(points)  # A row without an outcome has no weight, so any place serves.
    return lambda rows: model._reach(points[rows])


def _checked(result: Any, n: int) -> np.ndarray:
    """The solver leaves out constraints that the triangle inequality implies, so test it."""
    distances = np.asarray(result, np.float64)
    if distances.shape != (n, n):
        raise InputError(
            f"The Lipschitz metric must return a distance for each pair of rows, shape {(n, n)}, "
            f"not {distances.shape}. scipy.spatial.distance.cdist is an example."
        )
    if not (np.isfinite(distances).all() and (distances >= 0).all()):
        raise InputError("The Lipschitz metric returned a negative or non-finite distance.")
    slack = 1e-7 * distances.max()
    if np.diag(distances).max() > slack or np.abs(distances - distances.T).max() > slack:
        raise InputError("The Lipschitz metric must be symmetric, and zero from a row to itself.")
    for via in distances[:: 1 if n <= 500 else n // _TRIANGLE_PIVOTS]:
        if (distances > via[:, None] + via + slack).any():
            raise InputError(
                "The Lipschitz metric breaks the triangle inequality. A squared distance does so: "
                "take its root."
            )
    return distances
