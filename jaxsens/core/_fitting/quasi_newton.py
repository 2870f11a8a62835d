"""The fast refit: BFGS steps that start from the full-sample fit and its Hessian.

A resample's Hessian is close to the full sample's, so a step needs the score alone: two thin
matrix products for a whole slice of resamples, and nothing of size n p².
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import (
    dot,
    epsilon,
    gram,
    nonzero,
    pseudo_inverse,
    quick_sum,
    resolution,
)
from jaxsens.core._fitting.likelihood import (
    Family,
    Likelihood,
    Vectors,
    moved_predictors,
    predictors,
    total_curvature,
    total_score,
)

_MAX_STEPS = 60
# Root mean square change in the linear predictor. Further out, separation has to be ruled out.
MAX_DISTANCE = 3.0
# A fit that needs more has lost a level, or is too far from its start for float32.
_FLOAT32_LIMITS = 24, 1.5
_FLOAT32_NOISE = 3e-8


class WarmStart(NamedTuple):
    """What every refit reuses from the full-sample fit."""

    coef: Array
    scores: Vectors  # the rows' scores, so that the first step needs no exponential
    predictors: Vectors  # the rows' linear ones in float32, so that those passes read no float64
    inverse: Any  # the inverse Hessian, `(q, q)`; or for sparse columns, what stands for it
    information: Array  # the mean curvature, which sets the scale of a decrement
    tolerance: Array  # of the linear predictor in a typical row
    negligible: Array  # a Newton decrement
    leverage: Array  # how much more an error moves the heavily weighted rows than a typical row
    support: Array  # the effective number of rows behind the coefficient that has the fewest
    heavy_log_odds: Array  # the norm of each row's log odds times its share of all the odds

    def with_leverage(self, leverage: Array) -> "WarmStart":
        return self._replace(leverage=leverage, tolerance=self.tolerance / jnp.maximum(leverage, 1))


class _BfgsState(NamedTuple):
    """The state of the BFGS loop. It is small, as each field costs a kernel or two to compile."""

    coef: Array  # where the next score is taken
    step: Array  # that led there
    score: Array  # before that step
    inverse: Array
    progress: Array  # the size of that score, and the worst rate at which it has shrunk
    left: Array  # how many more steps are allowed; -1 once it has converged


def warm_start(
    family: Family, problem: Likelihood, coef: Array, columns: ArrayLike, tight: ArrayLike
) -> WarmStart:
    """Collect what `quasi_newton` starts from. `columns` counts those that are not padding."""
    z, response, weights, penalty, rows = problem

    def terms(weights: Array, z: Array, response: Array) -> tuple[Array, ...]:
        index = predictors(coef, z)
        margin = family.margin(index, response)
        mass = weights * jnp.exp(jnp.minimum(-margin, 30))
        hessian = total_curvature(weights, family.curvatures(index, response), z)
        moments = jnp.concatenate(
            [score_moments(weights * part, z) for part in family.scores(index, response)], axis=1
        )
        totals = quick_sum(jnp.stack([weights, mass, (mass * margin) ** 2]))
        return hessian, gram(mass, z), totals, moments

    def of_rows(z: Array, response: Array) -> tuple[Vectors, Vectors]:
        index = predictors(coef, z)
        return family.scores(index, response), tuple(v.astype(jnp.float32) for v in index)

    hessian, heavy, totals, moments = rows.sum(terms, weights, z, response)
    hessian = hessian / totals[0]
    heavy = jnp.kron(jnp.eye(len(coef) // len(heavy), dtype=z.dtype), heavy / totals[1])
    n, q = rows.total(coef.dtype), jnp.asarray(columns, coef.dtype)
    warm = warm_start_at(coef, hessian + jnp.diag(penalty), hessian[0, 0], moments, n, q, tight)
    leverage = jnp.sqrt(dot(heavy.ravel(), warm.inverse.ravel()) * warm.information / q)
    scores, index = rows.map(of_rows, z, response)
    heavy_log_odds = jnp.sqrt(totals[2]) / totals[1]
    warm = warm._replace(scores=scores, predictors=index, heavy_log_odds=heavy_log_odds)
    return warm.with_leverage(leverage)


def score_moments(scores: Array, z: Array) -> Array:
    """For each coefficient, the sums of the squares and the fourth powers of the rows' scores."""
    return jnp.stack([dot(scores**power, z**power) for power in (2, 4)])


def warm_start_at(
    coef: Array,
    hessian: Array,
    information: Array,
    moments: Array,
    n: Array,
    q: Array,
    tight: ArrayLike,
) -> WarmStart:
    """For any loss of `q` coefficients and `n` rows, without the rows' scores."""
    ridge = 100 * resolution(coef) * information * jnp.eye(len(coef), dtype=coef.dtype)
    support = jnp.min(jnp.where(moments[1] > 0, moments[0] ** 2 / nonzero(moments[1]), jnp.inf))
    tolerance, negligible = allowed_error(n, q, support, tight)
    inverse = pseudo_inverse(hessian + ridge)
    accuracy = tolerance, negligible * information
    one = jnp.ones_like(n)
    return WarmStart(coef, (), (), inverse, information, *accuracy, one, support, 0 * n)


