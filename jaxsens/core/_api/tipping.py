"""The least Λ at which the bounds reach the null."""

from typing import Unpack

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens.core._api.arguments import Histories, as_scalar
from jaxsens.core._api.problem import BoundsOptions, Outcomes, Problem, as_problem, solver_at
from jaxsens.core._base.derivatives import no_derivative
from jaxsens.core._base.entry import compiled
from jaxsens.core._base.numerics import epsilon
from jaxsens.core._base.status import Bounds, Status
from jaxsens.core._inference.tipping import MAX_TIPPING_POINT, first_crossing
from jaxsens.core._problem.questions import evaluate
from jaxsens.core._problem.scales import SCALES


def tipping_point(
    x: Histories,
    a: ArrayLike,
    y: Outcomes,
    null: ArrayLike | None = None,
    **options: Unpack[BoundsOptions],
) -> Array:
    """The least Λ at which the bounds reach `null`. The models are fitted once.

    This is the tipping point of the estimate; that of a confidence interval is smaller. It is
    differentiable with respect to the inputs, by the implicit function theorem, except for a
    `Quantile`.

    Args:
        null: The default is no effect. A mean has no default.

    The other arguments are those of `bounds`.

    Returns:
        A scalar. It is 1 if the bounds at Λ = 1 contain the null, and infinite if no Λ up to 10⁶
        reaches it. It is NaN if the sample cannot be analysed, and the status of `bounds` says why.
        In those three cases its derivative is zero.

    Examples:
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> print(f"{core.tipping_point(x, a, y):.2f}")
        1.74
    """
    problem = as_problem(x, a, y, **options)
    if null is None and not problem.method.estimand.seen.all():
        raise InputError("A mean has no natural null value. Give one: tipping_point(..., null=).")
    null = SCALES[problem.method.scale].null if null is None else null
    inputs = problem, as_scalar("null", null, problem.data.y)
    if options.get("statistic") is not None:  # Its bounds are flat on both sides of the crossing.
        reason = "The tipping point of a Quantile has no derivative here. Use finite differences."
        inputs = no_derivative(reason, inputs)
    point, status = _tipping_point(*inputs)
    problem.check_model(status)
    return point


@compiled
def _tipping_point(problem: Problem, null: Array) -> tuple[Array, Array]:
    study = problem.fit(jnp.isfinite(null))

    def bounds(log_strength: Array) -> Bounds:
        return evaluate(study, solver_at(study, jnp.exp(log_strength)[None]))

    plain = lax.stop_gradient(bounds(jnp.zeros_like(null)))
    above = plain.lower[0] > null

    def distance(ends: Bounds) -> Array:
        """A ratio of 0/0 has passed every null."""
        gap = jnp.where(above, ends.lower[0] - null, null - ends.upper[0])
        return jnp.where(jnp.isnan(gap), -jnp.inf, gap)

    # A difference below the outcomes' rounding is no difference.
    size = (
        jnp.max(jnp.abs(study.statistic.centre)) if problem.method.scale == "difference" else null
    )
    start = jnp.where(distance(plain) > 8 * epsilon(null) * size, distance(plain), 0)
    point = first_crossing(lambda at: distance(bounds(at)), start)
    status = plain.status
    if problem.method.sensitivity is not None:  # The search takes a failure for a crossing.
        reached = jnp.minimum(lax.stop_gradient(point), MAX_TIPPING_POINT)
        status = jnp.where(status == Status.OK, bounds(jnp.log(reached)).status, status)
    return jnp.where(status == Status.OK, point, jnp.nan), status
