"""The treatment `Dose`."""

import dataclasses
import numbers
from collections.abc import Hashable

from jaxsens._errors import InputError

_MAX_DEGREE = 6


@dataclasses.dataclass(frozen=True)
class Dose:
    """A continuous treatment, as the `treatment` of `analyze`.

    The dose is taken to be normal, with a mean that is linear in the covariates and a constant
    variance. A row's weight is the dose's overall density over its density given the covariates.
    Hidden confounding may change the conditional density by a factor of up to Λ, so here Λ is a
    ratio of densities and not an odds ratio. The dose-response curve is a weighted polynomial, and
    the effect is its rise from the dose `control` to the dose `treated`. The bounds come from a
    local search.

    Attributes:
        column: A column, or an expression such as `"log(cigarettes)"`. The doses `treated` and
            `control` are in its units.
        degree: The degree of the dose-response polynomial, from 1 for a straight line to 6.

    Examples:
        >>> import jaxsens
        >>> data, dose = jaxsens.datasets.load_nhefs().dropna(), jaxsens.Dose("smokeintensity")
        >>> study = dict(outcome="wt82_71", covariates="sex + age", lambdas=1.25, n_boot=0)
        >>> result = jaxsens.analyze(data, treatment=dose, treated=30, control=10, **study)
        >>> result.to_frame()[["lower", "upper"]].round(1)
           lower  upper
        0   -1.7    2.4
    """

    column: Hashable
    degree: int = 2

    def __post_init__(self) -> None:
        degree = self.degree
        if isinstance(degree, bool) or not (
            isinstance(degree, numbers.Integral) and 1 <= degree <= _MAX_DEGREE
        ):
            raise InputError(
                f"Dose(degree=) must be a whole number from 1 to {_MAX_DEGREE}, not {degree!r}."
            )
        object.__setattr__(self, "degree", int(degree))
