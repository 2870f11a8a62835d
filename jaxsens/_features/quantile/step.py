"""The least and greatest weighted quantile of each sorted arm.

The distribution function is greatest at a row if the weights are high up to it and low beyond. So
the least quantile is the first row at which `(1 - p) Σ high`, up to it, reaches `p Σ low`, beyond
it. The greatest has the two limits the other way round.
"""

import dataclasses
import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens._errors import InputError
from jaxsens._features.quantile.option import Quantile
from jaxsens.core._base.numerics import epsilon, power_of_two, sums
from jaxsens.core._base.runner import Runner
from jaxsens.core._kernels.arms import Arms, Terms
from jaxsens.core._kernels.rows import take_clipped, take_rows
from jaxsens.core._kernels.running import beyond_strips, sums_in_strips
from jaxsens.core._kernels.sorted_sums import Range
from jaxsens.core._problem.means import MeanInputs, SortedSample
from jaxsens.core._problem.statistics import Sorted
from jaxsens.core._problem.values import Limits, StatisticData, Study, Weighted
from jaxsens.core._selection.protocol import RowWeights
from jaxsens.core._sensitivity.marginal import SortedOutcomes


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quantiles(Sorted):
    """Their only derivative is by the outcome that each of them is."""

    p: Array

    def limits(
        self, run: Runner, study: Study, weighted: Weighted, solvers: Sequence[SortedOutcomes]
    ) -> Limits:
        found = [run.each(_solve, (self, one), weighted.rows) for one in solvers]
        return Limits(found, None, weighted.rows.status)


def lay_out(run: Runner, given: StatisticData, frame: SortedSample) -> Quantiles:
    """See `StatisticData`."""
    return Quantiles(frame, given.settings["p"])


def from_arrays(statistic: object, like: Array) -> StatisticData:
    """Check the core's argument."""
    if not isinstance(statistic, Quantile):
        raise InputError(
            f"In the core, statistic must be a jaxsens.Quantile, not {statistic!r}. To bound any "
            "other function of the weights, use core.resample and core.search_extremes."
        )
    return StatisticData(lay_out, {}, {"p": jnp.asarray(statistic.p, like.dtype)})


def _solve(statistic: Quantiles, solver: SortedOutcomes, rows: RowWeights) -> Array:
    arms = statistic.frame.arms(rows, MeanInputs())
    return solver.each_lambda(functools.partial(_extremes, statistic.p), arms)


def _extremes(p: Array, arms: Arms, ranges: Range) -> Array:
    """The totals of short strips show which one holds the row. Only that is summed row by row."""
    key = arms.key.ravel()
    arms, ranges = lax.stop_gradient((arms, ranges))
    width = max(16, min(power_of_two(key.size // 256), 128, arms.mass.shape[1]))
    count = key.size // width
    arm = jnp.repeat(arms.arm, count // len(arms.arm))
    strips = _strip_totals(arms, width).astype(key.dtype)
    below, above = jnp.split(beyond_strips(arm, strips, cpu=arms.rows.cpu), 2, axis=1)
    # Each of these is (question, side, arm, 1).
    shape = len(ranges.heavy), 2, 1, 1
    up_to = jnp.stack([ranges.heavy, ranges.light], axis=1).reshape(shape)
    beyond = up_to[:, ::-1]

    def reaches(passed: Array, left: Array) -> Array:
        """Where the distribution function is exactly p, rounding is not to decide."""
        passed, left = (passed[0] + up_to * passed[1]), (left[0] + beyond * left[1])
        return (1 - p) * passed >= p * left * (1 - max(16 * epsilon(arms.mass), 1e-11))

    def first(reached: Array, live: Array) -> Array:
        """The last that has any weight stands in, if rounding leaves none."""
        number = lax.broadcasted_iota(jnp.int32, reached.shape, 3)
        last = jnp.max(jnp.where(live, number, 0), axis=3, keepdims=True)
        return jnp.min(jnp.where(reached & live, number, last), axis=3)

    live = (arm[None] == np.arange(2)[:, None]) & (strips[0] + strips[1] > 0)[None]
    reached = reaches(*(v[:, None, None, None] for v in (below + strips, above)))
    strip = first(jnp.broadcast_to(reached, (*shape[:2], *live.shape)), live[None, None])
    chosen = arms.strips(width, strip)
    each = jnp.stack([chosen.known, chosen.mass]).astype(key.dtype)
    passed, left = (
        take_clipped(v.T, strip).transpose(3, 0, 1, 2)[..., None] for v in (below, above)
    )
    reached = reaches(
        passed + sums_in_strips(each), left + sums_in_strips(each, reverse=True) - each
    )
    live = each[0] + each[1] > 0
    place = strip * width + first(reached, live)
    place = place if arms.order is None else take_rows(arms.order, place)
    return jnp.where(jnp.any(live, axis=3), take_rows(key, place), jnp.nan)


def _strip_totals(arms: Arms, width: int) -> Array:
    """`Σ known` and `Σ mass` in each strip."""

    def totals(rows: Terms) -> Array:
        return jnp.stack(sums(*(v.reshape(-1, width) for v in (rows.known, rows.mass))), axis=1)

    if arms.order is None:
        return arms.map(totals).T

    def gathered(arms: Arms) -> Array:
        return totals(arms.strips(width, lax.iota(jnp.int32, arms.key.size // width)))

    return arms.rows.singly(gathered)(arms).T
