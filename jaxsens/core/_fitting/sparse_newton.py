"""Newton steps on sparse columns. Conjugate gradients solve for each, so there is no Hessian."""

import functools
from collections.abc import Callable
from typing import cast

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jaxsens.core._base.derivatives import at_root
from jaxsens.core._base.numerics import dot, epsilon, resolution
from jaxsens.core._fitting.likelihood import Family, Likelihood, Vectors, predictors
from jaxsens.core._fitting.newton import Point, newton
from jaxsens.core._fitting.sparse_features import SparseFeatures

_MAX_STEP_PASSES, _MAX_DERIVATIVE_PASSES = 500, 10_000


def settle(
    family: Family, problem: Likelihood, start: Array, done: Array
) -> tuple[Array, Array, Array]:
    """See `newton`."""

    def solve(best: Point, shift: Array) -> Array:
        """Far from the optimum, a rough step does as well."""
        far = jnp.sqrt(dot(best.score, best.score) / best.information)
        tolerance = jnp.clip(far, epsilon(start) ** 0.3, 0.1)
        return _solver(family, best.coef, problem, shift, tolerance, _MAX_STEP_PASSES)(best.score)

    return newton(functools.partial(_evaluate, family, problem), start, done, solve)


def follow(family: Family, coef: Array, problem: Likelihood) -> Array:
    """The fitted coefficients, as a differentiable function of the data."""

    def solver(coef: Array, problem: Likelihood) -> Callable[[Array], Array]:
        return _solver(family, coef, problem, None, 10 * resolution(coef), _MAX_DERIVATIVE_PASSES)

    return at_root(functools.partial(_score, family), solver, coef, problem)


def totals(problem: Likelihood, values: Vectors, power: int = 1) -> Array:
    """For each linear predictor and column, the weighted mean of its values times the column."""
    z, _, weights, _, rows = problem
    each = [cast(SparseFeatures, z).totals(weights * part, power) for part in values]
    return rows.across(jnp.concatenate(each)) / rows.across(jnp.sum(weights))


def _score(family: Family, coef: Array, problem: Likelihood) -> Array:
    scores = family.scores(predictors(coef, problem.z), problem.response)
    return totals(problem, scores) - problem.penalty * coef


def _evaluate(family: Family, problem: Likelihood, coef: Array) -> Point:
    z, response, weights, penalty, rows = problem
    index, pull = predictors(coef, z), penalty * coef
    size, misfits, loss, information = rows.across(
        (
            jnp.sum(weights),
            family.misfits(index, response, weights),
            dot(weights, family.losses(index, response)),
            dot(weights, family.curvatures(index, response)[0][0]),
        )
    )
    return Point(
        coef,
        loss / size + dot(pull, coef) / 2,
        totals(problem, family.scores(index, response)) - pull,
        None,
        information / size,
        family.separated(misfits) & jnp.all(penalty == 0),
    )


def _solver(
    family: Family,
    coef: Array,
    problem: Likelihood,
    shift: Array | None,
    tolerance: Array | float,
    passes: int,
) -> Callable[[Array], Array]:
    """Multiplication by the inverse of the Hessian, to whose diagonal a `shift` is added."""
    curvatures = family.curvatures(predictors(coef, problem.z), problem.response)
    diagonal = totals(problem, tuple(row[j] for j, row in enumerate(curvatures)), 2)
    shift = resolution(coef) * lax.stop_gradient(diagonal[0]) if shift is None else shift
    guess, diagonal = lax.stop_gradient(
        (cast(SparseFeatures, problem.z).guess, diagonal + problem.penalty + shift)
    )

    def multiply(step: Array) -> Array:
        moves = predictors(step, problem.z)
        changes = (sum(map(jnp.multiply, row, moves)) for row in curvatures)
        return totals(problem, cast(Vectors, tuple(changes))) + (problem.penalty + shift) * step

    def precondition(score: Array) -> Array:
        """The shift gives a collinear column a coefficient too, which the guess leaves out."""
        assert guess is not None
        step = guess.apply(score[:, None], diagonal[:, None])[:, 0]
        return jnp.where(jnp.resize(guess.kept, step.shape), step, score / diagonal)

    def solve(multiply: Callable[[Array], Array], score: Array) -> Array:
        return cg(multiply, score, tol=tolerance, maxiter=passes, M=precondition)[0]

    # `cg` alone cannot be transposed inside a rule for a derivative: its start follows `score`.
    return lambda score: lax.custom_linear_solve(multiply, score, solve, symmetric=True)
