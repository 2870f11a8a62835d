"""The core's other confidence intervals, from the data in one call."""

import dataclasses
from typing import Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsens.core._api.arguments import Histories, Lambdas, as_labels, as_lambdas, as_sampling
from jaxsens.core._api.bootstrap import resampled
from jaxsens.core._api.bounds import full_bounds
from jaxsens.core._api.problem import BoundsOptions, Outcomes, Problem, as_problem
from jaxsens.core._base.derivatives import jacobian
from jaxsens.core._base.entry import compiled
from jaxsens.core._inference.normal import critical_value, normal_limits, standard_error
from jaxsens.core._inference.percentile import Interval, check_alpha, percentile_interval
from jaxsens.core._problem.scales import SCALES


def guarded_interval(
    key: Array,
    x: Histories,
    a: ArrayLike,
    y: Outcomes,
    lambdas: Lambdas,
    *,
    n_boot: int,
    alpha: ArrayLike = 0.05,
    cluster: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    resampling: str = "multinomial",
    slice_size: int | None = None,
    **options: Unpack[BoundsOptions],
) -> Interval:
    """The percentile interval, with one worst-case row added to each arm of each resample.

    It holds its level better under poor overlap and with few events. The arguments are those of
    `bootstrap` and `percentile_interval`, and the resamples are those of `bootstrap`.

    Examples:
        >>> import jax
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> interval = core.guarded_interval(jax.random.key(0), x, a, y, 1.5, n_boot=100)
        >>> print(f"{interval.lower[0]:.1f} to {interval.upper[0]:.1f}")
        -0.1 to 6.7
    """
    problem = as_problem(x, a, y, {"interval": "guarded"}, **options)
    sampling = as_sampling(cluster, strata, resampling, problem.data.y)
    draws = resampled(key, problem, sampling, lambdas, n_boot, slice_size)
    return percentile_interval(draws, alpha)


def analytic_interval(
    x: Histories,
    a: ArrayLike,
    y: Outcomes,
    lambdas: Lambdas,
    *,
    alpha: ArrayLike = 0.05,
    cluster: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    **options: Unpack[BoundsOptions],
) -> Interval:
    """A Wald interval around the bounds, with standard errors from their influence functions.

    A ratio's limits are found on the log scale. They are NaN if the sample cannot be analysed, or
    if your own model moves in steps, as a quantile does, so that its derivatives give no error.

    Args:
        alpha: One minus the confidence level.
        cluster: An integer for each row. Rows that share one were sampled together.
        strata: An integer for each row. Each stratum needs two or more rows, or clusters.

    The other arguments are those of `bounds`, except that `trim` is refused.

    Examples:
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> interval = core.analytic_interval(x, a, y, 1.5)
        >>> print(f"{interval.lower[0]:.2f} to {interval.upper[0]:.2f}")
        -0.03 to 6.74
    """
    check_alpha(alpha)
    problem = as_problem(x, a, y, {"interval": "analytic"}, **options)
    like = problem.data.y
    design = as_labels("cluster", cluster, like), as_labels("strata", strata, like)
    interval, status = _analytic(problem, as_lambdas(lambdas, like), alpha, *design)
    problem.check_model(status)
    return interval


@compiled
def _analytic(
    problem: Problem, lambdas: Array, alpha: ArrayLike, cluster: Array | None, strata: Array | None
) -> tuple[Interval, Array]:
    data, ratio = problem.data, SCALES[problem.method.scale].is_ratio
    if (model := problem.method.sensitivity) is not None:
        method = dataclasses.replace(problem.method, sensitivity=model.for_standard_errors())
        problem = problem._replace(method=method)

    def both(weights: Array) -> tuple[Array, tuple[Array, Array]]:
        found = full_bounds(problem._replace(data=data._replace(weights=weights)), lambdas)
        values = jnp.stack(found[:2])
        inside = (values > 0) & jnp.isfinite(values)
        return jnp.log(jnp.where(inside, values, 1)) if ratio else values, (values, found.status)

    slopes, (values, status) = jacobian(both, data.weights)
    errors = standard_error(slopes * data.weights[None, None], cluster, strata)
    if model is not None:
        errors = jnp.where(
            (errors == 0) & (jnp.nanmax(data.y) > jnp.nanmin(data.y)), jnp.nan, errors
        )
    critical = critical_value(alpha, values)
    return normal_limits(Interval(*values), Interval(*errors), critical, ratio=ratio), status
