"""Statistics other than a mean, under the marginal model. A feature supplies the formulas.

A `Sorted` statistic has exact bounds, and a `Searched` one has those that a local search finds.
"""

import abc
import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens.core._base import loops
from jaxsens.core._base.numerics import epsilon
from jaxsens.core._base.runner import FullSample, Runner
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._kernels.arms import sides
from jaxsens.core._kernels.search import Climb, climb
from jaxsens.core._problem.means import MeanInputs, SortedSample
from jaxsens.core._problem.values import Limits, Study, Weighted
from jaxsens.core._selection.protocol import RowWeights
from jaxsens.core._sensitivity.marginal import SortedOutcomes, within_limits

# A small sample has more local extremes, and its searches cost little. So it gets more starts, and
# its resamples start from their own fitted weights as well as from the full sample's solution.
_FEW_PLACES, _STARTS_IF_FEW, _STARTS = 5_000, 12, 3
_End = tuple[Array, Array, Array]  # of a search: its position and value, and whether it settled


@dataclasses.dataclass(frozen=True)
class OfWeights(abc.ABC):
    """A `Statistic`. A subclass is a dataclass that is registered as a pytree."""

    frame: SortedSample  # Its values are the outcomes themselves.

    @property
    def centre(self) -> Array:
        return self.frame.centre

    @property
    def offset(self) -> None:
        return None

    @property
    def vectors(self) -> int:
        return 2

    @abc.abstractmethod
    def solver(self, run: Runner, study: Study, lambdas: Array) -> Any:
        """What `limits` needs for these Λ."""

    @abc.abstractmethod
    def limits(
        self, run: Runner, study: Study, weighted: Weighted, solvers: Sequence[Any]
    ) -> Limits:
        """See `Statistic`."""

    def attaining(self, run: Runner, study: Study, solver: Any) -> Array:
        """The weights that attain the first lower and upper bound, `(2, places)`."""
        raise InputError("This statistic has no single set of worst-case weights.")

    def full_limits(self, run: Runner, study: Study, solver: Any) -> Array:
        return self.limits(FullSample(run), study, study.weighted, [solver]).found[0]

    def row_limits(
        self, rows: RowWeights, strength: Array, power: Array | None
    ) -> tuple[Array, Array]:
        """Each place's least weight, and the gap from that to its greatest."""
        terms = within_limits(self.frame.arms(rows, MeanInputs()), strength, power).terms
        return terms.known.ravel(), terms.mass.ravel()


class Sorted(OfWeights):
    """An arm's value is greatest if just the rows whose outcomes reach it have high weights."""

    def solver(self, run: Runner, study: Study, lambdas: Array) -> SortedOutcomes:
        return SortedOutcomes(lambdas, study.power)

    def attaining(self, run: Runner, study: Study, solver: SortedOutcomes) -> Array:
        limits = self.full_limits(run, study, solver)
        return run.once(_beyond_limits, self, solver, study.full, limits)


def _beyond_limits(
    statistic: Sorted, solver: SortedOutcomes, rows: RowWeights, limits: Array
) -> Array:
    layout, value = statistic.frame.layout, statistic.frame.value
    low, gap = statistic.row_limits(rows, solver.lambdas[0], solver.power)
    treated = jnp.repeat(layout.arm, layout.rows.block)[None] == 1
    least, greatest = limits[0][..., None]
    raised = jnp.where(treated, value >= greatest[1], value >= greatest[0])
    lowered = jnp.where(treated, value <= least[1], value <= least[0])
    # The effect is least where the controls' value is greatest.
    heavy = jnp.where(np.array([[True], [False]]) == treated, lowered, raised)
    return low[None] + heavy * gap[None]


class Search(NamedTuple):
    """The solver of a `Searched` statistic: where the full sample's searches ended."""

    lambdas: Array
    power: Array | None
    asked: Mapping[str, Any]  # fields of the statistic to replace
    start: Array  # (Λ, side, rows): see `Climb`
    distance: Array  # (Λ, side): from the bound to the estimate
    disagreement: Array  # (Λ, side): how far short the worst start fell, as a share of that


