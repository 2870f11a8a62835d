"""Each period after the first, as a step of selection."""

from collections.abc import Sequence
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxsens._errors import InputError
from jaxsens.core._api.arguments import Histories, Matrix, Plan, as_covariates, as_matrix
from jaxsens.core._base.runner import Runner
from jaxsens.core._problem.values import Data
from jaxsens.core._selection.logit import fit_logit
from jaxsens.core._selection.modelled import ModelledStep
from jaxsens.core._selection.protocol import LaidOut, StepData


def fit(run: Runner, step: StepData, sample: LaidOut) -> ModelledStep:
    """It has the treatment's Λ. The rows that leave a plan here are in neither arm already."""
    logit, layout = fit_logit(run, step, sample), sample.layout
    return ModelledStep(logit, layout.rows, layout.arm, None, None, confounded=True, vectors=2)


def first_covariates(histories: Histories, treatments: ArrayLike) -> Matrix:
    """Check that there is a matrix for each period, and return the first."""
    shape = jnp.asarray(treatments).shape
    if not isinstance(histories, list | tuple) or len(histories) != shape[1] or not shape[1]:
        raise InputError(
            f"a must have shape ({shape[0]},), not {shape}. With a column for each period, x must "
            "be a list that has each period's covariates."
        )
    return histories[0]


def from_arrays(
    data: Data,
    histories: Histories,
    treatments: ArrayLike,
    treated: Plan | None,
    control: Plan | None,
) -> Data:
    """An arm is the rows that kept to a plan. By default these are always, and never."""
    given, y = as_matrix("a", treatments, data.y), data.y
    count = given.shape[1]
    plans = _as_plan("control", control, 0, count), _as_plan("treated", treated, 1, count)
    if (plans[0] == plans[1]).all():
        raise InputError(f"treated= and control= are the same plan, {plans[0].tolist()}.")
    kept = [jnp.all(given == plan.astype(y.dtype)[None], axis=1) for plan in plans]
    level = jnp.where(kept[0], 0, jnp.where(kept[1], 1, 2))
    level = jnp.where(jnp.all((given == 0) | (given == 1), axis=1), level, -1).astype(y.dtype)
    matrices = [
        as_covariates(f"x[{k}]", x, y) for k, x in enumerate(cast(Sequence[Array], histories))
    ]
    later = tuple(StepData(fit, given[:, k], x, x.shape[1]) for k, x in enumerate(matrices))[1:]
    return data._replace(a=kept[1].astype(y.dtype), level=level, response=given[:, 0], steps=later)


def _as_plan(name: str, plan: Plan | None, usual: int, count: int) -> np.ndarray:
    values = np.full(count, usual) if plan is None else np.asarray(plan)
    if values.shape != (count,) or not np.isin(values, (0, 1)).all():
        raise InputError(
            f"{name} must be a 0 or a 1 for each of the {count} periods, not {plan!r}."
        )
    return values
