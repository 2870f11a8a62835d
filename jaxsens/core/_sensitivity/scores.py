"""The doubly valid, doubly sharp scores of Dorn, Guo and Kallus. They work in JAX and in NumPy.

For one arm and side, with a quantile q of the outcome, H = q + Λ^±1 (y - q), and κ the mean of H
given the covariates, the bound is

    Σ w [own y + other o (H - κ)] over the arm's rows  +  other Σ w κ over the other arm's

divided by the weight of the target population.
"""

from typing import NamedTuple

from jax import Array
from jax.typing import ArrayLike

from jaxsens.core._base.numerics import dot, namespace
from jaxsens.core._base.typing import HostOrDevice, Values
from jaxsens.core._kernels.arms import Arms


class Scores(NamedTuple):
    """The bounds of `dvds` at one Λ. The models are held fixed, so a bound is a weighted mean."""

    terms: HostOrDevice  # (side, arm, places): `arm_scores`, of centred outcomes

    def limits(self, arms: Arms) -> Array:
        return (dot(self.terms, arms.weights.ravel()) / arms.target[None])[None]


def transformed(y: Values, quantile: Values, strength: ArrayLike, side: ArrayLike) -> Values:
    """The transformed outcome H. `side` is -1 for the lower bound and 1 for the upper."""
    residual = y - quantile
    return (
        quantile + namespace(residual).where(side * residual > 0, strength, 1 / strength) * residual
    )


def binary_nuisances(chance: Values, strength: float, side: int) -> tuple[Values, Values]:
    """q and κ of a 0/1 outcome, from its chance of being 1."""
    xp, tau = namespace(chance), strength / (strength + 1)
    if side > 0:
        return xp.where(chance > 1 - tau, 1.0, 0.0), xp.minimum(
            1 - (1 - chance) / strength, strength * chance
        )
    return xp.where(chance > tau, 1.0, 0.0), xp.maximum(
        1 - strength * (1 - chance), chance / strength
    )


def arm_scores(
    inside: Values,
    y: Values,
    odds: Values,
    h: Values,
    mean: Values,
    own: ArrayLike,
    other: ArrayLike,
) -> Values:
    """Each row's term in the sum. `y`, the odds against the arm and H matter only `inside` it."""
    where = namespace(mean).where
    return where(inside, own * y + other * odds * (h - mean), other * mean)
