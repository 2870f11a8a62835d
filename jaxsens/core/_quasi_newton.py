"""The fast refit: BFGS steps that start from the full-sample fit and its Hessian.

A resample's Hessian is close to the full sample's, so a step needs the score alone: two thin
matrix products for a whole slice of resamples, and nothing of size n p².
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxsens.core._likelihood import Link, Problem, row_scores
from jaxsens.core._numerics import (
    dot,
    epsilon,
    gram,
    pseudo_inverse,
    quick_sum,
    resolution,
    sum_chunks,
)

_MAX_STEPS = 60
# Root mean square change in the linear predictor. Further out, separation has to be ruled out.
_MAX_DISTANCE = 3.0


class WarmStart(NamedTuple):
    """What every refit reuses from the full-sample fit."""

    scores: Array  # (n,): the rows' scores, so that the first step needs no exponential
    inverse: Array  # (q, q): the inverse Hessian
    information: Array  # the mean curvature, which sets the scale of a decrement
    leverage: Array  # how much more an error moves the heavily weighted rows than a typical row


class _State(NamedTuple):
    coef: Array
    score: Array
    inverse: Array
    step: Array
    size: Array
    rate: Array
    steps: Array
    converged: Array


def warm_start(link: Link, problem: Problem, coef: Array, hessian: Array) -> WarmStart:
    """Collect the full-sample quantities that `quasi_newton` starts from."""
    index = dot(problem.z, coef)
    information = hessian[0, 0]
    ridge = 100 * resolution(coef) * information * jnp.eye(len(coef), dtype=coef.dtype)
    inverse = pseudo_inverse(hessian + ridge)
    mass = problem.weights * jnp.exp(jnp.minimum(-problem.sign * link(index), 30))
    products = sum_chunks(gram, mass / jnp.sum(mass), problem.z)
    leverage = jnp.sqrt(dot(products.ravel(), inverse.ravel()) * information / len(coef))
    scores = row_scores(link, index, problem.sign)
    return WarmStart(scores, inverse, information, jnp.maximum(leverage, 1))


def _tolerance(n: int, q: int, *, tight: bool) -> float:
    """The error allowed in the linear predictor, to keep a draw within 1e-6 outcome deviations.

    An estimate feels about one of the error's q directions. In a small sample a single row can
    dominate it, and there further steps cost next to nothing.
    """
    usual = min(1.7e-7 * q**0.5, 1e-6) * min(n / 1000, 1) ** 4
    return 1e-11 if tight else max(usual, 1e-11)


def quasi_newton(
    link: Link, problem: Problem, start: Array, warm: WarmStart, *, tight: bool
) -> tuple[Array, Array]:
    """Return the refitted coefficients and True, or `start` and False if Newton must take over."""
    tolerance = max(_tolerance(*problem.z.shape, tight=tight), 30 * epsilon(start))
    negligible = max(min(1e-9, tolerance / 100), epsilon(start) / 4)
    first_score, total = sum_chunks(
        lambda w, scores, z: (dot(w * scores, z), quick_sum(w)),
        problem.weights,
        warm.scores,
        problem.z,
    )

    def score_at(coef: Array) -> Array:
        def term(weights: Array, z: Array, sign: Array) -> Array:
            return dot(weights * row_scores(link, dot(z, coef), sign), z)

        rows = sum_chunks(term, problem.weights, problem.z, problem.sign)
        return rows / total - problem.penalty * coef

    def size_of(score: Array) -> Array:
        """Roughly the root mean square error of the linear predictor."""
        return jnp.sqrt(jnp.abs(dot(score, dot(warm.inverse, score))) / warm.information)

    def near(coef: Array) -> Array:
        return dot(coef - start, coef - start) < _MAX_DISTANCE**2

    def unfinished(state: _State) -> Array:
        return ~state.converged & near(state.coef + state.step) & (state.steps < _MAX_STEPS)

    def advance(state: _State) -> _State:
        coef = state.coef + state.step
        score = score_at(coef)
        inverse = _bfgs_update(state.inverse, state.step, state.score - score)
        step, size = dot(inverse, score), size_of(score)
        # Expect no more of the step not yet taken than the worst step so far achieved.
        rate = jnp.maximum(state.rate, jnp.where(2 * size < state.size, 2 * size / state.size, 1))
        accurate = size * rate * warm.leverage < tolerance
        # The decrement is the weight still held by a level whose odds are running off to zero.
        settled = dot(step, score) < negligible * warm.information
        return _State(coef, score, inverse, step, size, rate, state.steps + 1, accurate & settled)

    score = first_score / total - problem.penalty * start
    step = dot(warm.inverse, score)
    size = size_of(score)
    first = _State(start, score, warm.inverse, step, size, 0 * size, jnp.int32(0), jnp.bool(False))
    end = lax.while_loop(unfinished, advance, first)
    converged = end.converged & near(end.coef + end.step)
    return jnp.where(converged, end.coef + end.step, start), converged


def _bfgs_update(inverse: Array, step: Array, change: Array) -> Array:
    bend = dot(step, change)
    gain = jnp.where(bend > 0, 1 / bend, 0)
    image = dot(inverse, change)
    half = gain * ((1 + gain * dot(change, image)) / 2 * step - image)
    return inverse + jnp.outer(half, step) + jnp.outer(step, half)
