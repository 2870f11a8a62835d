"""The bounds in each resample."""

import functools
from typing import Unpack

import jax
from jax import Array
from jax.typing import ArrayLike

from jaxsens.core._api.arguments import (
    Histories,
    Lambdas,
    as_count,
    as_lambdas,
    as_sampling,
    device_of,
)
from jaxsens.core._api.every_arm import count_arms, of_every_arm
from jaxsens.core._api.problem import BoundsOptions, Outcomes, Problem, solver_at
from jaxsens.core._api.several import of_each_outcome
from jaxsens.core._base.entry import compiled
from jaxsens.core._base.status import Bounds
from jaxsens.core._inference.sampling import Sampling
from jaxsens.core._kernels import slices
from jaxsens.core._problem.draws import Slicing, mean_draws
from jaxsens.core._problem.scales import contrast


def bootstrap(
    key: Array,
    x: Histories,
    a: ArrayLike,
    y: Outcomes,
    lambdas: Lambdas,
    *,
    n_boot: int,
    cluster: ArrayLike | None = None,
    strata: ArrayLike | None = None,
    resampling: str = "multinomial",
    slice_size: int | None = None,
    by_arm: bool = False,
    **options: Unpack[BoundsOptions],
) -> Bounds:
    """`bounds` in each of `n_boot` resamples of the rows, as one compiled program.

    Resample b depends on `key` and b alone. All Λ share the resamples and their fits.

    Args:
        key: A JAX random key. `jax.random.key(s)` gives the resamples of `analyze(seed=s)`.
        n_boot: The number of resamples, a Python integer.
        cluster: An integer for each row. Rows that share one are resampled together.
        strata: An integer for each row. Each stratum is resampled by itself, and needs two or more
            rows, or clusters.
        resampling: "multinomial", or "poisson" for an independent count for each row or cluster.
        slice_size: The most resamples to run at once. It changes memory and speed, not the draws.
            The default suits the backend. Lower it when you `vmap` over many data sets.
        by_arm: Give each arm's draws in place of the effect's: `arm_bounds` in each resample.

    The other arguments are those of `bounds`.

    Returns:
        `lower` and `upper` of shape `(n_boot, len(lambdas))`, and a `status` for each resample.
        With `by_arm`, they have a further axis for the arms. With a matrix of outcomes, which share
        the resamples and their refits, all three have a last axis for those.

    Examples:
        >>> import jax
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> core.bootstrap(jax.random.key(0), x, a, y, 1.5, n_boot=100).lower.shape
        (100, 1)
    """
    arms = None
    if by_arm:
        arms = options["arms"] = count_arms(a, options)

    def solve(problem: Problem) -> Bounds:
        if by_arm:
            problem.check_arms()
        sampling = as_sampling(cluster, strata, resampling, problem.data.y)
        return resampled(key, problem, sampling, lambdas, n_boot, slice_size, arms)

    return of_each_outcome(solve, x, a, y, **options)


def resampled(
    key: Array,
    problem: Problem,
    sampling: Sampling,
    lambdas: Lambdas,
    n_boot: int,
    slice_size: int | None,
    arms: int | None = None,
) -> Bounds:
    """`bootstrap`, for a checked problem. Given the number of `arms`, it is of each."""
    slicing = as_slicing(problem, n_boot, slice_size)
    strengths = as_lambdas(lambdas, problem.data.y)
    seed = jax.random.key_data(key)
    draws = _bootstrap(seed, problem, sampling, strengths, slicing=slicing, arms=arms)
    problem.check_model(draws.status)
    return draws


def as_slicing(problem: Problem, n_boot: int, slice_size: int | None) -> Slicing:
    """Check the two counts."""
    like, cpu = problem.data.y, problem.data.rows.cpu
    # Half, since reverse mode takes six times a slice's memory.
    budget = slices.CPU_BUDGET if cpu else slices.accelerator_budget(device_of(like)) // 2
    size = None if slice_size is None else as_count("slice_size", slice_size, 1)
    return Slicing(as_count("n_boot", n_boot, 1), size, budget)


@compiled
def _bootstrap(
    seed: Array,
    problem: Problem,
    sampling: Sampling,
    lambdas: Array,
    *,
    slicing: Slicing,
    arms: int | None,
) -> Bounds:
    resampler, valid = sampling.resampler(seed, problem.data.y, problem.data.rows)

    def means(problem: Problem) -> Bounds:
        study = problem.fit(valid, resampled=True)
        return mean_draws(study, resampler, seed, solver_at(study, lambdas), slicing)

    if arms is not None:
        return of_every_arm(means, problem, arms)
    # Reverse mode then keeps the means alone, and none of what the contrast makes of them.
    return jax.checkpoint(functools.partial(contrast, scale=problem.method.scale))(means(problem))
