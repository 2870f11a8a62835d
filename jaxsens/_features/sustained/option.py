"""The treatment `Sustained`."""

import dataclasses
from collections.abc import Hashable

from jaxsens._errors import InputError
from jaxsens.core._parts import as_count

_MAX_HORIZON = 10_000


@dataclasses.dataclass(frozen=True)
class Sustained:
    """A treatment over time, in a table with a row for each person and period.

    This is the per-protocol analysis of a target trial. The `outcome` of `analyze` is 1 in the
    period of the event, which is a person's last row. `treated` and `control` are two plans: 1 for
    always, 0 for never, or a condition on the row such as `"cd4 < 350"`. Each person counts under a
    plan until they first depart from it, so there is no need to clone rows. The effect contrasts
    the two plans' risks by the horizon, and Λ holds for each period.

    The `covariates` are measured at the start of each period, and may change. The treatment has
    three pooled logistic regressions on them: for first periods, for those after no treatment, and
    for those after treatment. The person is the unit of resampling, unless there is a `cluster`.

    Attributes:
        column: The treatment in each period: a column or condition that is 0 or 1, or boolean.
        person: The column that identifies each person.
        period: The column that orders each person's rows, as evenly spaced numbers or dates. A
            person's first row is their period 1, whatever its value.
        horizon: The number of periods over which the risks are taken. Later rows are left out.
        grace: Under the treated plan, those who have not yet started may start or wait in this many
            first periods.

    Examples:
        >>> import jaxsens
        >>> data = {
        ...     "id": [1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6],
        ...     "month": [1, 2] * 6,
        ...     "drug": [1, 1, 1, 1, 1, 0, 0, 0, 0, 0, 0, 1],
        ...     "died": [0, 0, 0, 1, 0, 0, 0, 1, 0, 1, 0, 0],
        ... }
        >>> drug = jaxsens.Sustained("drug", person="id", period="month", horizon=2)
        >>> result = jaxsens.analyze(data, treatment=drug, outcome="died", lambdas=1, n_boot=0)
        >>> result.arm_means()[["arm", "lower"]].round(2)
               arm  lower
        0  treated    0.5
        1  control    1.0
    """

    column: Hashable
    _: dataclasses.KW_ONLY
    person: Hashable
    period: Hashable
    horizon: int
    grace: int = 0

    def __post_init__(self) -> None:
        horizon = as_count(
            "The horizon of Sustained, a number of periods,", self.horizon, 1, _MAX_HORIZON
        )
        grace = as_count("grace", self.grace, 0, _MAX_HORIZON)
        if grace >= horizon:
            raise InputError(
                f"grace={grace} must be less than horizon={horizon}, or the treated plan would ask "
                "nobody to start."
            )
        object.__setattr__(self, "horizon", horizon)
        object.__setattr__(self, "grace", grace)
