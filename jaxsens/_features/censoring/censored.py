"""A time to an event, as the outcome of the core's functions."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsens._errors import InputError, check_choice


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Censored:
    """Censored times, given in place of `y`. The arrays and the horizon may be traced.

    The rows that are censored before the horizon hand their weight to the others of their arm, by
    the Kaplan–Meier curve of censoring. It serves the estimator "sipw".

    Attributes:
        time: `(n,)`, from the start of treatment to the event or to the end of follow-up.
        event: `(n,)`: 0 for a censored row, and 1 for an event. With `cause`, any other code is an
            event too.
        horizon: The time up to which the arms are compared. Required.
        measure: "rmst", the mean time free of the event up to the horizon; "time_lost", the horizon
            less that; or "risk", the chance of an event by then.
        cause: The code of the event that is measured, where others compete with it.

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

    def __post_init__(self) -> None:
        check_choice("measure", self.measure, ("rmst", "risk", "time_lost"))
        if self.cause is not None and self.measure == "rmst":
            raise InputError(
                "measure='rmst' cannot go with cause=: the time free of one cause has no meaning "
                "where others compete. Use 'risk' or 'time_lost'."
            )
        if self.cause == 0:
            raise InputError("cause=0 is the code of a censored row. Give that of an event.")

    def outcomes(self, time: Array, event: Array, horizon: Array) -> tuple[Array, Array]:
        """Each row's `y`, or NaN if it is invalid; and 1 unless it is censored too soon."""
        struck = (event == (1 if self.cause is None else self.cause)) & (time <= horizon)
        if self.measure == "risk":
            y = struck.astype(time.dtype)
        elif self.measure == "rmst":
            y = jnp.where(time < horizon, time, horizon)
        else:
            y = jnp.where(struck, horizon - time, 0)
        coded = (event == 0) | (event == 1) if self.cause is None else jnp.isfinite(event)
        valid = coded & (time >= 0) & (horizon > 0) & jnp.isfinite(horizon)
        return jnp.where(valid, y, jnp.nan), ((event != 0) | (time >= horizon)).astype(y.dtype)
