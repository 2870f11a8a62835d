"""What the line asks of a step of selection."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import jax
import numpy as np
from jax import Array

from jaxsens.core._base.runner import Runner
from jaxsens.core._base.typing import HostOrDevice
from jaxsens.core._fitting.basis import Covariates
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.arms import Odds
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import Rows

T = TypeVar("T")


class RowWeights(NamedTuple):
    """The rows of one resample, after some steps. With no hidden confounding a row's weight is

        (own * weights + mass) Π (1 + odds.against)

    over the `further` odds. A step that allows for no confounding is part of the first two.
    """

    weights: Array  # (places,): zero for a row that did not pass a step
    mass: Array  # `weights` times the odds against the row's arm, if the arm stands for other rows
    status: Array
    target: Array  # (2,): the weight of the population that each arm stands for
    further: tuple[Odds, ...] = ()


class Refittable(Protocol):
    """A model that was fitted to the full sample. It is a pytree."""

    @property
    def full(self) -> Fit:
        """The full sample's fit."""
        ...

    @property
    def kept(self) -> Array | None:
        """Which of its columns are left, the intercept first, if it drops collinear ones."""
        ...

    def refit(self, run: Runner, weights: Array) -> Fit:
        """Fit each resample."""
        ...

    def odds_against(self, fit: Fit, function: Callable[..., T], *arrays: Array) -> T:
        """Apply `function(odds, *arrays)` to blocks of rows, with their odds against passing.

        The odds have the type of the last array.
        """
        ...

    def follow(self, weights: Array) -> Fit:
        """`full`, as a differentiable function of the full sample's weights."""
        ...


class Step(Protocol):
    """A step of selection after the treatment, fitted to the full sample. It is a pytree."""

    @property
    def fitted(self) -> Refittable | None:
        """Its model, unless `weigh` finds the odds by itself."""
        ...

    @property
    def vectors(self) -> int:
        """The working memory that it adds to a resample, in numbers a row."""
        ...

    def weigh(self, run: Runner, rows: RowWeights, fit: Fit | None) -> RowWeights:
        """Let the rows that passed the step stand for those that did not."""
        ...


class LaidOut(NamedTuple):
    """What the steps of selection are first fitted to."""

    layout: Layout
    table_weights: Array  # in the order of the table; the greatest is 1
    weights: Array  # the same, in the order of the layout
    own: HostOrDevice  # see `Estimand`
    resampled: bool  # Its models will be refitted.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StepData:
    """A step of selection before it is fitted. Its arrays are in the order of the table."""

    fit: Callable[[Runner, "StepData", LaidOut], Step] = dataclasses.field(
        metadata={"static": True}
    )
    response: Array  # 1 or 0: what its model predicts
    x: Covariates | None = None  # of its model, if it has one
    columns: int | np.int32 = 0  # how many of those are not padding
    strength: Array | None = None  # its own Λ; None for exactly 1, which needs no further solving
    time: Array | None = None  # at which each row passed it, or was lost
    # If the step has rows of its own, such as a person's periods: the sample's row that each is of.
    person: Array | None = None
    rows: Rows | None = None  # those rows, once they are padded