class Searched(OfWeights):
    """A smooth function of the weights. It may keep the rows in an order of its own."""

    @abc.abstractmethod
    def value(self, weights: Array) -> Array:
        """The controls' value and the treated's. A single number is the second of them."""

    def gradient(self, weights: Array) -> tuple[Array, Array]:
        """`value`, and the gradient of the second less the first."""
        values, back = jax.vjp(self.value, weights)
        return values, back(sides(values))[0]

    def arranged(self, values: Array) -> Array:
        """From the order of the layout to its own."""
        return values

    def status(self, weights: Array) -> ArrayLike:
        """Whether it is defined for the rows that have weight."""
        return np.int32(Status.OK)

    @property
    def vectors(self) -> int:
        return 2 if self.frame.layout.rows.skips else 24

    def solver(self, run: Runner, study: Study, lambdas: Array, **asked: Array) -> Search:
        found = run.once(_from_many_starts, self, lambdas, study.power, asked, study.full)
        return Search(lambdas, study.power, asked, *found)

    def limits(
        self, run: Runner, study: Study, weighted: Weighted, solvers: Sequence[Search]
    ) -> Limits:
        found, rows = list[Array](), weighted.rows
        for solver in solvers:
            limits, status = run.each(_limits, (self, solver), rows)
            found, rows = [*found, limits], rows._replace(status=status)
        return Limits(found, None, rows.status)

    def attaining(self, run: Runner, study: Study, solver: Search) -> Array:
        return run.once(_attaining, self, solver, study.full)

    def search(
        self, low: Array, gap: Array, side: Array, start: Array, scale: Array | None = None
    ) -> Climb:
        """For the least contrast if `side` is -1, and for the greatest if it is 1."""
        fixed, low, gap, start = lax.stop_gradient((self, low, gap, start.astype(low.dtype)))

        def at(position: Array) -> tuple[Array, Array, Array]:
            values, gradient = fixed.gradient(low + position * gap)
            return side * (values[1] - values[0]), values, side.astype(gap.dtype) * gradient

        return climb(at, gap, start, lax.stop_gradient(scale))

    def box(self, rows: RowWeights, strength: Array, power: Array | None) -> tuple[Array, Array]:
        """`row_limits`, in its own order."""
        low, gap = self.row_limits(rows, strength, power)
        return self.arranged(low), self.arranged(gap)


def _from_many_starts(
    statistic: Searched,
    lambdas: Array,
    power: Array | None,
    asked: Mapping[str, Any],
    rows: RowWeights,
) -> tuple[Array, Array, Array]:
    """The first start is the fitted weights. The others are corners, which follow no pattern."""
    statistic, lambdas, power, rows = lax.stop_gradient(
        (dataclasses.replace(statistic, **asked), lambdas, power, rows)
    )
    layout = statistic.frame.layout
    count = _STARTS_IF_FEW if layout.rows.places <= _FEW_PLACES else _STARTS
    bits = statistic.arranged(_scrambled(layout.row))

    def at(strength: Array) -> tuple[Array, Array, Array]:
        low, gap = statistic.box(rows, strength, power)
        fitted = _fitted(gap, strength)
        centre = jnp.diff(statistic.value(low + fitted * gap))[0]

        def best(side: Array) -> tuple[Array, Array, Array]:
            def one(number: Array) -> Climb:
                corner = ((bits >> number) & 1).astype(low.dtype)
                return statistic.search(low, gap, side, jnp.where(number, corner, fitted))

            found = lax.map(one, jnp.arange(count, dtype=jnp.uint32))
            heights = jnp.where(jnp.isnan(found.height), found.height[0], found.height)
            distance, spread = jnp.max(heights) - side * centre, jnp.ptp(heights)
            rounding = epsilon(low) ** 0.75 * jnp.abs(centre)
            share = jnp.where(spread > rounding, spread / distance, 0)
            return found.position[jnp.argmax(heights)], jnp.nan_to_num(distance, posinf=0), share

        return lax.map(best, sides(centre))

    return lax.map(at, lambdas)


