"""What a sensitivity model is: a rule from one arm and a Λ to the arm's least and greatest mean."""

import abc
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsens._errors import InputError


class Arm(NamedTuple):
    """One arm of one resample. Its rows are in any one order, and some have weight zero.

    With no hidden confounding, its mean of `y` has the weights `weights * (own + odds)`.

    Attributes:
        y: `(n,)` outcomes, or residuals under "saipw". They are finite everywhere.
        weights: `(n,)`, zero outside the arm: the resample's count, times the survey weight and the
            factors of the population and of censoring. Only their ratios carry meaning.
        odds: `(n,)` fitted odds against being in this arm. They are finite everywhere.
        own: 1.0 if the arm's own rows are part of the target population, as for the ATE, and
            otherwise 0.0.
        x: `(n, p)`, the design matrix, without an intercept.
        index: Which arm it is, as a Python integer: 0 for the controls, and 1 for the treated or
            the respondents. In the core, it is the arm's value of `a`, however many arms there are.
        data: The model's own `columns` by name, each `(n,)` floats in the order of these rows.
    """

    y: Array
    weights: Array
    odds: Array
    own: float
    x: Array
    index: int = 1  # type: ignore[assignment]
    data: Mapping[str, Array] = {}


class SensitivityModel(abc.ABC):
    """What hidden confounding of strength Λ can do to an arm's mean.

    Subclass it, write `extremes` in JAX, and give an instance as `model=`. It works with the
    estimators "sipw" and "saipw". A model that is a registered pytree is traced like any argument.
    Any other is compiled in as a constant, and again when its attributes, or anything it reads,
    change.

    To get further data about each row in `arm.data`, give the model an attribute `columns`. For
    `analyze` it is a list of columns or expressions, and in the core a dict of `(n,)` arrays.

    Examples:
        The default model, as a user would write it:

        >>> from jaxsens import core
        >>> class Box(core.SensitivityModel):
        ...     def extremes(self, arm, Lambda):
        ...         low = arm.weights * (arm.own + arm.odds / Lambda)
        ...         high = arm.weights * (arm.own + arm.odds * Lambda)
        ...         return core.extremes(arm.y, low, high)
    """

    # Its derivatives by the weights are known to describe it, so they need no check.
    _smooth: ClassVar[bool] = False
    _lipschitz: ClassVar[bool] = False  # for the table of conflicts

    @abc.abstractmethod
    def extremes(self, arm: Arm, Lambda: Array) -> tuple[ArrayLike, ArrayLike]:
        """Return the least and the greatest mean of `arm.y`, as two scalars.

        It is called under `jit` and `vmap`, for each resample, each Λ and each arm that is
        reweighted. Λ = 1 means no hidden confounding, and the range should widen as Λ grows.

        Args:
            arm: An `Arm`. The plain estimate has the weights `weights * (own + odds)`, which are
                zero outside the arm. The rows are in any one order, so a row's own data must come
                from `arm.x` or `arm.data`.
            Lambda: A scalar, at least 1.
        """

    def _columns(self, x: Array, y: Array, weights: Array) -> Array:
        """The core's `arm.x` and then its `arm.data`, for all rows in the caller's order."""
        columns = [x]
        for name, given in named_arrays(self).items():
            if (values := jnp.asarray(given, y.dtype)).shape != y.shape:
                raise InputError(
                    f"{type(self).__name__}.columns[{name!r}] must have shape {y.shape} like y, "
                    f"not {values.shape}."
                )
            columns.append(jnp.where(jnp.isnan(y) & jnp.isnan(values), 0, values))
        return jnp.column_stack(columns)


def named_arrays(model: object) -> dict[str, ArrayLike]:
    """The core's `Arm.data`. Any other kind of `columns`, such as positions, is not for it."""
    given = getattr(model, "columns", None)
    return {k: v for k, v in given.items() if np.ndim(v)} if isinstance(given, Mapping) else {}
