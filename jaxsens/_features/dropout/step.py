"""Dropout as a step of selection, from the core's arguments."""

import dataclasses
from typing import cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens._features.dropout.option import Dropout
from jaxsens.core._api.arguments import as_covariates, as_lambdas, as_scalar
from jaxsens.core._fitting.sparse_design import SparseDesign, as_dense, with_columns
from jaxsens.core._problem.values import Data
from jaxsens.core._selection.logit import loss_by_logit
from jaxsens.core._selection.protocol import StepData


def from_arrays(data: Data, dropout: Dropout, x: Array | SparseDesign, arms: int) -> Data:
    """A NaN outcome marks a dropout. With censored times, the model is of the censoring."""
    y, strength = data.y, None
    if not isinstance(dropout, Dropout):
        raise InputError(f"dropout must be a jaxsens.Dropout(...), not {dropout!r}.")
    if isinstance(dropout.covariates, str):
        raise InputError(
            "The core has no table for a formula. Give Dropout an array of covariates."
        )
    if dropout.covariates is not None:
        x = as_covariates("The dropout covariates", cast(ArrayLike, dropout.covariates), y)
    if dropout._confounded:
        strength = as_scalar("The dropout's Lambda", as_lambdas(dropout.Lambda, y), y)
    if data.steps:
        (step,), x = data.steps, as_dense(x) if x.shape[1] else jnp.zeros_like(y)[:, None]
    else:
        arm = data.a if data.level is None else data.level
        columns = arm[:, None] == jnp.arange(1, arms, dtype=arm.dtype)[None]
        x = with_columns(x, columns.astype(y.dtype))
        step = StepData(loss_by_logit, (~jnp.isnan(y)).astype(y.dtype))
    step = dataclasses.replace(step, x=x, columns=x.shape[1], strength=strength)
    return data._replace(steps=(step,))
