"""What the analysis asks of a propensity model."""

import abc
from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
from jax import Array


class Fit(NamedTuple):
    """A fitted propensity model.

    Attributes:
        params: Any pytree of arrays.
        converged: A boolean. A resample whose fit did not converge counts as failed.
    """

    params: Any
    converged: Array | bool


class PropensityModel(abc.ABC):
    """A model for the probability of treatment, or of response.

    Subclass it and write `fit` and `log_odds`. The methods run under `jit` and `vmap`. They see
    the rows in another order, with extra rows of weight zero.

    A model that is a registered pytree is traced like any argument. Any other is compiled in as a
    constant, and compiled again when one of its attributes is replaced.
    """

    def transform(self, x: Array, weights: Array) -> Array:
        """Turn the covariates into the `(n, k)` features that the other methods get. Runs once."""
        return x

    @abc.abstractmethod
    def fit(self, x: Array, a: Array, weights: Array, start: Any) -> Fit:
        """Fit to the 0/1 vector `a`. Only the ratios of the `weights` carry meaning.

        `start` is None for the full sample, and the full sample's `params` for a resample.
        """

    @abc.abstractmethod
    def log_odds(self, params: Any, x: Array) -> Array:
        """Return each row's log odds that `a` is 1, shape `(n,)`."""


@jax.tree_util.register_static
class Constant(PropensityModel):
    """Carries a model that is not a pytree through `jit`."""

    def __init__(self, model: PropensityModel) -> None:
        self._model = model
        # Holding the attributes keeps their ids from being reused.
        self._attributes = dict(getattr(model, "__dict__", {}))
        self._key = tuple(map(_identity, (model, *self._attributes.values())))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Constant) and self._key == other._key

    def transform(self, x: Array, weights: Array) -> Array:
        return self._model.transform(x, weights)

    def fit(self, x: Array, a: Array, weights: Array, start: Any) -> Fit:
        return self._model.fit(x, a, weights, start)

    def log_odds(self, params: Any, x: Array) -> Array:
        return self._model.log_odds(params, x)


def _identity(value: object) -> Hashable:
    try:
        hash(value)
    except TypeError:
        return id(value)
    return type(value), value
