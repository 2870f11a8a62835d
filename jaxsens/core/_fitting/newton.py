"""Damped Newton steps: the fit that copes with anything."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import dot, epsilon, pseudo_inverse, quick_sum, resolution
from jaxsens.core._fitting.likelihood import (
    Family,
    Likelihood,
    predictors,
    total_curvature,
    total_score,
)

_MAX_STEPS = 200


class Point(NamedTuple):
    """A convex loss at some coefficients."""

    coef: Array
    loss: Array
    score: Array
    hessian: Array | None
    information: Array  # the curvature of a typical coefficient, which sets the scale of the rest
    separated: Array  # These coefficients prove that the loss has no minimum.


class _State(NamedTuple):
    best: Point
    trial: Array
    damping: Array
    steps: Array
    converged: Array


def evaluate(family: Family, problem: Likelihood, coef: Array) -> Point:
    """The loss of a regression, in one pass over the rows."""

    def terms(weights: Array, z: Array, response: Array) -> tuple[Array, ...]:
        index = predictors(coef, z)
        return (
            quick_sum(weights),
            family.misfits(index, response, weights),
            dot(weights, family.losses(index, response)),
            total_score(weights, family.scores(index, response), z),
            total_curvature(weights, family.curvatures(index, response), z),
        )

    size, misfits, *totals = problem.rows.sum(terms, problem.weights, problem.z, problem.response)
    loss, score, hessian = (total / size for total in totals)
    pull = problem.penalty * coef
    return Point(
        coef,
        loss + dot(pull, coef) / 2,
        score - pull,
        hessian + jnp.diag(problem.penalty),
        hessian[0, 0],
        family.separated(misfits) & jnp.all(problem.penalty == 0),
    )


def by_newton(
    family: Family, problem: Likelihood, start: Array, done: Array
) -> tuple[Array, Array, Array]:
    """`newton`, for a regression."""
    return newton(functools.partial(evaluate, family, problem), start, done)


def newton(
    loss_at: Callable[[Array], Point],
    start: Array,
    done: Array,
    solve: Callable[[Point, Array], Array] | None = None,
) -> tuple[Array, Array, Array]:
    """Minimise the loss by Levenberg-Marquardt steps, or return `start` if `done`.

    The fit has converged when the Newton decrement is negligible. A level seen in one arm only
    has no finite coefficient, but there the decrement is the weight that its rows still hold, so
    the fit stops once the odds have converged.

    Where the points have no Hessian, `solve(point, shift)` gives the step with that shift of its
    diagonal.

    Returns:
        The coefficients, whether the fit converged, and whether they separate the responses.
    """
    identity = None if solve else jnp.eye(len(start), dtype=start.dtype)
    least = 4 * resolution(start)

    def by_inverting(point: Point, shift: Array) -> Array:
        assert identity is not None and point.hessian is not None
        return dot(pseudo_inverse(shift * identity + point.hessian), point.score)

    def unfinished(state: _State) -> Array:
        return ~state.converged & ~state.best.separated & (state.steps < _MAX_STEPS)

    def advance(state: _State) -> _State:
        point = loss_at(state.trial)
        better = point.loss <= state.best.loss + least * jnp.abs(state.best.loss)
        best = jax.tree.map(lambda new, old: jnp.where(better, new, old), point, state.best)
        damping = jnp.where(
            better,
            jnp.maximum(state.damping / 30, least),
            jnp.maximum(state.damping * 10, 1e-3),
        )
        information = best.information
        step = (solve or by_inverting)(best, damping * information)
        small = dot(step, best.score) < epsilon(start) ** 0.8 * information
        # A loss that falls along a line has no curvature there, and so no step.
        small &= dot(best.score, best.score) < epsilon(start) ** 0.5 * information
        return _State(best, best.coef + step, damping, state.steps + 1, small & (damping <= least))

    one = jnp.ones((), start.dtype)
    unknown = Point(start, one * jnp.inf, jnp.zeros_like(start), identity, one, jnp.bool(False))
    end = loops.while_loop(
        unfinished, advance, _State(unknown, start, one * least, jnp.int32(0), done)
    )
    return jnp.where(end.converged, end.trial, end.best.coef), end.converged, end.best.separated
