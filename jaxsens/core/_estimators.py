"""How each estimator bounds an arm."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsens.core._arms import Arms, sides
from jaxsens.core._extrema import extrema


class Estimator(NamedTuple):
    """The traits that tell the estimators apart."""

    augmented: bool  # It bounds the residuals of an outcome regression.
    stabilised: bool  # It divides by the sum of its own weights.
    balanced: bool = False  # Its weights must balance a conditional quantile.

    @property
    def models_outcome(self) -> bool:
        return self.augmented or self.balanced


ESTIMATORS = {
    "sipw": Estimator(augmented=False, stabilised=True),
    "saipw": Estimator(augmented=True, stabilised=True),
    "ipw": Estimator(augmented=False, stabilised=False),
    "aipw": Estimator(augmented=True, stabilised=False),
    "quantile_balancing": Estimator(augmented=False, stabilised=True, balanced=True),
}


class StabilisedOutcomes(NamedTuple):
    """The bounds of `sipw`."""

    lambdas: Array

    def limits(self, arms: Arms) -> Array:
        return extrema(True, arms, self.lambdas)


class StabilisedResiduals(NamedTuple):
    """The bounds of `saipw`."""

    lambdas: Array

    def limits(self, arms: Arms) -> Array:
        return extrema(False, arms, self.lambdas)


class Unstabilised(NamedTuple):
    """The bounds of `ipw` and `aipw`. The divisor is fixed, so `z` follows each term's sign."""

    lambdas: Array

    def limits(self, arms: Arms) -> Array:
        terms = arms.mass * arms.value
        gains = arms.total(jnp.where(arms.value > 0, terms, 0))[None, None]
        losses = arms.total(jnp.where(arms.value > 0, 0, terms))[None, None]
        z = self.lambdas[:, None, None] ** sides(self.lambdas)[None, :, None]
        known = arms.total(arms.known * arms.value)[None, None]
        return (known + gains * z + losses / z) / arms.target[None, None]


class StabilisedShift(NamedTuple):
    """The estimate at one fixed `z`, as both of its bounds."""

    z: Array

    def limits(self, arms: Arms) -> Array:
        return jnp.broadcast_to(arms.mean(self.z, stabilised=True), (1, 2, 2))


class UnstabilisedShift(NamedTuple):
    """`StabilisedShift` for `ipw` and `aipw`."""

    z: Array

    def limits(self, arms: Arms) -> Array:
        return jnp.broadcast_to(arms.mean(self.z, stabilised=False), (1, 2, 2))
