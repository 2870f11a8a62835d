"""Cox's model of the time to censoring, with a baseline for each arm.

With `r = exp(xβ)`, the weight `d` that is censored at each time and the risk `S = Σ w r` there, the
slopes have Breslow's ties: `H = r Σ d / S` up to a row's time, and the score is
`Σ w x (censored - H)`. That baseline is biased where times tie. So the odds, `exp(H) - 1`, take the
one of `product_limit`, which at β = 0 is Kaplan and Meier's.

The rows are in their `TimeOrder`, events first. A time's whole `d` lies on its first censored
row, so the sums are running sums: their cost does not depend on the number of times.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens._features.censoring.kaplan_meier import TimeOrder
from jaxsens.core._base.derivatives import at_root
from jaxsens.core._base.numerics import dot, einsum, epsilon, gram, nonzero, quick_sum
from jaxsens.core._base.runner import Runner
from jaxsens.core._fitting.basis import Basis
from jaxsens.core._fitting.likelihood import predictors, total_score
from jaxsens.core._fitting.newton import Point, newton
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._fitting.quasi_newton import WarmStart, bfgs, score_moments, warm_start_at
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import Rows, take_rows
from jaxsens.core._kernels.running import beyond_strips, sums_in_strips

T = TypeVar("T")


class _RiskSets(NamedTuple):
    """What all fits share. The rows are in the order of time, as `(strips, depth)`."""

    rows: Rows
    arm: Array  # of each strip
    order: Array  # the place of each row
    position: Array  # of each place, in the flattened array
    z: Array  # (places, q), without an intercept
    censored: Array  # 1 or 0
    first: Array  # the position of the first row that is censored at the same time


class _InTime(NamedTuple):
    """One resample, in the order of time."""

    weights: Array
    lost: Array  # `d`
    total: Array  # of the weights


class _Sample(NamedTuple):
    """The same as `(strips, depth)`, with its risk sets."""

    sets: _RiskSets
    weights: Array
    lost: Array
    total: Array

    @classmethod
    def of(cls, sets: _RiskSets, in_time: _InTime) -> "_Sample":
        weights, lost = (v.reshape(sets.order.shape) for v in in_time[:2])
        return cls(sets, weights, lost, in_time.total)


class CoxModel(NamedTuple):
    """A `Refittable`. The parameters of its `Fit` are the odds, which need the weights too."""

    sets: _RiskSets
    warm: WarmStart
    full: Fit
    kept: Array  # see `Basis`

    @classmethod
    def of(
        cls,
        run: Runner,
        layout: Layout,
        by_time: TimeOrder,
        time: Array,
        basis: Basis,
        columns: int | np.int32,
        weights: Array,
    ) -> "CoxModel":
        """`time` is in the order of the table, and the others in that of the layout."""
        sets = run.once(_risk_sets, layout, by_time, time, basis.z)
        start = Fit(np.zeros(basis.z.shape[1] - 1, basis.z.dtype), False)
        fit = run.once(_settle, sets, weights, start, heavy=True)
        warm = run.once(_warm, sets, weights, fit.params, columns)
        return cls(sets, warm, run.once(_with_odds, sets, weights, fit), basis.kept)

    def refit(self, run: Runner, weights: Array) -> Fit:
        sets, in_time = self.sets, run.each(_in_time, (self.sets,), weights, heavy=True)
        fit = run.each(_try, (sets, self.warm), in_time, heavy=True)
        if weights.dtype == sets.z.dtype:  # Otherwise a failure is done again in float64.
            fit = run.retry(_settle, (sets,), weights, fit)
        risk = run.each(_risks, (sets, self.warm.coef), in_time.weights, fit.params)
        return Fit(run.each(self.by_row, (sets,), in_time, risk), fit.converged)

    def follow(self, weights: Array) -> Fit:
        coef = at_root(_score, _curvature, self.warm.coef, _sample(self.sets, weights))
        risk = _risks(self.sets, coef, weights, coef)
        return Fit(self.by_row(self.sets, _in_time(self.sets, weights), risk), True)

    def odds_against(self, fit: Fit, function: Callable[..., T], *arrays: Array) -> T:
        return self.sets.rows.map(function, fit.params, *arrays)

    @staticmethod
    def by_row(sets: _RiskSets, in_time: _InTime, risk: Array) -> Array:
        """The parameters of a `Fit`, in the order of the layout."""
        odds = sets.rows.singly(_odds)(sets, in_time, risk)
        return sets.rows.singly(take_rows)(odds, sets.position)


class RelativeRisks(CoxModel):
    """The same model, whose `Fit` has each row's `r` in place of its odds."""

    @staticmethod
    def by_row(sets: _RiskSets, in_time: _InTime, risk: Array) -> Array:
        return take_rows(risk, sets.position)


def product_limit(lost: Array, at_risk: Array) -> Array:
    """What stands for `d` in the baseline, where it is lost out of a weight that is at risk."""
    return -at_risk * jnp.log1p(-jnp.minimum(lost / nonzero(at_risk), 1 - epsilon(lost)))


