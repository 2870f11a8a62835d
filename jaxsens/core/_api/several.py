"""A matrix of outcomes. They are mapped by `vmap`, which does once whatever they all share."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxsens._errors import InputError
from jaxsens.core._api.arguments import as_floats, working_type
from jaxsens.core._api.problem import Problem, as_problem, shape_of
from jaxsens.core._base.status import Bounds
from jaxsens.core._problem.method import OUTCOMES


def of_each_outcome(
    solve: Callable[[Problem], Bounds], x: Any, a: Any, y: Any, **options: Any
) -> Bounds:
    """Solve the problem of `y`; or of each of its columns, with a last axis for those."""
    if len(shape := shape_of(y)) != 2:
        problem = as_problem(x, a, y, **options)
        found = solve(problem)
    else:
        if shape[:1] != shape_of(a)[:1] or not shape[1]:
            raise InputError(
                f"y must have shape (n,) or (n, outcomes), where a has {shape_of(a)}, not {shape}."
            )
        outcomes = as_floats("y", y, working_type(y))
        problem = as_problem(x, a, outcomes[:, 0], **options)

        def one(column: jax.Array) -> Bounds:
            own = as_problem(x, a, column, **options)
            return solve(own._replace(method=dataclasses.replace(own.method, outcomes=shape[1])))

        found = jax.vmap(one, 1, -1, OUTCOMES)(outcomes)
    problem.check_model(found.status)
    return found
