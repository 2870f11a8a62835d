"""Limited-memory BFGS steps for the resamples of a slice, which are the last axis of each array."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens.core._base import loops
from jaxsens.core._base.numerics import epsilon
from jaxsens.core._fitting.preconditioner import Preconditioner
from jaxsens.core._fitting.quasi_newton import WarmStart

FLOAT32_NOISE = 1e-6  # in the size of a score
_PAIRS = 5
_PATIENCE = 25  # steps in which the score does not halve


class SharedInverse(NamedTuple):
    """The `inverse` of a `WarmStart` for sparse columns."""

    preconditioner: Preconditioner
    longest: Array  # step of each coefficient
    thin: Array  # Some column rests on few rows.
    free: Array  # which columns are sparse, unpenalised and never negative


class _State(NamedTuple):
    change: Array  # in the coefficients, so far
    score: Array  # there
    step: Array  # from there to where the next score is taken
    steps: Array  # (_PAIRS, q, lanes): the latest steps, in a ring
    falls: Array  # in the score, over each
    size: Array  # of the latest score
    rate: Array  # the worst at which that has shrunk
    goal: Array  # a size to reach before the `deadline`
    deadline: Array
    done: Array
    taken: Array


def limited_memory(
    score_at: Callable[[Array], tuple[Array, Array]],
    start: tuple[Array, Array, Array],
    warm: WarmStart,
) -> tuple[Array, Array]:
    """Return the change in the full sample's coefficients, and which lanes have converged.

    `score_at(change)` gives the score and the Hessian's diagonal. `start` has a change and those.
    """
    change, score, diagonal = start
    kind = score.dtype
    shared, longest = jax.tree.map(lambda v: v.astype(kind), warm.inverse[:2])
    noise = FLOAT32_NOISE if kind == np.float32 else 100 * epsilon(score)

    def inner(left: Array, right: Array) -> Array:
        return jnp.sum(left * right, axis=-2, keepdims=True)

    def size_of(score: Array) -> Array:
        """Roughly the root mean square error of the linear predictor."""
        return jnp.sqrt(jnp.abs(inner(score, shared.apply(score))) / warm.information).astype(kind)

    def direction(score: Array, diagonal: Array, steps: Array, falls: Array, taken: Array) -> Array:
        """The two loops of Nocedal's recursion."""
        bends = inner(steps, falls)
        gains, ring = jnp.where(bends > 0, 1 / bends, 0), (taken - np.arange(_PAIRS)) % _PAIRS
        left, shares = score, []
        for i in ring:
            shares.append(gains[i] * inner(steps[i], left))
            left = left - shares[-1] * falls[i]
        step = shared.apply(left, diagonal)
        for i, share in zip(ring[::-1], shares[::-1], strict=True):
            step = step + (share - gains[i] * inner(falls[i], step)) * steps[i]
        return bounded(step)

    def bounded(step: Array) -> Array:
        return jnp.clip(step, -longest[:, None], longest[:, None])

    def advance(state: _State) -> _State:
        score, diagonal = score_at(state.change + state.step)
        fall, size = state.score - score, size_of(score)
        rate = jnp.maximum(state.rate, jnp.where(size < state.size, size / state.size, 1))
        # Rounding says nothing of the curvature.
        steps = state.steps.at[state.taken % _PAIRS].set(state.step * (state.size > 5 * noise))
        falls = state.falls.at[state.taken % _PAIRS].set(fall)
        # After a step that went much too far, go back to where the score along it would be zero.
        slope, bend = inner(state.score, state.step), inner(fall, state.step)
        share = jnp.where(bend > 1.5 * jnp.abs(slope), jnp.maximum(slope, 0) / bend, 1)
        change = state.change + share * state.step
        base = jnp.where(share < 1, state.score - share * fall, score)
        step = direction(base, diagonal, steps, falls, state.taken)
        # The decrement is the weight still held by levels whose odds are running off to zero.
        settled = inner(score, shared.apply(score, diagonal)) < warm.negligible
        done = settled & (size * jnp.minimum(3 * rate, 1) < jnp.maximum(warm.tolerance, noise))
        done &= diagonal[:1] > 1e-3 * warm.information  # or all the odds have run off
        # Unless the steps have been sure, the last could do harm.
        last = state.change + state.step + jnp.where(3 * rate < 1, step, 0)
        change = jnp.where(state.done, state.change, jnp.where(done, last, change))
        kept = change, base, jnp.where(state.done | done, 0, step)
        goal = jnp.where(size < state.goal, size / 2, state.goal)
        deadline = jnp.where(size < state.goal, state.taken + _PATIENCE, state.deadline)
        return _State(
            *kept, steps, falls, size, rate, goal, deadline, state.done | done, state.taken + 1
        )

    def unfinished(state: _State) -> Array:
        return jnp.any(~state.done & (state.taken < state.deadline))

    size, pairs = size_of(score), jnp.zeros((_PAIRS, *score.shape), kind)
    step = bounded(shared.apply(score, diagonal))
    progress = size, 0 * size + 0.1, size, jnp.full(size.shape, np.int32(_PATIENCE)), size < 0
    first = change, score, step, pairs, pairs, *progress, jnp.int32(0)
    end = loops.while_loop(unfinished, advance, _State(*first))
    return end.change, end.done[0]
