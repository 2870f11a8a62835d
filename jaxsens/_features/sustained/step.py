"""Each plan's risk, from models that are pooled over the periods.

The study's rows are the people. Each model is a step with rows of its own, which are some of their
periods. In each period, those who follow a plan share the mass that is still free of the event, in
proportion to their weights. The outcome is 0 or 1, so the greatest risk gives those with the event
their highest weights, and the others their lowest.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import dot, nonzero, static
from jaxsens.core._base.runner import FullSample, Runner
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._fitting.basis import Covariates
from jaxsens.core._fitting.propensity import ModelColumns
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._fitting.scores import FixedScores
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import Rows, take_clipped, take_rows
from jaxsens.core._problem.estimands import ARMLESS
from jaxsens.core._problem.means import SortedSample
from jaxsens.core._problem.method import Method
from jaxsens.core._problem.statistics import OfWeights
from jaxsens.core._problem.values import Limits, StatisticData, Study, Weighted
from jaxsens.core._selection.logit import LossLogit, logit_of_staying
from jaxsens.core._selection.protocol import LaidOut, RowWeights, StepData


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _NoModel(FixedScores):
    """The people themselves get no weights: their periods do."""

    anchor: Any = None  # see `Regression`

    def features(
        self, run: Runner, x: Covariates, weights: Array, rows: Rows, order: Array
    ) -> ModelColumns:
        return ModelColumns(np.zeros((rows.places, 1)))  # type: ignore[arg-type]


def by_person(method: Method) -> Method:
    """The same method, for a study whose rows are people."""
    return dataclasses.replace(method, estimand=ARMLESS, propensity=_NoModel())


class _PooledLogit(NamedTuple):
    """A `Refittable`. Each of its rows has its person's weight."""

    logit: LossLogit
    rows: Rows
    place: Array  # of each row's person

    @property
    def full(self) -> Fit:
        return self.logit.full

    def refit(self, run: Runner, weights: Array) -> Fit:
        return self.logit.refit(run, run.each(_of_rows, (self.rows, self.place), weights))

    def follow(self, weights: Array) -> Fit:
        return self.logit.follow(_of_rows(self.rows, self.place, weights))

    def odds(self, fit: Fit, like: Array) -> Array:
        """Against each row's own response."""
        sign = self.logit.logit.design.sign.astype(like.dtype)
        return self.logit.odds_against(fit, lambda odds, _: odds, sign)


def _of_rows(rows: Rows, place: Array, weights: Array) -> Array:
    return rows.map(lambda place: jnp.where(place < 0, 0, take_clipped(weights, place)), place)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _PooledStep:
    """A `Step` that is refitted in each resample, and leaves the people's weights as they are."""

    fitted: _PooledLogit
    vectors: int = static()

    def weigh(self, run: Runner, rows: RowWeights, fit: Fit | None) -> RowWeights:
        return rows._replace(status=run.each(_status, (), rows.status, fit))


def _status(status: Array, fit: Fit) -> Array:
    return first_failure(status, (jnp.logical_not(fit.converged), Status.NOT_CONVERGED))