def _fitted(gap: Array, strength: Array) -> Array:
    """The position of the weights with no hidden confounding, if Λ is the same for all."""
    return jnp.full_like(gap, lax.stop_gradient(1 / (1 + strength)))


def _scrambled(numbers: Array) -> Array:
    bits = numbers.astype(jnp.uint32) + 1
    for factor in (0x9E3779B1, 0x85EBCA6B, 0xC2B2AE35):
        bits *= np.uint32(factor)
        bits ^= bits >> 15
    return bits


def _limits(statistic: Searched, solver: Search, rows: RowWeights) -> tuple[Array, Array]:
    """On a CPU the resamples take turns, so that none waits for the longest search of its slice."""
    in_turn = statistic.frame.layout.rows.skips
    search = jax.custom_batching.sequential_vmap(_of_one) if in_turn else _of_one
    return search(statistic, solver, rows)


def _of_one(statistic: Searched, solver: Search, rows: RowWeights) -> tuple[Array, Array]:
    statistic = dataclasses.replace(statistic, **solver.asked)
    few = statistic.frame.layout.rows.places <= _FEW_PLACES

    def at(question: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        low, gap = statistic.box(rows, question[0], solver.power)

        def extreme(
            last: _End, start: tuple[Array, Array, Array]
        ) -> tuple[_End, tuple[Array, Array]]:
            def search() -> _End:
                side, warm, scale = start
                each = jnp.stack([warm.astype(gap.dtype), _fitted(gap, question[0])][: 1 + few])
                found = lax.map(lambda one: statistic.search(low, gap, side, one, scale), each)
                best = jnp.argmax(found.height) if few else 0
                return found.position[best], found.found[best], found.settled[best]

            # Where all the limits meet, as at Λ = 1, the second end is the first.
            end = lax.cond(met & (start[0] > 0), lambda: (1 - last[0], *last[1:]), search)
            return end, (_attained(statistic, low, gap, *end[:2]), end[2])

        met, blank = jnp.all(gap == 0), (jnp.zeros_like(gap), statistic.centre, jnp.bool(True))
        starts = sides(statistic.centre), *question[1:]
        (lower, upper), settled = loops.scan(extreme, lax.stop_gradient(blank), starts)[1]
        # The effect is least where the controls' value is greatest.
        return jnp.array([[upper[0], lower[1]], [lower[0], upper[1]]]), jnp.all(settled)

    limits, settled = lax.map(at, (solver.lambdas, solver.start, solver.distance))
    undefined = jnp.any(jnp.isnan(limits), axis=(1, 2))
    # What float32 leaves undefined is a failure, so that it is tried again in float64.
    settled = jnp.where(undefined, rows.mass.dtype == limits.dtype, settled)
    own = statistic.status(statistic.arranged(rows.weights))
    status = jnp.where(rows.status == Status.OK, own, rows.status)
    limits = jnp.where(settled[:, None, None] & (own == Status.OK), limits, jnp.nan)
    return limits, first_failure(status, (~jnp.all(settled), Status.UNSETTLED))


@jax.custom_jvp
def _attained(statistic: Searched, low: Array, gap: Array, position: Array, value: Array) -> Array:
    """The `value` at a position. Its derivative holds that fixed, which is right to first order."""
    return value


@_attained.defjvp
def _attained_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    def value(statistic: Searched, low: Array, gap: Array) -> Array:
        return statistic.value(low + primals[3] * gap)

    return _attained(*primals), jax.jvp(value, primals[:3], tangents[:3])[1]


def _attaining(statistic: Searched, solver: Search, rows: RowWeights) -> Array:
    low, gap = statistic.box(rows, solver.lambdas[0], solver.power)
    search = functools.partial(statistic.search, low, gap)
    starts = sides(statistic.centre), solver.start[0], solver.distance[0]
    weights = low[None] + lax.map(lambda start: search(*start).position, starts) * gap[None]
    places = statistic.arranged(lax.iota(jnp.int32, len(rows.weights)))
    return jnp.zeros((2, len(rows.weights)), low.dtype).at[:, places].set(weights)
