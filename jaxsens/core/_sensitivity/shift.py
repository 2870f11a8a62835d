"""The estimate at one fixed `z`."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens.core._base.numerics import static
from jaxsens.core._kernels.arms import Arms


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Shift:
    """A solver that gives the estimate at a fixed `z` as both of its bounds."""

    z: Array  # (blocks, size)
    stabilised: bool = static()

    def limits(self, arms: Arms) -> Array:
        means = arms.mean(lambda _, z: z, self.z, stabilised=self.stabilised)
        return jnp.broadcast_to(means, (1, 2, 2))
