"""The fast refit on sparse columns: its start, and its passes over the rows.

All the resamples of a slice are in lanes, so each array here has a last axis for them.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens.core._base.numerics import dot, nonzero, quick_sum
from jaxsens.core._fitting.likelihood import Family, Likelihood, Vectors, predictors
from jaxsens.core._fitting.limited_memory import FLOAT32_NOISE, SharedInverse, limited_memory
from jaxsens.core._fitting.quasi_newton import MAX_DISTANCE, WarmStart, allowed_error
from jaxsens.core._fitting.sparse_features import SparseFeatures, precondition
from jaxsens.core._fitting.sparse_newton import totals
from jaxsens.core._kernels.entries import product
from jaxsens.core._kernels.lanes import Lanes, in_lanes

_MAX_MOVE = 2.0  # of the linear predictor by one column in one step
# Where a column rests on fewer rows, each step uses the resample's own curvatures.
_FEW_ROWS = 25
_LEAST_CURVATURE = 1e-4  # in the shared inverse, as a share of the mean
_RUN_OFF = 10  # longest steps


def warm_start(
    family: Family, problem: Likelihood, coef: Array, columns: ArrayLike, tight: ArrayLike
) -> WarmStart:
    """Collect what `quasi_newton` starts from."""
    z, response, weights, penalty, rows = cast(SparseFeatures, problem.z), *problem[1:]
    index, share = predictors(coef, problem.z), weights / rows.across(jnp.sum(weights))
    curvatures, scores = family.curvatures(index, response), family.scores(index, response)
    information, size = rows.across(dot(share, curvatures[0][0])), len(index)
    floored = [
        tuple(share * (c + (j == k) * _LEAST_CURVATURE * information) for k, c in enumerate(row))
        for j, row in enumerate(curvatures)
    ]
    squares, fourths = (
        totals(problem._replace(weights=weights**power), tuple(v**power for v in scores), power)
        * rows.across(jnp.sum(weights**power))
        for power in (2, 4)
    )
    thin = jnp.any((fourths > 0) & (squares**2 < _FEW_ROWS * fourths))
    second, fourth = (totals(problem, (jnp.ones_like(share),) * size, power) for power in (2, 4))
    longest = _MAX_MOVE * jnp.sqrt(second / nonzero(fourth))

    # Of some collinear columns, the best known is left out. The rest are then well conditioned.
    known = totals(problem, tuple(row[j] for j, row in enumerate(curvatures)), 2) * longest**2
    is_dense = np.tile(np.arange(z.shape[1]) < z.dense.shape[1], size)
    order = jnp.argsort(jnp.where(is_dense, jnp.inf, known))
    assert z.guess is not None
    shared = precondition(z, floored, penalty, rows.across, not len(z.guess.rest), order)

    negative = dataclasses.replace(z.entries, value=(z.entries.value < 0).astype(z.dtype))
    mixed = rows.across(product(negative, share, True)) > 0
    free = jnp.tile(jnp.pad(~mixed, (z.dense.shape[1], 0)), size) & (penalty == 0)

    margin = family.margin(index, response)
    mass = share * jnp.exp(jnp.minimum(-margin, 30))
    mass /= rows.across(jnp.sum(mass))
    heavy = rows.across(z.totals(mass, 2)) / nonzero(shared.diagonal[: z.shape[1]])
    leverage = jnp.sqrt(jnp.sum(heavy) * information / jnp.sum(heavy > 0))
    n, q = rows.total(coef.dtype), jnp.asarray(columns, coef.dtype)
    tolerance, negligible = allowed_error(n, q, n, tight)
    # Where several columns together let some rows' odds run off, only the score shows what is left.
    running = thin & jnp.all(penalty < 0.05 * information)
    tolerance = jnp.where(running, jnp.minimum(tolerance, 6e-9 * jnp.sqrt(n)), tolerance)
    return WarmStart(
        coef,
        scores,
        tuple(part.astype(jnp.float32) for part in index),
        SharedInverse(shared, longest, thin, free),
        information,
        tolerance,
        negligible * information,
        leverage,
        jnp.where(tolerance < FLOAT32_NOISE, 0, n),  # A rare column does not rule float32 out.
        jnp.sqrt(rows.across(jnp.sum((mass * margin) ** 2))),
    ).with_leverage(leverage)


def quasi_newton(family: Family, problem: Likelihood, warm: WarmStart) -> tuple[Array, Array]:
    """Return the refitted coefficients and True, or the start and False for Newton to take over."""
    shared = problem._replace(weights=None), warm  # type: ignore[arg-type]
    change, done = in_lanes(functools.partial(_refit, family), shared, problem.weights)
    return warm.coef + jnp.where(done, change, 0), done


def _refit(
    family: Family, shared: tuple[Likelihood, WarmStart], weights: Lanes
) -> tuple[Array, Array]:
    (problem, warm), kind = shared, weights.values.dtype
    z, rows, penalty = cast(SparseFeatures, problem.z), problem.rows, problem.penalty[:, None]
    start = warm.predictors if kind != z.dtype else predictors(warm.coef, problem.z)
    response, scale = problem.response.astype(kind), jnp.tile(z.scale, len(start))[:, None]
    total = jax.vmap(lambda w: rows.sum(lambda w: quick_sum(w).astype(z.dtype), w))(weights.values)

    def averages(term: Callable[..., Vectors], powers: tuple[int, ...], *arrays: Array) -> Array:
        """Of the columns to a power, times each of `term`'s vectors: `(len(powers), q, lanes)`."""

        def add(sums: list[Array], z: SparseFeatures, own: Array, *arrays: Array) -> list[Array]:
            z, added = z.astype(kind), []
            for i, (power, part) in enumerate(zip(powers, term(z, *arrays), strict=True)):
                # Turned first, the columns go to the quicker of XLA's products.
                dense, values = lax.optimization_barrier((z.dense**power).T), own * part
                rest = z.entries.add_product(sums[2 * i + 1], values, transposed=True, power=power)
                added += [sums[2 * i] + dot(dense, values), rest]
            return added

        dense, sparse = (
            jnp.zeros((len(part), weights.count), z.dtype) for part in z.split(z.scale)
        )
        zeros = [dense, sparse] * len(powers), [dense, sparse.astype(kind)] * len(powers)
        sums = rows.accumulate(add, *zeros, z, weights, *arrays)
        return jnp.concatenate(sums) / total[None]

    def at(change: Array, *, curved: bool) -> tuple[Array, Array]:
        """The score, and the diagonal of the Hessian: the resample's own if `curved`."""
        moves = [z.split(part) for part in jnp.split((change * scale).astype(kind), len(start))]

        def term(z: SparseFeatures, response: Array, *start: Array) -> Vectors:
            index = tuple(
                z.entries.add_product(
                    first[:, None] + dot(z.dense, dense), sparse, transposed=False
                )
                for first, (dense, sparse) in zip(start, moves, strict=True)
            )
            own = family.curvatures(index, response[:, None]) if curved else []
            return *family.scores(index, response[:, None]), *(v[j] for j, v in enumerate(own))

        sums = averages(term, (1,) * len(start) + (2,) * len(start) * curved, response, *start)
        score = sums[: len(scale)] * scale - penalty * (warm.coef[:, None] + change)
        diagonal = sums[len(scale) :] * scale**2 + penalty if curved else usual
        return score.astype(kind), diagonal.astype(kind)

    def of_scores(function: Callable[[Array], Array]) -> Array:
        """Those of the full sample, so that this pass needs no exponential."""
        scores, powers = (function(part).astype(kind) for part in warm.scores), (1,) * len(start)
        return averages(lambda _, *each: tuple(v[:, None] for v in each), powers, *scores)

    def usual_start() -> tuple[Array, Array, Array]:
        score = of_scores(jnp.positive) * scale - penalty * warm.coef[:, None]
        return zero, score.astype(kind), usual.astype(kind)

    def thin_start() -> tuple[Array, Array, Array]:
        """A level that is left in one arm goes far at once. Each step would move it by only 1."""

        def jump() -> Array:
            rises, falls = of_scores(lambda v: v > 0) > 0, of_scores(lambda v: v < 0) > 0
            way = inverse.free[:, None] * (1.0 * rises - 1.0 * falls)
            return (_RUN_OFF * inverse.longest[:, None] * way).astype(kind)

        change = lax.cond(jnp.any(inverse.free), jump, lambda: zero)
        return change, *curved(change)

    inverse: SharedInverse = warm.inverse
    zero = jnp.zeros((len(scale), weights.count), kind)
    usual = jnp.resize(inverse.preconditioner.diagonal, scale.shape[:1])[:, None] + zero
    curved, plain = (functools.partial(at, curved=flag) for flag in (True, False))
    first = lax.cond(inverse.thin, thin_start, usual_start)
    change, done = limited_memory(
        functools.partial(lax.cond, inverse.thin, curved, plain), first, warm
    )
    # Further out, Newton's steps must rule out complete separation.
    return change, done & (jnp.sum(z.split(change)[0] ** 2, axis=0) < MAX_DISTANCE**2)
