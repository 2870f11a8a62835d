"""The resampler of the public core, from labels that may be traced."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens.core._base.numerics import static
from jaxsens.core._inference.resamplers import Multinomial, Poisson, Resampler, Units
from jaxsens.core._inference.units import number_units
from jaxsens.core._kernels.rows import Rows


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sampling:
    """Each row's cluster and stratum, if any, and the kind of counts."""

    cluster: Array | None
    strata: Array | None
    poisson: bool = static()

    def resampler(self, seed: Array, y: Array, rows: Rows) -> tuple[Resampler, Array | bool]:
        """The resampler, and whether each stratum has the two units that a variance needs."""
        if self.cluster is None and self.strata is None:
            return Poisson(seed) if self.poisson else Multinomial.of(seed, len(y)), True
        units = number_units(len(y), self.cluster, self.strata)
        valid = jnp.all(units.sizes != 1)
        if self.poisson:
            return Poisson(seed, units.unit), valid
        return Units.traced(seed, units, rows, y.dtype, strata=self.strata is not None), valid
