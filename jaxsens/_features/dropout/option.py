"""The option `dropout`, of `analyze` and of the core."""

import dataclasses
import numbers
from collections.abc import Hashable, Sequence

import jax
from jax.typing import ArrayLike


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Dropout:
    """Inverse probability of censoring weights, as the `dropout` of `analyze`.

    A missing outcome marks a person who dropped out. The probability of dropping out is modelled by
    a logistic regression on the covariates and the treatment. With a `Survival` outcome the
    censoring is modelled instead, by a Cox regression stratified by arm. With `Sustained` it is the
    loss to follow-up, by a pooled logistic regression. The model is refitted in every resample.

    Attributes:
        covariates: The covariates of the dropout model, as a formula or a list of columns, or in
            the core an `(n, k)` array. The default is the covariates of the propensity model.
        Lambda: The factor by which unmeasured causes may raise or lower a row's odds of dropping
            out. It compounds with the treatment's Λ. In the core it may be traced.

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
