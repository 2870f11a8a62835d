"""An analysis is a chain of routines, and a runner decides how they become programs.

A routine is a module-level function of pytrees. The code between routines only passes values along:
it may read shapes, but no numbers. So the same chain can be traced as one program, as the public
core does, or run as many small ones that are compiled side by side and shared among analyses.
"""

from collections.abc import Callable
from typing import ClassVar, TypeVar

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxsens.core._base.typing import PyTree

T = TypeVar("T")


class Runner:
    """Calls each routine inside the caller's trace, which supplies the `vmap` over resamples.

    A `heavy` routine runs so much longer than others of its kind that it is worth optimising more.
    """

    # `retry` takes the resamples that need it one by one, in float64, by the full sample's program.
    retries_singly: ClassVar[bool] = False

    def once(self, routine: Callable[..., T], *args: PyTree, heavy: bool = False) -> T:
        """Run a routine on the full sample."""
        return routine(*args)

    def each(
        self,
        routine: Callable[..., T],
        shared: tuple[PyTree, ...],
        *own: PyTree,
        heavy: bool = False,
    ) -> T:
        """Run `routine(*shared, *own)` for each resample. They differ in `own` alone."""
        return routine(*shared, *own)

    def order(self, a: Array, key: Array, count: ArrayLike) -> Array:
        """The first `count` rows, sorted by whether `a` is 0 and then by `key`; and the rest."""
        return self.once(_order, a, key, count)

    def retry(
        self, routine: Callable[..., T], shared: tuple[PyTree, ...], weights: Array, fit: T
    ) -> T:
        """`each`, for a routine that returns `fit` as it is if that has converged."""
        return self.each(routine, shared, weights, fit)


def _order(a: Array, key: Array, count: ArrayLike) -> Array:
    number = lax.iota(jnp.int32, len(a))
    group = jnp.where(number < count, (a != 0).astype(jnp.int32), 2)
    return lax.sort((group, lax.stop_gradient(key), number), num_keys=2)[2]


class FullSample(Runner):
    """Runs a chain that is written for resamples on the full sample."""

    def __init__(self, run: Runner) -> None:
        self._run = run

    def each(
        self,
        routine: Callable[..., T],
        shared: tuple[PyTree, ...],
        *own: PyTree,
        heavy: bool = False,
    ) -> T:
        return self._run.once(routine, *shared, *own, heavy=heavy)


INLINE = Runner()
