"""Arms beyond the two that are compared. Their rows are stood for, but stand for none."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxsens.core._base.numerics import quick_sum
from jaxsens.core._base.runner import Runner
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.rows import Rows
from jaxsens.core._selection.protocol import RowWeights


class FurtherArms(NamedTuple):
    """A `Step`. In the layout, these rows lie among the controls."""

    rows: Rows
    level: Array  # (places,): 0 for the controls, 1 for the treated, and more for the others
    fitted: None = None

    @property
    def vectors(self) -> int:
        return 2

    def weigh(self, run: Runner, rows: RowWeights, fit: Fit | None) -> RowWeights:
        return RowWeights(*run.each(_compared, (self,), *rows[:3]), *rows[3:])


def _compared(
    step: FurtherArms, weights: Array, mass: Array, status: Array
) -> tuple[Array, Array, Array]:
    def blocks(level: Array, weights: Array, mass: Array) -> tuple[Array, Array]:
        return jnp.where(level < 2, weights, 0), jnp.where(level < 2, mass, 0)

    controls = step.rows.coarse.sum(
        lambda level, weights: quick_sum(jnp.where(level == 0, weights, 0)), step.level, weights
    )
    status = first_failure(status, (controls == 0, Status.EMPTY_ARM))
    return *step.rows.map(blocks, step.level, weights, mass), status
