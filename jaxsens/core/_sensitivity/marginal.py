"""The marginal sensitivity model (Tan, 2006): each row's odds may change by a factor of up to Λ."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens.core._kernels.arms import Arms
from jaxsens.core._kernels.sorted_sums import Range, sorted_extremes
from jaxsens.core._sensitivity.extremes import least_and_greatest
from jaxsens.core._sensitivity.protocol import Arm, SensitivityModel


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Marginal(SensitivityModel):
    """Hidden confounding may raise or lower each row's odds by a factor of up to Λ. The default.

    Attributes:
        power: Lets the confounding differ between rows: row i has Λ to the power `power[i]` in
            place of Λ. A power is at least 0, and a row with 0 is known to be unconfounded. For
            `analyze` it is a column or an expression, and in the core an `(n,)` array, which may be
            traced. A number serves all rows.

    Examples:
        Only the treated may be confounded:

        >>> import jaxsens
        >>> jaxsens.Marginal(power="qsmk == 1")
        Marginal(power='qsmk == 1')
    """

    power: Hashable | ArrayLike = None

    def extremes(self, arm: Arm, Lambda: Array) -> tuple[Array, Array]:
        """The arm's least and greatest mean. Analyses run a faster equivalent, `SortedOutcomes`."""
        z = Lambda if self.power is None else Lambda ** jnp.asarray(self.power)
        low = arm.weights * (arm.own + arm.odds / z)
        high = arm.weights * (arm.own + arm.odds * z)
        return least_and_greatest(arm.y, low, high)


class SortedOutcomes(NamedTuple):
    """The solver of "sipw", whose values are the keys by which the rows are sorted."""

    lambdas: Array
    power: Array | None = None  # (places,)

    def limits(self, arms: Arms) -> Array:
        return self.each_lambda(functools.partial(sorted_extremes, True), arms)

    def each_lambda(self, extremes: Callable[[Arms, Range], Array], arms: Arms) -> Array:
        """Apply a function that finds the extremes over some ranges of `z`."""
        lambdas = self.lambdas
        if self.power is None and not arms.further:  # One pass over the rows serves every Λ.
            return extremes(arms, Range(1 / lambdas, lambdas, lambdas**2))

        def at(strength: Array) -> Array:
            boxed, ratio = within_limits(arms, strength, self.power), strength**2
            if boxed.box is not None and boxed.box.z is not None:
                ratio = arms.rows.greatest(lax.stop_gradient(jnp.max(boxed.box.z))) ** 2
            for odds in arms.further:
                ratio *= (strength if odds.strength is None else odds.strength) ** 2
            return extremes(boxed, Range(0 * ratio[None], 1 + 0 * ratio[None], ratio[None]))[0]

        limits: Array = lax.map(at, lambdas)
        return limits


class Residuals(SortedOutcomes):
    """The solver of "saipw". Refitted residuals are only nearly in order."""

    def limits(self, arms: Arms) -> Array:
        return self.each_lambda(functools.partial(sorted_extremes, False), arms)


def within_limits(arms: Arms, strength: Array, power: Array | None) -> Arms:
    """The arms at one Λ: each row's `known` is its least weight, and `mass` what it can gain."""
    if power is None:
        return arms.between_limits(strength, None)
    most = float(jnp.finfo(power.dtype).maxexp) / 6  # Sums of more would overflow.
    z = jnp.exp(jnp.minimum(power * jnp.log(strength), most))
    return arms.between_limits(strength, z.reshape(arms.mass.shape))