def _risk_sets(layout: Layout, by_time: TimeOrder, time: Array, basis: Array) -> _RiskSets:
    order, censored = by_time.order.T, by_time.lost.T
    strips, depth = order.shape
    arm = jnp.repeat(layout.arm, layout.rows.block // depth)
    place, flat = lax.iota(jnp.int32, order.size), order.ravel()
    keys = take_rows(layout.take(time), flat), censored.ravel(), jnp.repeat(arm, depth)
    new = functools.reduce(jnp.logical_or, (key != jnp.roll(key, 1) for key in keys))
    return _RiskSets(
        layout.rows,
        arm,
        order,
        jnp.zeros_like(place).at[flat].set(place),
        take_rows(basis[:, 1:], flat),
        censored.astype(basis.dtype),
        lax.cummax(jnp.where(new, place, 0)).reshape(strips, depth),
    )


def _in_time(sets: _RiskSets, weights: Array) -> _InTime:
    """Many rows may be tied, so `d` is added up in the covariates' type, which may be wider."""

    def add_ties(first: Array, censored: Array, weights: Array) -> Array:
        firsts = jnp.zeros(len(weights), censored.dtype).at[first]
        lost = firsts.add(weights * censored, indices_are_sorted=True, mode="promise_in_bounds")
        return lost.astype(weights.dtype)

    total = sets.rows.coarse.sum(lambda w: quick_sum(w).astype(sets.z.dtype), weights)
    weights = sets.rows.singly(take_rows)(weights, sets.order.ravel())
    lost = sets.rows.singly(add_ties)(sets.first.ravel(), sets.censored.ravel(), weights)
    return _InTime(weights, lost, nonzero(total))


def _sample(sets: _RiskSets, weights: Array) -> _Sample:
    return _Sample.of(sets, _in_time(sets, weights))


def _risks(sets: _RiskSets, start: Array, weights: Array, coef: Array) -> Array:
    """`r`, in the type of the weights."""
    anchor = None if weights.dtype == sets.z.dtype else start
    return sets.rows.map(lambda z: _risk(coef, z, anchor), sets.z)


def _hazards(coef: Array, sample: _Sample, anchor: Array | None = None) -> tuple[Array, ...]:
    """`r`, `S` and `H`. For the `anchor`, see `predictors`."""
    return _at_risks(sample, sample.sets.rows.map(lambda z: _risk(coef, z, anchor), sample.sets.z))


def _at_risks(sample: _Sample, risk: Array) -> tuple[Array, ...]:
    sets, risk = sample.sets, risk.reshape(sample.weights.shape)
    at_risk = nonzero(_from_here_on(sets, sample.weights * risk))
    inside = sums_in_strips(sample.lost / at_risk)
    below = _beyond(sets, inside[:, -1])[0].astype(risk.dtype)
    # The loops leave zeros in the padding that they skip.
    return nonzero(risk), at_risk, risk * (inside + below[:, None])


def _from_here_on(sets: _RiskSets, values: Array) -> Array:
    """Each row's sum over its risk set."""
    inside = sums_in_strips(values, reverse=True)
    return inside + _beyond(sets, inside[:, 0])[1].astype(values.dtype)[:, None]


def _risk(coef: Array, z: Array, anchor: Array | None) -> Array:
    (index,) = predictors(coef, z, anchor)
    cap = float(jnp.finfo(index.dtype).maxexp) / 6
    return jnp.exp(jnp.clip(index, -cap, cap))


def _beyond(sets: _RiskSets, strips: Array) -> Array:
    """The totals of the arm's earlier strips, and of its later ones."""
    wide = strips.astype(sets.z.dtype)[None]
    return beyond_strips(sets.arm, wide, cpu=sets.rows.cpu).reshape(2, -1)


def _score(coef: Array, sample: _Sample, anchor: Array | None = None) -> Array:
    def term(weights: Array, censored: Array, hazard: Array, z: Array) -> Array:
        residuals = censored.astype(hazard.dtype) - hazard
        return total_score(weights.ravel(), (residuals.ravel(),), z)

    sets, hazard = sample.sets, _hazards(coef, sample, anchor)[2]
    return sets.rows.coarse.sum(term, sample.weights, sets.censored, hazard, sets.z) / sample.total


def _score_in_one_sweep(coef: Array, sample: _Sample, anchor: Array | None) -> Array:
    """`_score`, with nothing stored for the rows.

    Going back in time, the risk sets grow by a running sum. A row's baseline is its arm's last,
    which is known only at the end, less the later jumps, which are known already.
    """
    sets = sample.sets

    def from_here_on(values: Array, beyond: Array) -> tuple[Array, Array]:
        inside = sums_in_strips(values, reverse=True)
        strips = sums_in_strips(inside[None, :, 0], reverse=True)[0]
        later = jnp.append(strips[1:], 0) + beyond.astype(values.dtype)
        return inside + later[:, None], strips[0]

    def step(state: tuple[Array, ...], *block: Array) -> tuple[Array, ...]:
        (at_risk, baseline, exposure, score), (arm, z, censored, weights, lost) = state, block
        own = (jnp.arange(2) == arm[0]).astype(z.dtype)
        risk = weights * _risk(coef, z, anchor).reshape(weights.shape)
        sizes, added = from_here_on(risk, dot(own, at_risk))
        jumps = lost / nonzero(sizes)
        later, risen = from_here_on(jumps, dot(own, baseline))
        residuals = weights * censored.astype(weights.dtype) + risk * (later - jumps)
        score += dot(residuals.ravel(), z.astype(weights.dtype))
        exposure += own[:, None] * dot(risk.ravel(), z.astype(weights.dtype))[None]
        return at_risk + own * added, baseline + own * risen, exposure, score

    zeros = jnp.zeros(2, coef.dtype), jnp.zeros((2, len(coef)), coef.dtype), jnp.zeros_like(coef)
    arrays = sets.arm, sets.z, sets.censored, sample.weights, sample.lost
    start: tuple[Array, ...] = zeros[0], *zeros
    _, baseline, exposure, score = sets.rows.sweep_back(step, start, *arrays)
    return (score - dot(baseline, exposure)) / sample.total


def _curvature(coef: Array, sample: _Sample) -> Array:
    """Minus the score's Jacobian: the covariances within the risk sets."""
    (sets, weights, lost, total), (risk, at_risk, hazard) = sample, _hazards(coef, sample)

    def mean(column: Array) -> Array:
        return _from_here_on(sets, weights * risk * column.reshape(weights.shape)) / at_risk

    means = lax.map(mean, sets.z.T)
    between = einsum("jsd,ksd->jk", means * lost[None], means)
    return (gram((weights * hazard).ravel(), sets.z) - between) / total


def _point(sample: _Sample, coef: Array) -> Point:
    risk, at_risk, _ = _hazards(coef, sample)
    terms = sample.lost * jnp.log(
        at_risk / sample.total
    ) - sample.weights * sample.sets.censored * jnp.log(risk)
    score, hessian = _score(coef, sample), _curvature(coef, sample)
    information = nonzero(jnp.sum(sample.lost)) / sample.total
    # The loss may be near zero, and is compared to within a share of itself.
    loss = jnp.sum(terms) / sample.total - information
    return Point(coef, loss, score, hessian, information, jnp.bool(False))


def _settle(sets: _RiskSets, weights: Array, trial: Fit) -> Fit:
    sample = _sample(sets, weights)
    fixed, start = lax.stop_gradient((sample, trial.params))
    coef, converged, _ = newton(
        functools.partial(_point, fixed), start, jnp.asarray(trial.converged)
    )
    return Fit(at_root(_score, _curvature, coef, sample), converged)


def _warm(sets: _RiskSets, weights: Array, coef: Array, columns: int) -> WarmStart:
    sample, coef = lax.stop_gradient((_sample(sets, weights), coef))
    n, q = sets.rows.total(coef.dtype), jnp.asarray(columns + 1, coef.dtype)
    information = nonzero(jnp.sum(sample.lost)) / sample.total
    hazard = _hazards(coef, sample)[2]
    moments = score_moments((sample.weights * (sets.censored - hazard)).ravel(), sets.z)
    warm = warm_start_at(coef, _curvature(coef, sample), information, moments, n, q, False)
    # An error in the coefficients moves a row's weight by its hazard times as much.
    heavy = sample.weights * (1 - sets.censored) * jnp.exp(jnp.minimum(hazard, 30))
    leverage = jnp.sqrt(jnp.sum(heavy * hazard**2) / jnp.sum(heavy))
    return warm.with_leverage(2 * leverage)


def _try(sets: _RiskSets, warm: WarmStart, in_time: _InTime) -> Fit:
    sample = lax.stop_gradient(_Sample.of(sets, in_time))
    float32 = in_time.weights.dtype != sets.z.dtype
    score = _score_in_one_sweep if sets.rows.cpu else _score
    score_at = functools.partial(score, sample=sample, anchor=warm.coef if float32 else None)
    return Fit(*bfgs(score_at, score_at(warm.coef), warm, float32=float32))


def _odds(sets: _RiskSets, in_time: _InTime, risk: Array) -> Array:
    sample = _Sample.of(sets, in_time)
    lost = product_limit(sample.lost, _from_here_on(sets, sample.weights))
    hazard = _at_risks(sample._replace(lost=lost), risk)[2]
    return jnp.expm1(jnp.minimum(hazard, float(jnp.finfo(hazard.dtype).maxexp) / 6)).ravel()


def _with_odds(sets: _RiskSets, weights: Array, fit: Fit) -> Fit:
    risk = _risks(sets, fit.params, weights, fit.params)
    return Fit(CoxModel.by_row(sets, _in_time(sets, weights), risk), fit.converged)
