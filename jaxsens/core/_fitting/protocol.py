"""What the analysis asks of a propensity model."""

import abc
from typing import Any, NamedTuple

from jax import Array

from jaxsens.core._base.entry import exportable

# A model's own pytree of arrays. Only the model reads it.
Params = Any


@exportable
class Fit(NamedTuple):
    """A fitted propensity model.

    Attributes:
        params: The fitted parameters, a pytree of arrays.
        converged: A boolean. A resample whose fit did not converge counts as failed.
    """

    params: Params
    converged: Array | bool


class PropensityModel(abc.ABC):
    """A model for the probability of treatment, or of response.

    Subclass it and write `fit` and `log_odds`. The methods run under `jit` and `vmap`. `fit` and
    `log_odds` see the rows in another order, with extra rows of weight zero.

    A model that is a registered pytree is traced like any argument. Any other is compiled in as a
    constant, and compiled again when its attributes, or anything else that it reads, change.

    Examples:
        >>> import jax.numpy as jnp
        >>> from jaxsens import core
        >>> class Constant(core.PropensityModel):
        ...     def fit(self, x, a, weights, start):
        ...         return core.Fit(jnp.log(weights @ a / (weights @ (1 - a))), converged=True)
        ...     def log_odds(self, params, x):
        ...         return jnp.full(len(x), params)
        >>> x, a, y = [[0.0], [1.0], [0.0], [1.0]], [0, 0, 1, 1], [1.0, 2.0, 4.0, 5.0]
        >>> print(f"{core.bounds(x, a, y, 1.0, propensity=Constant()).lower[0]:.2f}")
        3.00
    """

    def transform(self, x: Array, weights: Array) -> Array:
        """Turn the covariates into the `(n, k)` features that the other methods get. Runs once."""
        return x

    @abc.abstractmethod
    def fit(self, x: Array, a: Array, weights: Array, start: Params) -> Fit:
        """Fit to the 0/1 vector `a`. Only the ratios of the `weights` carry meaning.

        `start` is None for the full sample, and the full sample's `params` for a resample.
        """

    @abc.abstractmethod
    def log_odds(self, params: Params, x: Array) -> Array:
        """Return each row's log odds that `a` is 1, shape `(n,)`."""
