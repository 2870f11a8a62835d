"""An arm's rate is the mean of each row's own rate, with the weights multiplied by the times."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens._features.rate.option import Rate
from jaxsens.core._api.arguments import Matrix, as_outcomes, as_vector, working_type
from jaxsens.core._base.numerics import nonzero
from jaxsens.core._base.runner import Runner
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import Rows
from jaxsens.core._problem.means import MeanInputs, SortedSample
from jaxsens.core._problem.statistics import Sorted
from jaxsens.core._problem.values import Limits, StatisticData, Study, Weighted
from jaxsens.core._sensitivity.marginal import SortedOutcomes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rates(Sorted):
    """The outcomes are the events over the times."""

    time: Array  # The greatest is 1.

    def limits(
        self, run: Runner, study: Study, weighted: Weighted, solvers: Sequence[SortedOutcomes]
    ) -> Limits:
        weights, mass = run.each(_exposed, (study.layout.rows, self.time), *weighted.rows[:2])
        rows = weighted.rows._replace(weights=weights, mass=mass)
        solve = SortedSample.solve
        found = [run.each(solve, (self.frame, one), rows, MeanInputs()) for one in solvers]
        return Limits(found, None, rows.status)


def _exposed(rows: Rows, time: Array, weights: Array, mass: Array) -> tuple[Array, Array]:
    def blocks(time: Array, weights: Array, mass: Array) -> tuple[Array, Array]:
        return weights * time.astype(mass.dtype), mass * time.astype(mass.dtype)

    return rows.map(blocks, time, weights, mass)


def lay_out(run: Runner, given: StatisticData, frame: SortedSample) -> Rates:
    """See `StatisticData`."""
    return Rates(frame, run.once(_scaled, frame.layout, given.columns["time"]))


def _scaled(layout: Layout, time: Array) -> Array:
    time = jnp.where(jnp.isfinite(time), time, 0)
    return layout.take(time) / lax.stop_gradient(jnp.max(time))


def from_arrays(x: Matrix, rate: Rate) -> tuple[Array, StatisticData]:
    """Check the core's argument, and return each row's own rate, which is NaN if it is invalid."""
    events, time = cast(tuple[ArrayLike, ArrayLike], (rate.events, rate.time))
    if isinstance(events, str) or isinstance(time, str):
        raise InputError("The core has no table in which to find a column. Give Rate two arrays.")
    events = as_outcomes("events", events, working_type(x, events, time))
    time = as_vector("time", time, events)
    valid = (events >= 0) & jnp.isfinite(time) & ((time > 0) | ((time == 0) & (events == 0)))
    y = jnp.where(valid, events / nonzero(time), jnp.nan)
    return y, StatisticData(lay_out, {"time": time}, {})
