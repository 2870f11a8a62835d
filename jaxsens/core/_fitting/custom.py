"""The user's `PropensityModel`, as the study needs it."""

import dataclasses
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens._errors import InputError
from jaxsens.core._base.derivatives import flat_on_failure
from jaxsens.core._base.numerics import static
from jaxsens.core._base.runner import Runner
from jaxsens.core._base.user_code import UserCode
from jaxsens.core._fitting.basis import Covariates
from jaxsens.core._fitting.optax import OptaxModel, is_float
from jaxsens.core._fitting.propensity import Design, ModelColumns, Propensity
from jaxsens.core._fitting.protocol import Fit, Params, PropensityModel
from jaxsens.core._kernels.rows import Rows, take_rows

_FAR = 30.0  # A log odds that stands for an infinite one.


def adapt(model: PropensityModel) -> Propensity:
    """Wrap a model so that it can pass through `jit`."""
    plain = getattr(model.transform, "__func__", None) is PropensityModel.transform
    if type(model) is OptaxModel:
        return _Trained(UserCode.of(model), model.tolerance is not None)
    return (_Custom if plain else _Transforming)(UserCode.of(model))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Custom(Propensity):
    foreign: ClassVar[bool] = True

    code: UserCode[PropensityModel]

    def features(
        self, run: Runner, x: Covariates, weights: Array, rows: Rows, order: Array
    ) -> ModelColumns:
        values = run.once(_transform, self, x, weights) if self.weighs_features else x
        return ModelColumns(run.once(take_rows, values, order))

    def fit(self, run: Runner, design: Design, weights: Array) -> Fit:
        return run.once(_fit, self, design, None, weights, heavy=True)

    def refit(self, run: Runner, design: Design, weights: Array, start: Params) -> Fit:
        return run.each(_fit, (self, design, start), weights, heavy=True)

    def follow(self, design: Design, weights: Array, params: Params) -> Params:
        # The only derivative that such a model has is that of its own code.
        return _fit(self, design, None, weights).params

    def log_odds(self, params: Params, features: Array) -> Array:
        values = self.code.call(_its_log_odds, params, features)
        if values.shape != features.shape[:1]:
            raise InputError(
                f"A propensity model must give one log odds a row, not shape {values.shape}."
            )
        return values


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Transforming(_Custom):
    """A model with its own `transform`, which may ignore the weights as a median or rank would."""

    exact_rows: ClassVar[bool] = True
    weighs_features: ClassVar[bool] = True


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class _Trained(_Custom):
    """An `OptaxModel`. It is differentiated at its optimum, wherever the training started."""

    weighs_features: ClassVar[bool] = True

    to_optimum: bool = static()

    def follow(self, design: Design, weights: Array, params: Params) -> Params:
        return _fit(self, design, params, weights).params


def _transform(custom: _Custom, x: Array, weights: Array) -> Array:
    return custom.code.call(_its_transform, x, weights[: len(x)])


def _fit(custom: _Custom, design: Design, start: Params, weights: Array) -> Fit:
    given = design.features, (design.sign + 1) / 2, weights, start
    if isinstance(custom, _Trained):
        # Its optimum is settled by `log_odds`, and tracing its optimiser again would be slow.
        return custom.code.call(_its_fit, *given, noted=not custom.to_optimum)
    fit = flat_on_failure(lambda: custom.code.call(_its_fit, *given), lambda fit: fit.converged)

    def finite(value: Array) -> Array:
        """A failed fit still goes down the line, where its NaN would reach the others' gradient."""
        return jnp.where(fit.converged, value, jnp.nan_to_num(value, posinf=_FAR, neginf=-_FAR))

    return fit._replace(params=jax.tree.map(lambda v: finite(v) if is_float(v) else v, fit.params))


def _its_transform(model: PropensityModel, x: Array, weights: Array) -> Array:
    return model.transform(x, weights)


def _its_fit(model: PropensityModel, x: Array, a: Array, weights: Array, start: Params) -> Fit:
    params, converged = model.fit(x, a, weights, start)
    return Fit(params, jnp.asarray(converged, bool))


def _its_log_odds(model: PropensityModel, params: Params, x: Array) -> Array:
    return model.log_odds(params, x)
