"""What the study asks of a propensity model, built in or the user's."""

import abc
import dataclasses
from collections.abc import Callable
from typing import ClassVar, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsens.core._base.runner import Runner
from jaxsens.core._fitting.basis import Covariates
from jaxsens.core._fitting.protocol import Fit, Params
from jaxsens.core._fitting.sparse_features import SparseFeatures
from jaxsens.core._kernels.rows import Rows

T = TypeVar("T")


class ModelColumns(NamedTuple):
    """A model's columns, made once from the covariates."""

    values: Array
    kept: Array | None = None  # which columns are left, if the model drops collinear ones


class Design(NamedTuple):
    """What all fits of one study share, in the order of its layout."""

    features: Array  # (places, k)
    sign: Array  # (places,): 1 for a treated row, -1 for a control; or a linear function of a dose
    rows: Rows
    columns: int | np.int32  # the number of covariates, without padding
    level: Array | None = None  # (places,): the arm, of three or more; those past 1 have sign -1

    @property
    def sparse(self) -> bool:
        """Whether the features are no array, but `SparseFeatures`, which can stand for one."""
        return isinstance(self.features, SparseFeatures)


class Propensity(abc.ABC):
    """A pytree whose methods that take a `Runner` are chains of routines."""

    # It is the user's code: it gets no padded columns, cannot skip the padded rows, and its
    # programs are not kept on disk.
    foreign: ClassVar[bool] = False
    # Its features must come from the rows of the table and no others.
    exact_rows: ClassVar[bool] = False
    # Its log odds depend on the weights through its features, and not only through the fit.
    weighs_features: ClassVar[bool] = False
    # Its features are the `Basis` of the covariates, which the outcome model can share.
    orthonormal: ClassVar[bool] = False

    @abc.abstractmethod
    def features(
        self, run: Runner, x: Covariates, weights: Array, rows: Rows, order: Array
    ) -> ModelColumns:
        """Make the features of the rows in `order`. The others are in the order of the table."""

    @abc.abstractmethod
    def fit(self, run: Runner, design: Design, weights: Array) -> Fit:
        """Fit the full sample."""

    def start(self, run: Runner, design: Design, weights: Array, params: Params) -> Params:
        """Collect what `refit` starts from, given the full sample's weights and parameters."""
        return params

    @abc.abstractmethod
    def refit(self, run: Runner, design: Design, weights: Array, start: Params) -> Fit:
        """Fit each resample."""

    @abc.abstractmethod
    def follow(self, design: Design, weights: Array, params: Params) -> Params:
        """Return the fitted `params` as a differentiable function of the design and weights."""

    @abc.abstractmethod
    def log_odds(self, params: Params, features: Array) -> Array:
        """Each row's log odds of treatment."""

    def margin(self, params: Params, features: Array, sign: Array) -> Array:
        """Each row's log odds of being treated if its `sign` is 1, and of being a control if -1."""
        log_odds = self.log_odds(params, features)
        return sign.astype(log_odds.dtype) * log_odds

    def odds_against(self, params: Params, features: Array, sign: Array, dtype: DTypeLike) -> Array:
        """`exp(-margin)`. The cap only keeps the odds of a row of weight zero from overflowing."""
        margin = self.margin(params, features, sign).astype(dtype)
        return jnp.exp(jnp.minimum(-margin, float(jnp.finfo(dtype).maxexp) / 3))

    def fitted(self, params: Params, features: Array) -> Array:
        """`log_odds`; or with three or more arms, a row of them for each arm."""
        return self.log_odds(params, features)

    def separates(self, params: Params, design: Design, weights: Array) -> Array:
        """Whether these parameters tell the arms apart without fail."""
        right = (self.margin(params, design.features, design.sign) > 0) | (weights == 0)
        return design.rows.across(jnp.any(~right).astype(jnp.int32)) == 0


class FittedPropensity(NamedTuple):
    """A model as it was fitted to the full sample, ready for its refits."""

    model: Propensity
    design: Design
    full: Fit
    start: Params
    kept: Array | None  # see `ModelColumns`

    @classmethod
    def of(
        cls,
        run: Runner,
        model: Propensity,
        design: Design,
        weights: Array,
        kept: Array | None,
        *,
        resampled: bool,
    ) -> "FittedPropensity":
        fit = model.fit(run, design, weights)
        start = model.start(run, design, weights, fit.params) if resampled else None
        return cls(model, design, fit, start, kept)

    def in_float32(self) -> "FittedPropensity":
        """For a `Regression`."""
        return self._replace(model=dataclasses.replace(self.model, anchor=self.full.params))  # type: ignore[type-var]

    def refit(self, run: Runner, weights: Array) -> Fit:
        return self.model.refit(run, self.design, weights, self.start)

    def odds_against(self, fit: Fit, function: Callable[..., T], *arrays: Array) -> T:
        """Apply `function(odds, *arrays)` to blocks of rows. The odds are against their `sign`."""

        like = arrays[-1].dtype

        def blocks(features: Array, sign: Array, *arrays: Array) -> T:
            odds = self.model.odds_against(fit.params, features, sign, like)
            return function(odds, *arrays)

        return self.design.rows.map(blocks, self.design.features, self.design.sign, *arrays)

    def follow(self, weights: Array) -> Fit:
        return Fit(self.model.follow(self.design, weights, self.full.params), True)
