"""The likelihood of the treatment and its derivatives, for any link and any number of arms."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jax import Array

from jaxsens.core._base.numerics import dot, gram, sigmoid
from jaxsens.core._fitting.sparse_features import times
from jaxsens.core._kernels.rows import Rows

Link = Callable[[Array], Array]
# One vector for each linear predictor. Kept apart, each is one matrix product for a whole slice.
Vectors = tuple[Array, ...]


def _logit(index: Array) -> Array:
    return index


def _probit(index: Array) -> Array:
    from jax.scipy.special import log_ndtr  # noqa: PLC0415 - slow to import

    return log_ndtr(index) - log_ndtr(-index)


def _cloglog(index: Array) -> Array:
    hazard = jnp.exp(jnp.clip(index, -36, 30))
    # Below -36 the log odds equal the index to working precision.
    return jnp.where(index < -36, index, hazard + jnp.log(-jnp.expm1(-hazard)))


# Each maps the linear predictor to the log odds of treatment.
LINKS: dict[str, Link] = {"logit": _logit, "probit": _probit, "cloglog": _cloglog}


class Likelihood(NamedTuple):
    """The data of one fit. The loss is the weighted mean over rows, plus the ridge term."""

    z: Array  # (n, q), with an intercept first
    response: Array  # (n,): each row's arm, as its `Family` codes it
    weights: Array  # (n,)
    penalty: Array  # for each coefficient: q for each linear predictor in turn
    rows: Rows


class Family(Protocol):
    """How each row's arm depends on its linear predictors."""

    def margin(self, index: Vectors, response: Array) -> Array:
        """Each row's log odds of being in the arm that it is in."""
        ...

    def losses(self, index: Vectors, response: Array) -> Array:
        """Each row's loss: as a rule, minus its log-likelihood."""
        ...

    def scores(self, index: Vectors, response: Array) -> Vectors:
        """Minus the derivatives of each row's loss by its linear predictors."""
        ...

    def curvatures(self, index: Vectors, response: Array) -> list[Vectors]:
        """Each row's observed information, a symmetric matrix."""
        ...

    def misfits(self, index: Vectors, response: Array, weights: Array) -> Array:
        """A sum over rows for `separated`: as a rule, the weight on the wrong side of even odds."""
        ...

    def separated(self, misfits: Array) -> Array:
        """Whether the coefficients with these `misfits` prove that the loss has no minimum."""
        ...


@dataclasses.dataclass(frozen=True)
class Binary:
    """A `Family`. The response is 1 for a treated row and -1 for a control."""

    link: Link

    def margin(self, index: Vectors, response: Array) -> Array:
        return response * self.link(index[0])

    def losses(self, index: Vectors, response: Array) -> Array:
        return jax.nn.softplus(-self.margin(index, response))

    def scores(self, index: Vectors, response: Array) -> Vectors:
        log_odds, slope = jax.jvp(self.link, index, (jnp.ones_like(index[0]),))
        return (response * slope * sigmoid(-response * log_odds),)

    def curvatures(self, index: Vectors, response: Array) -> list[Vectors]:
        ones = (jnp.ones_like(index[0]),)
        return [(-jax.jvp(lambda value: self.scores((value,), response)[0], index, ones)[1],)]

    def misfits(self, index: Vectors, response: Array, weights: Array) -> Array:
        return dot(weights, (self.margin(index, response) <= 0).astype(weights.dtype))

    def separated(self, misfits: Array) -> Array:
        return misfits == 0


def predictors(coef: Array, z: Array, anchor: Array | None = None) -> Vectors:
    """The linear predictors. With an `anchor` near `coef` they are float32.

    The anchor's own predictors are the same in every resample, so only the small change from them
    takes a product for each resample, and that loses nothing in float32.
    """
    if anchor is not None:
        return moved_predictors(predictors(anchor, z), coef - anchor, z)
    q = z.shape[1]
    return tuple(times(z, coef[start : start + q]) for start in range(0, len(coef), q))


def moved_predictors(before: Vectors, change: Array, z: Array) -> Vectors:
    """The linear predictors in float32, after a small change in the coefficients."""
    moves = predictors(change.astype(jnp.float32), z.astype(jnp.float32))
    return tuple(a.astype(b.dtype) + b for a, b in zip(before, moves, strict=True))


def total_score(weights: Array, scores: Vectors, z: Array) -> Array:
    """From the rows' scores to the coefficients'. The product has the type of the weights."""
    parts = [dot(weights * part.astype(weights.dtype), z.astype(weights.dtype)) for part in scores]
    return jnp.concatenate(parts).astype(z.dtype)


def total_curvature(weights: Array, curvatures: list[Vectors], z: Array) -> Array:
    """From the rows' information to the coefficients'."""
    size = range(len(curvatures))
    blocks = {(j, k): gram(weights * curvatures[j][k], z) for j in size for k in size[j:]}
    return jnp.block([[blocks[min(j, k), max(j, k)] for k in size] for j in size])


def score(family: Family, coef: Array, problem: Likelihood) -> Array:
    """Minus the gradient of the loss."""

    def term(weights: Array, z: Array, response: Array) -> Array:
        return total_score(weights, family.scores(predictors(coef, z), response), z)

    return _mean(term, problem) - problem.penalty * coef


def curvature(family: Family, coef: Array, problem: Likelihood) -> Array:
    """The Hessian of the loss."""

    def term(weights: Array, z: Array, response: Array) -> Array:
        return total_curvature(weights, family.curvatures(predictors(coef, z), response), z)

    return _mean(term, problem) + jnp.diag(problem.penalty)


def _mean(term: Callable[[Array, Array, Array], Array], problem: Likelihood) -> Array:
    z, response, weights, _, rows = problem
    # A CPU's loops may stop at the padding, and then have no reverse mode.
    return (rows.whole if rows.cpu else rows).sum(term, weights, z, response) / rows.whole.sum(
        jnp.sum, weights
    )