def allowed_error(n: Array, q: Array, support: Array, tight: ArrayLike) -> tuple[Array, Array]:
    """The error allowed in the linear predictor, and a Newton decrement that is negligible.

    A draw is to be within 1e-5 outcome deviations, and a thousandth of the draws' own, which falls
    as 1/√n. This aims well below both, since hard tables miss the aim. An estimate feels about one
    of the error's q directions. In a small sample a single row can dominate it, and there further
    steps cost next to nothing. An error in a coefficient that few rows support falls on those few.
    """
    usual = jnp.minimum(7e-7, 2e-4 / jnp.sqrt(n)) * jnp.sqrt(jnp.minimum(q, 400))
    usual *= jnp.minimum(n / 1000, 1) ** 4
    usual *= jnp.minimum(support / 60, 1)
    tolerance = jnp.maximum(jnp.where(tight, 0, usual), max(1e-11, 30 * epsilon(n)))
    return tolerance, jnp.maximum(jnp.minimum(5e-9, tolerance / 100), epsilon(n) / 4)


def quasi_newton(family: Family, problem: Likelihood, warm: WarmStart) -> tuple[Array, Array]:
    """`bfgs` for a regression. Its passes over the rows have the type of the weights."""
    float32 = problem.weights.dtype != problem.z.dtype

    def first(weights: Array, z: Array, *scores: Array) -> Array:
        """The score at the start and the total weight, from a matrix that all resamples share."""
        shared = jnp.concatenate([part[:, None] * z for part in scores], axis=1)
        ones = 8 - shared.shape[1] % 8  # Part of a vector can take twice as long as a whole one.
        shared = jnp.pad(shared, ((0, 0), (0, ones)), constant_values=1)
        return dot(weights, shared.astype(weights.dtype)).astype(z.dtype)

    sums = problem.rows.wide.sum(first, problem.weights, problem.z, *warm.scores)
    first_score, total = sums[: len(warm.coef)], sums[-1]
    response = problem.response.astype(problem.weights.dtype)  # slower inside the loop

    def score_at(coef: Array) -> Array:
        def term(weights: Array, z: Array, response: Array, *full: Array) -> Array:
            index = moved_predictors(full, coef - warm.coef, z) if float32 else predictors(coef, z)
            found = total_score(weights, family.scores(index, response), z)
            if not problem.rows.skips:  # These chunks may be large, so what follows costs memory.
                return found
            # Reading the predictors again stops XLA from writing the scores over them, in a loop
            # that its quicker code generator would not vectorise.
            return found + sum(0 * part[0].astype(z.dtype) for part in index)

        scores = problem.rows.wide.sum(term, problem.weights, problem.z, response, *warm.predictors)
        return scores / total - problem.penalty * coef

    return bfgs(score_at, first_score / total - problem.penalty * warm.coef, warm, float32=float32)


def bfgs(
    score_at: Callable[[Array], Array], score: Array, warm: WarmStart, *, float32: bool = False
) -> tuple[Array, Array]:
    """Return the refitted coefficients and True, or the start and False for Newton to take over.

    `score` is that at the start.
    """
    start = warm.coef
    most_steps, furthest = _FLOAT32_LIMITS if float32 else (_MAX_STEPS, MAX_DISTANCE)

    def size_of(score: Array, step: Array) -> Array:
        """Roughly the root mean square error of the linear predictor."""
        return jnp.sqrt(jnp.abs(dot(score, step)) / warm.information)

    def if_near(coef: Array, left: ArrayLike) -> Array:
        return jnp.where(dot(coef - start, coef - start) < furthest**2, left, np.int32(0))

    def advance(state: _BfgsState) -> _BfgsState:
        score, (before, rate) = score_at(state.coef), state.progress
        # Rounding says nothing of the curvature, and an update from it can magnify the last step.
        change = jnp.where(before > float32 * 30 * _FLOAT32_NOISE, state.score - score, 0)
        inverse = _bfgs_update(state.inverse, state.step, change)
        step, size = dot(inverse, score), size_of(score, dot(warm.inverse, score))
        # Expect no more of the step not yet taken than the worst step so far achieved.
        rate = jnp.maximum(rate, jnp.where(2 * size < before, 2 * size / before, 1))
        # The decrement is the weight still held by a level whose odds are running off to zero. A
        # long last step follows those, and would only disturb the other coefficients.
        settled, long = dot(step, score) < warm.negligible, dot(step, step) > 1e-6
        error = size * jnp.where(long, 3, rate)
        done = settled & (error < jnp.maximum(warm.tolerance, float32 * _FLOAT32_NOISE))
        coef = state.coef + jnp.where(done & long, 0, step)
        left = if_near(coef, jnp.where(done, -1, state.left - 1))
        return _BfgsState(coef, step, score, inverse, jnp.stack([size, rate]), left)

    step = dot(warm.inverse, score)
    # The first steps may miss the slowest direction, whose curvature rests on the fewest rows.
    progress = jnp.stack([size_of(score, step), 2 * lax.rsqrt(jnp.maximum(warm.support, 4))])
    left = if_near(start + step, np.int32(most_steps))
    first = _BfgsState(start + step, step, score, warm.inverse, progress, left)
    end = loops.while_loop(lambda state: state.left > 0, advance, first)
    return jnp.where(end.left < 0, end.coef, start), end.left < 0


def _bfgs_update(inverse: Array, step: Array, change: Array) -> Array:
    bend = dot(step, change)
    gain = jnp.where(bend > 0, 1 / bend, 0)
    image = dot(inverse, change)
    half = gain * ((1 + gain * dot(change, image)) / 2 * step - image)
    return inverse + jnp.outer(half, step) + jnp.outer(step, half)
