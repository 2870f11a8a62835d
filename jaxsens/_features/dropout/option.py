"""The option `dropout`, of `analyze` and of the core."""

import dataclasses
import numbers
from collections.abc import Hashable, Sequence

import jax
from jax.typing import ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dropout:
    """Weigh those who stayed in the study so that they stand for those who left.

    A null outcome marks a dropout, and one logistic regression on the covariates and the arm gives
    the odds of it. With censored times it is the censoring that is modelled, by Cox's regression
    with a baseline for each arm. The model is refitted in every resample.

    Attributes:
        covariates: What dropout depends on, if not the analysis's own covariates: a formula or a
            list of columns, or in the core an `(n, k)` array.
        Lambda: By how much something unmeasured may raise or lower a row's odds of dropping out.
            It compounds with the treatment's Λ. In the core it may be traced.

    Examples:
        >>> import jaxsens
        >>> jaxsens.Dropout("age + wt71", Lambda=2)
        Dropout(covariates='age + wt71', Lambda=2)
    """

    covariates: str | Sequence[Hashable] | ArrayLike | None = None
    Lambda: ArrayLike = 1

    @property
    def _confounded(self) -> bool:
        """Whether its Λ is, or may be, other than 1."""
        return not (isinstance(self.Lambda, numbers.Real) and self.Lambda == 1)
