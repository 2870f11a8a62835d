"""A time to an event, as the outcome of the core's functions."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsens._errors import InputError, check_choice

MEASURES = "rmst", "risk", "time_lost", "hazard_ratio"


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Censored:
    """Censored times, given in place of `y`. The arrays and the horizon may be traced.

    Censoring before the horizon is handled by inverse probability of censoring weights, from each
    arm's Kaplan–Meier curve. The estimator must be "sipw". A hazard ratio, and any measure with
    `entry`, come from the risk sets instead, and their bounds from a local search.

    Attributes:
        time: `(n,)`, from the start of treatment to the event or to the end of follow-up.
        event: `(n,)`: 0 for a censored row, and 1 for an event. With `cause`, any other code is an
            event too.
        horizon: The time up to which the arms are compared. Only a hazard ratio can do without.
        measure: "rmst", the restricted mean survival time; "time_lost", the restricted mean time
            lost; "risk", the cumulative incidence at the horizon; or "hazard_ratio", from a
            weighted Cox model with Breslow's method for ties.
        cause: The code of the event that is measured, where others compete with it.
        entry: `(n,)`, for delayed entry: a row is at risk after this time, and up to its `time`.

    Examples:
        >>> from jaxsens import core
        >>> x, a = [[0.0], [1.0], [0.0], [1.0], [0.0], [1.0]], [0, 0, 0, 1, 1, 1]
        >>> y = core.Censored([1, 2, 9, 3, 8, 9], [1, 0, 0, 1, 1, 0], horizon=5, measure="risk")
        >>> print(f"{core.bounds(x, a, y, 1.0).lower[0]:.2f}")
        0.00
    """

    time: ArrayLike
    event: ArrayLike
    horizon: ArrayLike | None = None
    measure: str = dataclasses.field(default="rmst", metadata={"static": True})
    cause: int | None = dataclasses.field(default=None, metadata={"static": True})
    entry: ArrayLike | None = None

    def __post_init__(self) -> None:
        check_choice("measure", self.measure, MEASURES)
        if self.cause is not None and self.measure == "rmst":
            raise InputError(
                "measure='rmst' cannot go with cause=: the time free of one cause has no meaning "
                "where others compete. Use 'risk', 'time_lost' or 'hazard_ratio'."
            )
        if self.cause == 0:
            raise InputError("cause=0 is the code of a censored row. Give that of an event.")

    def struck(self, event: Array) -> Array:
        """Which rows have the measured event."""
        return event == (1 if self.cause is None else self.cause)

    def outcomes(self, time: Array, event: Array, horizon: Array) -> tuple[Array, Array]:
        """Each row's `y`, or NaN if it is invalid; and 1 unless it is censored too soon."""
        struck = self.struck(event) & (time <= horizon)
        if self.measure == "risk":
            y = struck.astype(time.dtype)
        elif self.measure != "time_lost":
            y = jnp.where(time < horizon, time, horizon)
        else:
            y = jnp.where(struck, horizon - time, 0)
        coded = (event == 0) | (event == 1) if self.cause is None else jnp.isfinite(event)
        valid = coded & (time >= 0) & (horizon > 0)
        valid &= jnp.isfinite(horizon) | (self.measure == "hazard_ratio")
        return jnp.where(valid, y, jnp.nan), ((event != 0) | (time >= horizon)).astype(y.dtype)
