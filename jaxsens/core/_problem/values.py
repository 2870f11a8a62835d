"""The values that the two halves of an analysis pass along."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, Protocol

import jax
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsens.core._base.numerics import static
from jaxsens.core._base.runner import Runner
from jaxsens.core._base.typing import PyTree
from jaxsens.core._fitting.basis import Covariates
from jaxsens.core._fitting.propensity import Design, FittedPropensity
from jaxsens.core._fitting.protocol import Fit
from jaxsens.core._kernels.layout import Layout
from jaxsens.core._kernels.rows import Rows
from jaxsens.core._problem.method import Method
from jaxsens.core._selection.protocol import Refittable, RowWeights, Step, StepData


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class StatisticData:
    """A statistic other than each arm's mean, before the rows are laid out."""

    # From a runner, this value, and the `SortedSample` of the outcomes as they were given.
    lay_out: Callable[..., "Statistic"] = dataclasses.field(metadata={"static": True})
    columns: Mapping[str, Array]  # in the order of the table
    settings: Mapping[str, PyTree]  # all else
    by_arm: bool = static(default=True)  # Each arm has a value, which the scale contrasts.
    searched: bool = static(default=False)  # Its bounds come from a local search.
    float64: bool = static(default=False)  # Its resamples would lose their digits in float32.


class Data(NamedTuple):
    """The sample in the order of its table, in one floating-point type.

    The arrays have `rows.count` rows, or are padded to `rows.places` with rows of weight zero.
    """

    x: Covariates
    a: Array
    y: Array
    weights: Array
    outcome_x: Covariates | None  # None: the same as x
    rows: Rows
    columns: int  # how many columns of x are not padding
    # The arm, if some rows are in neither 0 nor 1, the two that are compared. `a` is 1 in arm 1.
    level: Array | None = None
    response: Array | None = None  # what the treatment's model predicts, if not the arm
    steps: tuple[StepData, ...] = ()  # of selection, after the treatment
    people: Array | None = None  # how many the row stands for, if not one
    fold: Array | None = None  # from 0 up to `Method.folds`
    power: Array | None = None  # see `Marginal`
    model_x: Array | None = None  # the `x` of a user's sensitivity model
    statistic: StatisticData | None = None  # None: each arm's mean


class Weighted(NamedTuple):
    """A resample, or the full sample, with all its steps of selection fitted and applied."""

    rows: RowWeights
    counted: Array  # (places,): each row's count in the resample, times its weight in the sample
    population: Array  # those, times the factor of an overlap or trimmed population
    fits: Sequence[Fit | None]  # of `Study.models`
    draw: tuple[Array, Array] | None = None  # the seed and the number of a resample


class Limits(NamedTuple):
    """What a `Statistic` finds. `means_of` turns it into each arm's bounds."""

    found: list[Array]  # for each solver: `(questions, side, arm)`
    offset: Array | None  # (2,): what to add to each arm's; None: the statistic's `centre`
    status: Array


class Statistic(Protocol):
    """The second half of a resample: from its weights to each arm's least and greatest value.

    It is a pytree that holds the outcomes, in whatever order suits it. A solver holds what is asked
    of it, such as some Λ.
    """

    @property
    def centre(self) -> Array:
        """What was taken off each arm's outcomes."""
        ...

    @property
    def offset(self) -> Array | None:
        """That of the full sample's `Limits`."""
        ...

    @property
    def vectors(self) -> int:
        """The working memory that it adds to a resample, in numbers a row."""
        ...

    def limits(
        self, run: Runner, study: "Study", weighted: Weighted, solvers: Sequence[PyTree]
    ) -> Limits:
        """Answer each solver in one resample."""
        ...

    def full_limits(self, run: Runner, study: "Study", solver: PyTree) -> Array:
        """Answer one solver in the full sample."""
        ...


class Study(NamedTuple):
    """A fitted sample: all that the resamples share, and that later questions start from.

    Its arrays are in the order of the layout. Only its `statistic` knows of any outcome.
    """

    method: Method
    layout: Layout
    weights: Array  # what each resample multiplies
    treatment: FittedPropensity
    log_odds: Array  # see `Propensity.fitted`
    full: RowWeights
    steps: tuple[Step, ...]  # of selection, after the treatment
    power: Array | None  # see `Marginal`
    # `weights` times the factor of an overlap or trimmed population, if there is one
    population_weights: Array | None = None
    step_odds: tuple[Array, ...] = ()  # against passing each `ModelledStep`, in the full sample
    capping: tuple[Array, Array] | None = None  # see `Capped.factors`; in the full sample
    statistic: Statistic = None  # type: ignore[assignment]  # None if the weights are all that is wanted
    siblings: tuple["Study", ...] = ()  # on the host: the studies of this process's other shards

    @property
    def design(self) -> Design:
        return self.treatment.design

    @property
    def row_type(self) -> DTypeLike:
        """Of a resample's numbers for each row. See `precision.py`."""
        anchored = getattr(self.treatment.model, "anchor", None) is not None
        return np.float32 if anchored else self.weights.dtype

    @property
    def vectors(self) -> int:
        """The working memory of a resample, in numbers a row."""
        method = self.method
        more = (method.population is not None) + sum(step.vectors for step in self.steps)
        return method.estimator.vectors + more + (self.statistic.vectors if self.statistic else 0)

    @property
    def widths(self) -> tuple[int, int]:
        """The treatment's dense columns, the intercept among them; and all models' sparse ones."""
        nodes = jax.tree.leaves(self.models, is_leaf=lambda node: isinstance(node, Design))
        sparse = [one.features for one in nodes if isinstance(one, Design) and one.sparse]
        dense = getattr(self.design.features, "dense", self.design.features)
        return dense.shape[1], sum(one.shape[1] for one in sparse)

    @property
    def models(self) -> list[Refittable | None]:
        """That of each step of selection, the treatment's first."""
        return [self.treatment, *(step.fitted for step in self.steps)]

    @property
    def weighted(self) -> Weighted:
        """The full sample, as a statistic gets it."""
        population = self.weights if self.population_weights is None else self.population_weights
        fits = [None if model is None else model.full for model in self.models]
        return Weighted(self.full, self.weights, population, fits)
