"""The first step of selection: being in an arm, or responding."""

import jax.numpy as jnp
from jax import Array

from jaxsens.core._base.numerics import nonzero, quick_sum
from jaxsens.core._base.status import Status, first_failure
from jaxsens.core._base.typing import HostOrDevice
from jaxsens.core._fitting.propensity import Design, Propensity
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.rows import by_arm


def weigh_by_treatment(
    model: Propensity,
    design: Design,
    arm: Array,
    stands_for: tuple[HostOrDevice, HostOrDevice],
    status: Array,
    weights: Array,
    fit: Fit,
) -> tuple[Array, Array, Array]:
    """Return the `mass` and `status` of `RowWeights`, and the weight that each arm stands for.

    `arm` is that of each block, and `stands_for` has the `own` and `other` of an `Estimand`.
    """
    own, other = (flags.astype(design.sign.dtype) for flags in stands_for)

    def blocks(features: Array, sign: Array, weights: Array) -> tuple[Array, Array]:
        odds = model.odds_against(fit.params, features, sign, weights.dtype)
        mass = jnp.where(sign > 0, other[1], other[0]).astype(odds.dtype) * weights * odds
        return mass, quick_sum(weights.reshape(-1, rows.block))

    rows = design.rows.whole if model.foreign else design.rows
    mass, block_totals = rows.map(blocks, design.features, design.sign, weights)
    totals = rows.across(by_arm(arm, block_totals.astype(own.dtype)))
    status = first_failure(
        status,
        (~jnp.all(totals > 0) & jnp.any(own > 0), Status.EMPTY_ARM),  # See `ARMLESS`.
        (jnp.logical_not(fit.converged), Status.NOT_CONVERGED),
    )
    return mass, status, nonzero(own * totals + other * totals[::-1])


def odds_against_arms(model: Propensity, design: Design, fit: Fit) -> tuple[Array, Array]:
    """Every row's odds against being a control, and against being treated."""

    def blocks(features: Array, sign: Array) -> tuple[Array, Array]:
        ones = jnp.ones_like(sign)
        control, treated = (
            model.odds_against(fit.params, features, side, sign.dtype) for side in (-ones, ones)
        )
        return control, treated

    rows = design.rows.whole if model.foreign else design.rows
    return rows.map(blocks, design.features, design.sign)
