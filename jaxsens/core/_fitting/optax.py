"""Any differentiable function as a propensity model, trained with optax."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxsens._errors import InputError
from jaxsens.core._base import loops
from jaxsens.core._base.derivatives import at_root, no_derivative
from jaxsens.core._base.numerics import dot, epsilon, static
from jaxsens.core._fitting.basis import standardise
from jaxsens.core._fitting.protocol import Fit, Params, PropensityModel

if TYPE_CHECKING:
    import optax


def is_float(leaf: object) -> bool:
    """Whether a leaf of a pytree is a float, or an array of floats."""
    return _is_of(leaf, jnp.floating)


def _is_of(leaf: object, kind: type) -> bool:
    numeric = isinstance(leaf, jax.Array | np.ndarray | np.number | int | float)
    return numeric and jnp.issubdtype(getattr(leaf, "dtype", type(leaf)), kind)


class _Training(NamedTuple):
    steps: Array
    params: Params
    memory: "optax.OptState"
    value: Array
    grad: Params


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class OptaxModel(PropensityModel):
    """Train `apply(params, x) -> logits` on the weighted mean cross-entropy, with full batches.

    Each resample starts from the full sample's parameters, with a fresh optimiser state.

    Attributes:
        apply: Maps parameters and `(n, p)` covariates to `(n,)` or `(n, 1)` logits, row by row.
        params: The initial parameters: a pytree, such as an Equinox network. Its float leaves are
            trained. So is a signed integer leaf, if `apply` still works when it is cast to float.
            Its other leaves, such as keys, indices and sizes, stay as they are.
        optimizer: An optax optimiser. Those with a line search, such as `optax.lbfgs()`, work.
        steps: The most steps of one fit.
        tolerance: A fit has converged when its gradient's norm is below this, or below what the
            working precision resolves. With None, every fit takes all its steps and succeeds if
            it stays finite; it is then not at an optimum, and cannot be differentiated.
        penalty: Adds `penalty / 2` times the sum of squares of all parameters to the loss.
        standardize: Whether `apply` gets columns of mean 0 and variance 1, or the raw ones.

    Examples:
        >>> import numpy as np, optax
        >>> from jaxsens import core, datasets
        >>> data = datasets.load_nhefs().dropna()
        >>> x, a, y = (data[name].to_numpy() for name in (["age", "wt71"], "qsmk", "wt82_71"))
        >>> logit = core.OptaxModel(lambda b, x: b[0] + x @ b[1:], np.zeros(3), optax.lbfgs())
        >>> found = core.bounds(x, a, y, 1.5, propensity=logit)
        >>> print(f"{found.lower[0]:.2f} to {found.upper[0]:.2f}")
        0.85 to 5.76
    """

    apply: Callable[[Params, Array], Array] = dataclasses.field(metadata={"static": True})
    params: Params
    optimizer: "optax.GradientTransformation" = static()
    _: dataclasses.KW_ONLY
    steps: int = static(default=2000)
    tolerance: float | None = static(default=1e-6)
    penalty: float = static(default=0.0)
    standardize: bool = static(default=True)

    def __post_init__(self) -> None:
        tolerance = 1 if self.tolerance is None else self.tolerance
        if not (self.steps >= 0 and self.penalty >= 0 and tolerance > 0):
            raise InputError("OptaxModel needs steps ≥ 0, penalty ≥ 0 and a positive tolerance.")

    def __repr__(self) -> str:
        name = getattr(self.apply, "__name__", type(self.apply).__name__)
        return (
            f"OptaxModel({name}, steps={self.steps}, tolerance={self.tolerance}, "
            f"penalty={self.penalty})"
        )

    def transform(self, x: Array, weights: Array) -> Array:
        return standardise(x, weights) if self.standardize else x

    def log_odds(self, params: Params, x: Array) -> Array:
        whole = jax.tree.map(lambda own, v: own if v is None else v, self.params, params)
        logits = self.apply(whole, x)
        return logits[:, 0] if logits.shape == (len(x), 1) else logits

    def fit(self, x: Array, a: Array, weights: Array, start: Params) -> Fit:
        initial = self._trainable(x) if start is None else start
        initial = lax.stop_gradient(jax.tree.map(lambda v: jnp.asarray(v, x.dtype), initial))
        unravel = ravel_pytree(initial)[1]

        def loss(flat: Array, data: tuple[Array, Array, Array]) -> Array:
            x, a, weights = data
            margin = (2 * a - 1) * self.log_odds(unravel(flat), x)
            entropy = dot(weights, jax.nn.softplus(-margin)) / jnp.sum(weights)
            return entropy + self.penalty / 2 * dot(flat, flat)

        data = x, a, weights
        if self.tolerance is None:
            data = no_derivative(
                "An OptaxModel with tolerance=None stops short of an optimum, so it has no "
                "implicit derivative by x or weights. Give it a tolerance.",
                data,
            )
        fixed = lax.stop_gradient(data)
        params, converged = self._train(lambda p: loss(ravel_pytree(p)[0], fixed), initial)
        score = jax.grad(lambda flat, data: -loss(flat, data))
        flat = at_root(score, jax.hessian(loss), ravel_pytree(params)[0], data)
        return Fit(unravel(flat), converged)

    def _trainable(self, x: Array) -> Params:
        """`params`, with None for each leaf that is not trained. A start of 0 may mean 0.0."""
        leaves, structure = jax.tree.flatten(self.params)

        def works_as_float(number: int) -> bool:
            def logits(value: Array) -> Array:
                trial = [*leaves[:number], value, *leaves[number + 1 :]]
                return self.apply(jax.tree.unflatten(structure, trial), x)

            try:
                jax.eval_shape(logits, jax.ShapeDtypeStruct(jnp.shape(leaves[number]), x.dtype))
            except Exception:
                return False
            return True

        trained = (
            v if is_float(v) or (_is_of(v, jnp.signedinteger) and works_as_float(i)) else None
            for i, v in enumerate(leaves)
        )
        return jax.tree.unflatten(structure, trained)

    def _train(self, loss: Callable[[Params], Array], params: Params) -> tuple[Params, Array]:
        import optax  # noqa: PLC0415 - slow to import, and only this model needs it

        optimizer = optax.with_extra_args_support(self.optimizer)
        value_and_grad = jax.value_and_grad(loss)
        value, grad = value_and_grad(params)
        tolerance = -1.0 if self.tolerance is None else max(self.tolerance, 100 * epsilon(value))

        def norm(grad: Params) -> Array:
            flat = ravel_pytree(grad)[0]
            return jnp.sqrt(dot(flat, flat))

        def unfinished(state: _Training) -> Array:
            return (state.steps < self.steps) & (norm(state.grad) > tolerance)

        def advance(state: _Training) -> _Training:
            steps, params, memory, value, grad = state
            updates, memory = optimizer.update(
                grad, memory, params, value=value, grad=grad, value_fn=loss
            )
            params = optax.apply_updates(params, updates)
            return _Training(steps + 1, params, memory, *value_and_grad(params))

        first = _Training(jnp.int32(0), params, optimizer.init(params), value, grad)
        _, params, _, value, grad = loops.while_loop(unfinished, advance, first)
        if self.tolerance is None:
            return params, jnp.isfinite(value)
        return params, norm(grad) <= tolerance