def fit(run: Runner, step: StepData, sample: LaidOut) -> Any:
    """See `StepData`."""
    rows = step.rows
    assert rows is not None
    order, place, weights = run.once(_placed, sample.layout, rows, step.person, sample.weights)
    own = sample._replace(
        layout=Layout(rows, order, order, order), table_weights=weights, weights=weights
    )
    vectors = -(-3 * rows.places // sample.layout.rows.places)  # weights, and odds twice
    return _PooledStep(_PooledLogit(logit_of_staying(run, step, own), rows, place), vectors)


def _placed(layout: Layout, rows: Rows, person: Array, weights: Array) -> tuple[Array, ...]:
    number = lax.iota(jnp.int32, rows.places)
    place = jnp.where(number < rows.count, _places(layout, person.astype(jnp.int32)), -1)
    return jnp.minimum(number, rows.count - 1), place, _of_rows(rows.whole, place, weights)


def _places(layout: Layout, people: Array) -> Array:
    return take_rows(layout.restore(lax.iota(jnp.int32, layout.rows.places)), people)


class Tiles(NamedTuple):
    """The rows that follow each plan. A tile is a few people who follow it for about as long.

    The first axis runs over the tiles, and within each over its periods. So little is padding,
    however uneven the follow-up, and one loop serves any number of periods.
    """

    tile: Any
    period: Any
    plan: Any
    # These have a further axis for the people of the tile.
    state: Any  # 0 for one who no longer follows the plan, 2 for an event, and otherwise 1
    model: Any  # that has the odds against the row's treatment; or one past the last, for none
    row: Any  # in that model
    stayed: Any  # the row of the period before in the model of dropout, or -1


class Asked(NamedTuple):
    """The solver of `Risks`: at each Λ, the risks by the end of each of these periods."""

    lambdas: Array
    periods: Array  # from 0
    dropout_lambda: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Risks(OfWeights):
    """Under the control plan and under the treated plan."""

    tiles: Tiles
    members: Array  # (tiles, people): their places
    within: Array  # for each of a usual number of periods, whether it is within the horizon
    strength: Array  # of the dropout

    @property
    def vectors(self) -> int:
        return 4

    def solver(self, run: Runner, study: Study, lambdas: Array) -> Asked:
        return Asked(lambdas, run.once(_last, self.within), self.strength)

    def limits(
        self, run: Runner, study: Study, weighted: Weighted, solvers: Sequence[Asked]
    ) -> Limits:
        odds, status = odds_of(run, study, weighted), weighted.rows.status
        if self.tiles.stayed is not None:
            *odds, stayed = odds
        else:
            stayed = None
        found = list[Array]()
        for solver in solvers:
            limits, status = run.each(
                _risks, (self, solver), weighted.counted, odds, stayed, status
            )
            found.append(limits)
        return Limits(found, None, status)


def _last(within: Array) -> Array:
    return jnp.sum(within, keepdims=True, dtype=jnp.int32) - 1


def odds_of(run: Runner, study: Study, weighted: Weighted) -> list[Array]:
    """For each model, the odds against each of its rows' responses."""
    pairs = zip(study.models[1:], weighted.fits[1:], strict=True)
    return [run.each(_PooledLogit.odds, (model,), fit, weighted.counted) for model, fit in pairs]


def full_odds(run: Runner, study: Study) -> list[Array]:
    """`odds_of` in the full sample."""
    return odds_of(FullSample(run), study, study.weighted)


def lay_out(run: Runner, given: StatisticData, frame: SortedSample) -> Risks:
    """See `StatisticData`."""
    members = run.once(_places, frame.layout, given.settings["members"])
    return Risks(
        frame,
        given.settings["tiles"],
        members,
        *(given.settings[k] for k in ("within", "strength")),
    )


def _risks(
    statistic: Risks,
    asked: Asked,
    weights: Array,
    odds: list[Array],
    stayed: Array | None,
    status: Array,
) -> tuple[Array, Array]:
    totals = _by_period(statistic, asked, weights, odds, stayed)
    spared, struck = totals[..., 0], totals[..., 1]
    at_risk = spared[0] + struck[0]
    surviving = jnp.cumprod(spared[0] / nonzero(at_risk), axis=1)
    came = jnp.pad(surviving[:, :-1], ((0, 0), (1, 0)), constant_values=1)
    stranded = jnp.any((at_risk == 0) & (came > 0) & statistic.within[None])
    # From here on, each is (Λ, low or high, plan, period).
    spared, struck = (
        (v[1:] * (came / nonzero(at_risk))[None]).reshape(-1, 2, *came.shape)
        for v in (spared, struck)
    )
    struck = jnp.cumsum(struck, axis=3)
    risks = (struck / nonzero(struck + spared[:, ::-1]))[..., asked.periods]
    limits = jnp.moveaxis(risks, 3, 1).reshape(-1, 2, 2)
    return limits, first_failure(status, (stranded, Status.EMPTY_ARM))


def _by_period(
    statistic: Risks,
    asked: Asked,
    weights: Array,
    odds: list[Array],
    stayed: Array | None,
) -> Array:
    """The followers' total weight: `(case, plan, period, no event or event)`.

    The first case is the fitted weights. Then come the least and the greatest, at each Λ.
    """
    kind, tiles = weights.dtype, statistic.tiles
    z, z_stayed = (
        jnp.append(1, jnp.stack([1 / v, v], axis=1)).astype(kind)[:, None]
        for v in jnp.broadcast_arrays(asked.lambdas, asked.dropout_lambda[None])
    )
    starts = np.cumsum([0, *map(len, odds)], dtype=np.int32)
    joined, members = (
        jnp.concatenate([*odds, jnp.zeros(1, kind)]),
        take_rows(weights, statistic.members),
    )
    most = float(jnp.finfo(kind).max) ** 0.75  # A weight this large has the same effect as any.

    def advance(weight: Array, rows: Tiles) -> tuple[Array, Array]:
        weight = jnp.where(rows.period == 0, members[rows.tile][None], weight)
        weight *= 1 + z * take_rows(joined, take_rows(starts, rows.model) + rows.row)[None]
        if stayed is not None:
            against = jnp.where(rows.stayed < 0, 0, take_clipped(stayed, rows.stayed))
            weight = jnp.minimum(weight, most) * (1 + z_stayed * against[None])
        weight = jnp.minimum(weight, most)
        return weight, dot(weight, (rows.state[:, None] == np.array([[1, 2]])).astype(kind))

    sums = loops.scan(advance, jnp.zeros((len(z), members.shape[1]), kind), tiles)[1]
    totals = jnp.zeros((2, len(statistic.within), len(z), 2), statistic.centre.dtype)
    return jnp.moveaxis(totals.at[tiles.plan, tiles.period].add(sums.astype(totals.dtype)), 2, 0)
