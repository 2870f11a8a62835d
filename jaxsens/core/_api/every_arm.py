"""Each arm's bounds, from a layout that compares two arms at a time."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens.core._api.problem import MAX_ARMS, Problem, arms_of, shape_of
from jaxsens.core._base.status import Bounds, Status, first_failure
from jaxsens.core._fitting.scores import FixedScores


def count_arms(a: ArrayLike, options: Mapping[str, Any]) -> int:
    """As given; or else as many as known propensities have, or `a` if it is not traced."""
    if options.get("arms") is not None or len(shape_of(options.get("propensity"))) == 2:
        return arms_of(options.get("arms"), options.get("propensity"))
    if isinstance(a, jax.core.Tracer) or len(shape_of(a)) == 2:
        return 2
    return int(np.clip(np.nan_to_num(np.max(np.asarray(a))) + 1, 2, MAX_ARMS))


def of_every_arm(means: Callable[[Problem], Bounds], problem: Problem, arms: int) -> Bounds:
    """`means` bounds arms 0 and 1, in its last axis. An arm without outcomes gets NaN."""
    data, method = problem.data, problem.method
    if (level := data.level) is None or arms == 2:
        *ends, status = means(problem)
        arm = np.arange(arms).reshape(*[1] * (ends[0].ndim - 1), arms)
        seen = jnp.pad(method.estimand.seen, (0, arms - 2))[arm]
        lower, upper = (jnp.where(seen, end[..., arm.ravel() % 2], jnp.nan) for end in ends)
        return Bounds(lower, upper, status)

    # An arm with no rows goes last, where it is in no other's pair.
    number = jnp.arange(arms)
    present = jnp.any((level[None] == number[:, None]) & (data.weights[None] > 0), axis=1)
    order, count = jnp.argsort(~present, stable=True), jnp.maximum(jnp.sum(present), 2)
    rank = jnp.argsort(order)

    def starting_at(first: Array) -> Bounds:
        """Each pair takes its turn as arms 0 and 1. The fit is the same for all."""
        turn = jnp.where(rank < count, (rank - first) % count, rank)
        valid = (level >= 0) & (level % 1 == 0)
        turned = jnp.where(valid, turn[level.astype(int)], -1).astype(level.dtype)
        moved, model = data._replace(a=(turned == 1).astype(level.dtype), level=turned), None
        if isinstance(method.propensity, FixedScores):
            moved = moved._replace(x=jnp.take(data.x, jnp.argsort(turn), axis=1))  # type: ignore[arg-type]
        if method.sensitivity is not None:
            model = method.sensitivity.for_pair(jnp.argsort(turn)[:2], arms)
        return means(
            problem._replace(data=moved, method=dataclasses.replace(method, sensitivity=model))
        )

    def joined(end: Array) -> Array:
        both = jnp.moveaxis(end, 0, -2).reshape(*end.shape[1:-1], -1)[..., rank]
        return jnp.where(jnp.broadcast_to(present, both.shape), both, jnp.nan)

    lower, upper, status = lax.map(starting_at, number[::2])
    status = first_failure(jnp.max(status, axis=0), (~present.all(), Status.EMPTY_ARM))
    return Bounds(joined(lower), joined(upper), status)
