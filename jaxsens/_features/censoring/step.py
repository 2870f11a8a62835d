"""Censoring as a step of selection: inverse probability of censoring weights."""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxsens._errors import InputError
from jaxsens._features.censoring import risk_sets
from jaxsens._features.censoring.censored import Censored
from jaxsens._features.censoring.cox import CoxModel
from jaxsens._features.censoring.kaplan_meier import KaplanMeier, order_in_time
from jaxsens.core._api.arguments import Matrix, as_outcomes, as_scalar, as_vector, working_type
from jaxsens.core._base.runner import Runner
from jaxsens.core._fitting.basis import make_basis
from jaxsens.core._problem.values import StatisticData
from jaxsens.core._selection.logit import loss
from jaxsens.core._selection.protocol import LaidOut, Step, StepData


def fit(run: Runner, step: StepData, sample: LaidOut) -> Step:
    """By Cox's model if the step has covariates, and otherwise by Kaplan and Meier's curve."""
    assert step.time is not None
    layout = sample.layout
    by_time = run.once(order_in_time, layout, step.time, step.response)
    if step.x is None:
        return KaplanMeier(layout, run.once(_as_numbers, sample.own, step.time), by_time)
    basis = make_basis(run, step.x, sample.table_weights, layout.rows, layout.row)
    model = CoxModel.of(run, layout, by_time, step.time, basis, step.columns, sample.weights)
    return loss(run, step, sample, model, vectors=10)


def _as_numbers(flags: Array, like: Array) -> Array:
    return flags.astype(like.dtype)


def from_arrays(x: Matrix, y: Censored) -> tuple[Array, StepData | StatisticData]:
    """Check the core's argument. Return each row's outcome, with the step or the statistic."""
    if y.horizon is None and y.measure != "hazard_ratio":
        raise InputError("Censored needs horizon=, the time up to which the arms are compared.")
    time = as_outcomes("time", y.time, working_type(x, y.time))
    event = as_vector("event", y.event, time)
    horizon = as_scalar("horizon", np.inf if y.horizon is None else y.horizon, time)
    outcomes, uncensored = y.outcomes(time, event, horizon)
    if y.entry is None and y.measure != "hazard_ratio":
        return outcomes, StepData(fit, uncensored, time=time)
    columns = {"time": time, "event": event != 0}
    if y.entry is not None:
        entry = columns["entry"] = as_vector("entry", y.entry, time)
        valid = (entry >= 0) & jnp.where(event != 0, entry < time, entry <= time)
        outcomes = jnp.where(valid, outcomes, jnp.nan)
    return outcomes, risk_sets.statistic(y.measure, columns, y.struck(event), horizon)
