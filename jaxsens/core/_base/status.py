"""How a sample or resample ended."""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsens.core._base.entry import exportable
from jaxsens.core._base.numerics import namespace


class Status(enum.IntEnum):
    """The codes in `Bounds.status`. Any code but `OK` comes with NaN bounds.

    `UNDEFINED` and `CROSSED` apply to single values of Λ, and the bounds at the other values are
    kept.
    """

    OK = 0
    EMPTY_ARM = 1
    NOT_CONVERGED = 2
    SEPARATED = 3
    INVALID_INPUT = 4
    UNDEFINED = 5
    SHORT_FOLLOW_UP = 6
    CROSSED = 7
    UNSETTLED = 8

    @property
    def message(self) -> str:
        """The cause, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "success",
    Status.EMPTY_ARM: "one arm has no rows",
    Status.NOT_CONVERGED: "the propensity fit did not converge",
    Status.SEPARATED: "the covariates separate the arms completely",
    Status.INVALID_INPUT: "an input is not finite or is out of range",
    Status.UNDEFINED: "the estimate is not defined, as for a ratio of zero to zero",
    Status.SHORT_FOLLOW_UP: "the last row of an arm is censored before the horizon",
    Status.CROSSED: "the sensitivity model gave a lower bound above the upper",
    Status.UNSETTLED: "the search for the bounds did not settle",
}


def first_failure(status: Array, *checks: tuple[ArrayLike, Status]) -> Array:
    """Keep a failure. Otherwise give the code of the first check that is true."""
    where = namespace(status).where
    for failed, code in checks:
        status = where((status == Status.OK) & failed, np.int32(code), status)
    return status


@exportable
class Bounds(NamedTuple):
    """The least and greatest estimate at each Λ. From `bootstrap`, a row for each resample.

    Attributes:
        lower: Shape `(len(lambdas),)`, or `(n_boot, len(lambdas))`.
        upper: The same shape.
        status: A `Status` code, shape `()` or `(n_boot,)`.
    """

    lower: Array
    upper: Array
    status: Array
