"""The user's `SensitivityModel` as a solver: from blocks of rows to plain arrays, and back."""

import dataclasses
import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxsens._errors import InputError
from jaxsens.core._base.derivatives import flat_on_failure, jacobian, without_closure
from jaxsens.core._base.numerics import dot, epsilon, nonzero, static
from jaxsens.core._base.user_code import UserCode
from jaxsens.core._kernels.arms import Arms, Solver, sides
from jaxsens.core._kernels.rows import Rows
from jaxsens.core._sensitivity.protocol import Arm, SensitivityModel

_SHAKES = 16
_NOT_TRACEABLE = (
    jax.errors.ConcretizationTypeError,
    jax.errors.NonConcreteBooleanIndexError,
    jax.errors.TracerArrayConversionError,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class CustomModel:
    """The model, with what it is told of the estimand. The user's code may branch on that."""

    code: UserCode[SensitivityModel]
    own: tuple[bool, ...] = static()
    other: tuple[bool, ...] = static()
    names: tuple[str, ...] = static()  # of `Arm.data`, whose columns follow those of `Arm.x`
    smooth: bool = static()  # see `SensitivityModel`
    # Of three or more arms, the two that are laid out as the controls and the treated.
    pair: Array | None = None
    arms: int = static(default=2)
    for_errors: bool = static(default=False)  # see `for_standard_errors`
    # How many places each arm is sure to lie within, if that is known when compiling.
    spans: tuple[int, int] | None = static(default=None)

    def within(self, a: np.ndarray, rows: Rows) -> "CustomModel":
        """For this treatment column. On many rows, the model is then spared the other arm's."""
        if not rows.many:
            return self
        treated, step = int(np.count_nonzero(a[: rows.count])), rows.places // 16
        counts = int(rows.count) - treated, treated
        control, treated = (min((count // step + 1) * step, rows.places) for count in counts)
        return dataclasses.replace(self, spans=(control, treated))

    def for_pair(self, pair: Array, arms: int) -> "CustomModel":
        """For two arms of several, which are known only when the program runs."""
        return dataclasses.replace(self, pair=pair, arms=arms)

    def for_standard_errors(self) -> "CustomModel":
        """A copy that gives NaN where its derivatives miss how it moves with the weights."""
        return dataclasses.replace(self, for_errors=not self.smooth)

    def crossed_message(self) -> str:
        """For the error that a lower bound above the upper gets."""
        return (
            f"{self.code.name}.extremes gave a lower bound above the upper. It must return the "
            "arm's least mean first, and its greatest second."
        )

    def extremes(self, arm: Arm, strength: Array) -> Array:
        """The model's answer for an arm of the layout, whose `x` still has the named columns."""
        width = arm.x.shape[1] - len(self.names)
        data = {name: arm.x[:, width + j] for j, name in enumerate(self.names)}
        arm = arm._replace(x=arm.x[:, :width], data=data)
        if self.pair is None:
            return self._ask(arm, strength)
        each = [functools.partial(self._ask, arm._replace(index=i)) for i in range(self.arms)]
        ends: Array = lax.switch(self.pair[arm.index], each, strength)
        return ends

    def _ask(self, arm: Arm, strength: Array) -> Array:
        def ends(weights: Array) -> Array:
            return self.code.call(_ask, arm._replace(weights=weights), strength)

        def succeeded(found: Array) -> Array:
            return jnp.all(jnp.isfinite(found)) & jnp.any(arm.weights > 0)

        found = flat_on_failure(lambda: ends(arm.weights), succeeded)
        if not self.for_errors:
            return found
        return jnp.where(_moves_in_steps(ends, arm), jnp.nan, found)


def _moves_in_steps(ends: Callable[[Array], Array], arm: Arm) -> Array:
    """Whether the derivatives foresee under two thirds of the change when the weights are shaken.

    A quantile is flat between its steps, so its derivatives would give no standard error at all.
    """
    run, arrays = without_closure(ends, arm.weights)
    arrays, weights, y = lax.stop_gradient((arrays, arm.weights, arm.y))
    slopes, _ = jacobian(lambda weights: (run(arrays, weights), None), weights)

    def changes(key: Array) -> Array:
        step = weights * jax.random.rademacher(key, weights.shape, weights.dtype) / 2
        up, down = lax.map(
            lambda moved: run(arrays, moved), weights[None] + jnp.stack([step, -step])
        )
        return jnp.stack([dot(slopes, step), (up - down) / 2])

    keys = jax.random.split(jax.random.key(0), _SHAKES)
    foreseen, found = jnp.sqrt(jnp.mean(lax.map(changes, keys) ** 2, axis=0))
    return foreseen + epsilon(y) ** 0.75 * jnp.max(jnp.abs(y)) < 2 / 3 * found


def _ask(model: SensitivityModel, arm: Arm, strength: Array) -> Array:
    """Ask the model, and check the shape of its answer."""
    name = type(model).__name__
    try:
        found = model.extremes(arm, strength)
    except _NOT_TRACEABLE as error:
        raise InputError(
            f"{name}.extremes runs under jax.jit, so it cannot read an array's values. Use "
            "jax.numpy for NumPy, jnp.where for `if`, and arm.weights for picking rows. "
            f"JAX says: {str(error).splitlines()[0]}"
        ) from error
    except KeyError as error:
        error.add_note(
            f"arm.data has {list(arm.data)}. It holds what {name}.columns names: a list of "
            "columns for analyze, or a dict of arrays in the core."
        )
        raise
    several = isinstance(found, tuple | list)
    shapes = [jnp.shape(end) for end in found] if several else getattr(found, "shape", ())
    if found is None or shapes not in ([(), ()], (2,)) or any(end is None for end in found):
        given = f"shapes {shapes}" if several else f"shape {shapes}"
        raise InputError(
            f"{name}.extremes must return two scalars, the arm's least and greatest mean, but "
            f"it gave {'None' if found is None else given}."
        )
    return jnp.stack([jnp.asarray(end, arm.y.dtype) for end in found])


class CustomSolver(NamedTuple):
    """A model that gives a least mean above the greatest gets +∞ and -∞, as an empty set has."""

    lambdas: Array
    model: CustomModel
    x: Array  # (places, p)
    y: Array | None  # (places,): the outcomes as they were given; None for residuals
    centre: Array  # (2,): what was taken off them

    def limits(self, arms: Arms) -> Array:
        plain = jax.vmap(lambda side: arms.mean(lambda _: 1, guard=arms.guard(side**2, side)))
        each = [
            lax.map(functools.partial(self._ends, arms, which), self.lambdas)
            if stands_in
            else jnp.tile(plain(sides(self.lambdas))[None, :, which], (len(self.lambdas), 1))
            for which, stands_in in enumerate(self.model.other)
        ]
        return jnp.stack(each, axis=-1)

    def _ends(self, arms: Arms, which: int, strength: Array) -> Array:
        assert arms.odds is not None
        y, centre = arms.value.ravel(), jnp.zeros((), arms.value.dtype)
        if self.y is not None:  # The same numbers exactly, with the derivative of `value`.
            y, centre = lax.stop_gradient(self.y) + (y - lax.stop_gradient(y)), self.centre[which]
        weights = jnp.where(arms.arm[:, None] == which, arms.weights, 0).ravel()
        by_row = y, weights, nonzero(arms.odds[which]), self.x  # Skipped padding has odds of 0.
        if self.model.spans is not None:
            start, size = which * arms.rows.block * jnp.sum(arms.arm == 0), self.model.spans[which]
            by_row = jax.tree.map(lambda v: lax.dynamic_slice_in_dim(v, start, size), by_row)
        y = by_row[0]
        arm = Arm(*by_row[:3], float(self.model.own[which]), by_row[3], which)
        if (phantom := arms.phantom) is None:
            ends = self.model.extremes(arm, strength)
        else:  # The phantom is one more row, with the worst outcome for each side in turn.
            arm = arm._replace(
                weights=jnp.append(arm.weights, phantom.weight[which]),
                odds=jnp.append(arm.odds, phantom.odds[which]),
                x=jnp.concatenate([arm.x, self.x[phantom.place[which]][None]]),
            )
            each = lax.map(
                lambda worst: self.model.extremes(arm._replace(y=jnp.append(y, worst)), strength),
                phantom.value[:, which] + centre,
            )
            ends = jnp.diag(each)
        rounding = epsilon(y) ** 0.5 * (arms.spread + jnp.abs(centre))
        crossed = ends[0] > ends[1] + rounding
        return jnp.where(crossed, -sides(y) * jnp.inf, ends - centre)


def for_standard_errors(solver: Solver) -> Solver:
    """See `CustomModel.for_standard_errors`. Any other solver stays as it is."""
    if not isinstance(solver, CustomSolver):
        return solver
    return solver._replace(model=solver.model.for_standard_errors())
