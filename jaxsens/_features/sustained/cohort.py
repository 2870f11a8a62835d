"""Who follows each plan in each period, and which model each row belongs to."""

import dataclasses
from typing import Any

import numpy as np

from jaxsens._errors import InputError
from jaxsens._features.sustained import step
from jaxsens._features.sustained.histories import Histories
from jaxsens._features.sustained.option import Sustained
from jaxsens._tables.formula.covariates import DesignMatrix
from jaxsens._tables.formula.sparse import take_columns
from jaxsens._tables.sample import Sample
from jaxsens.core._parts import StatisticData, StepData, power_of_two

PLANS = "control", "treated"
_ROWS_OF_MODELS = "first periods", "periods after no treatment", "periods after treatment"


@dataclasses.dataclass(frozen=True, eq=False)
class Model:
    """A pooled logistic regression."""

    name: str
    rows: np.ndarray  # among the histories; period by period, so that a tile's lie close together
    response: np.ndarray  # 1 for the commoner answer


@dataclasses.dataclass(frozen=True, eq=False)
class Cohort:
    """The arrays are in the order of the histories, whose `row` is that of the designs."""

    histories: Histories
    first_rows: np.ndarray  # each person's position in the table
    covariates: DesignMatrix
    dropout_covariates: DesignMatrix | None
    treatment: np.ndarray
    event: np.ndarray
    follows: np.ndarray  # (plan, rows): the person has kept to the plan, up to and in this period
    free: np.ndarray  # (plan, rows): the plan allows either treatment
    lost: np.ndarray  # The person's rows end here, with no event and before the horizon.
    models: tuple[Model, ...]  # of the treatment, where it varies
    dropout: Model | None  # None also if nobody is lost

    def leaving_out(self, names: set[str]) -> "Cohort":
        """With these columns in none of its models."""
        design, later = self.covariates.leaving_out(names), self.dropout_covariates
        later = design if later is self.covariates else later and later.leaving_out(names)
        return dataclasses.replace(self, covariates=design, dropout_covariates=later)

    def people_in(self, sample: Sample) -> np.ndarray:
        """Each person's row of the sample."""
        order = np.argsort(sample.rows)
        return order[np.searchsorted(sample.rows[order], self.first_rows)]

    def counts(self, sample: Sample) -> np.ndarray:
        """How many people each row stands for. Those of weight zero do not count."""
        people = sample.people * (sample.weights > 0)
        return np.asarray(people[self.people_in(sample)][self.histories.person])

    def steps(self, sample: Sample) -> tuple[StepData, ...]:
        """The models of the treatment, and then any of dropout."""
        person = self.people_in(sample)[self.histories.person]

        def data(model: Model, design: DesignMatrix, *more: np.ndarray) -> StepData:
            own = design.take(self.histories.row[model.rows])
            x = take_columns(
                own.matrix, np.ones(len(own.names), bool), [v[model.rows] for v in more]
            )
            arrays: dict[str, Any] = {"x": own.with_references(x), "person": person[model.rows]}
            return StepData(step.fit, model.response, **arrays)  # type: ignore[arg-type]

        steps = [data(model, self.covariates) for model in self.models]
        if self.dropout is not None and self.dropout_covariates is not None:
            steps.append(data(self.dropout, self.dropout_covariates, self.treatment))
        return tuple(steps)

    def statistic(self, sample: Sample, horizon: int, strength: float) -> StatisticData:
        """The rows that follow each plan, in `Tiles`."""
        histories, people = self.histories, self.people_in(sample)
        count, width = len(histories.row), 512 if len(people) > 20_000 else 64
        model, index = np.full(count, len(self.models), np.int8), np.zeros(count, np.int32)
        for number, one in enumerate(self.models):
            model[one.rows], index[one.rows] = number, np.arange(len(one.rows))
        stayed = np.full(count, -1, np.int32)
        if self.dropout is not None:
            stayed[self.dropout.rows] = np.arange(len(self.dropout.rows))
        stayed, starts = (
            histories.earlier(stayed, np.int32(-1)),
            np.flatnonzero(histories.period == 0),
        )
        parts, members = [], list[np.ndarray]()
        for plan in (0, 1):
            lengths = np.bincount(histories.person, self.follows[plan], len(people)).astype(int)
            order = np.argsort(-lengths, kind="stable")[: np.count_nonzero(lengths)]
            who = np.pad(order, (0, -len(order) % width)).reshape(-1, width)
            spans = np.pad(lengths[order], (0, -len(order) % width)).reshape(-1, width)
            tile = np.repeat(np.arange(len(who)), spans[:, 0])
            period = np.arange(len(tile)) - (np.cumsum(spans[:, 0]) - spans[:, 0])[tile]
            at_risk = period[:, None] < spans[tile]
            row = np.where(at_risk, starts[who[tile]] + period[:, None], 0)
            weighed = at_risk & ~self.free[plan, row]
            parts.append(
                step.Tiles(
                    tile=(tile + sum(map(len, members))).astype(np.int32),
                    period=period.astype(np.int32),
                    plan=np.full(len(tile), plan, np.int32),
                    state=(at_risk * (1 + self.event[row])).astype(np.int8),
                    model=np.where(weighed, model[row], len(self.models)).astype(np.int8),
                    row=np.where(weighed, index[row], 0),
                    stayed=np.where(at_risk, stayed[row], -1),
                )
            )
            members.append(people[who].astype(np.int32))
        tiles = step.Tiles(*(_padded(np.concatenate(each)) for each in zip(*parts, strict=True)))
        settings = {
            "tiles": tiles if self.dropout else tiles._replace(stayed=None),
            "members": _padded(np.concatenate(members)),
            "within": np.arange(-(-horizon // 16) * 16) < horizon,
            "strength": np.array(strength),
        }
        return StatisticData(step.lay_out, {}, settings)


def _padded(values: np.ndarray) -> np.ndarray:
    """To one of a few lengths, so that similar studies share their programs."""
    more = -len(values) % max(power_of_two(len(values)) // 8, 32)
    return np.pad(values, [(0, more), *[(0, 0)] * (values.ndim - 1)])


def follow(
    given: Sustained, histories: Histories, treatment: np.ndarray, plans: list[np.ndarray]
) -> tuple[np.ndarray, np.ndarray]:
    """`Cohort.follows` and `Cohort.free`, from what each plan asks of each row."""
    waiting = (histories.period < given.grace) & (histories.so_far(treatment) - treatment == 0)
    free = np.stack([np.zeros_like(waiting), waiting])
    departs = ((plan != treatment) & ~own for plan, own in zip(plans, free, strict=True))
    return np.stack([histories.so_far(1 * one) == 0 for one in departs]), free


def models_of(histories: Histories, treatment: np.ndarray, live: np.ndarray) -> tuple[Model, ...]:
    """The treatment's: one for each kind of row in which it varies."""
    kind = histories.earlier(1 + treatment, 0)
    each = (
        model_of(name, histories, kind == k, treatment, live)
        for k, name in enumerate(_ROWS_OF_MODELS)
    )
    return tuple(filter(None, each))


def model_of(
    name: str, histories: Histories, inside: np.ndarray, response: np.ndarray, live: np.ndarray
) -> Model | None:
    """None if the response is the same in all those rows that have weight."""
    seen = response[inside & live]
    if seen.all() or not seen.any():
        return None
    rows = np.flatnonzero(inside)
    rows = rows[np.argsort(histories.period[rows].astype(np.int16), kind="stable")]
    return Model(name, rows, response[rows] == (seen.mean() >= 0.5))


def check_followers(
    cohort: Cohort, given: Sustained, names: tuple[str, str], live: np.ndarray
) -> None:
    """Someone must follow each plan in every period, until all its followers have had the event."""
    period = cohort.histories.period
    if period[live].max() + 1 < given.horizon:
        raise InputError(
            f"horizon={given.horizon} is past the follow-up: nobody has more than "
            f"{period[live].max() + 1} periods. The horizon is a number of periods, not a value "
            f"of {given.period!r}."
        )
    for plan in (1, 0):
        rows = cohort.follows[plan] & live
        reached = period[rows].max(initial=-1) + 1
        if reached < given.horizon and not (
            reached and cohort.event[rows & (period == reached - 1)].all()
        ):
            remedy = f"a horizon of at most {reached}, or " * bool(reached)
            remedy += "a longer grace= or " * (plan == 1)
            raise InputError(
                f"Nobody keeps to the {PLANS[plan]} plan ({names[plan]}) in period {reached + 1}, "
                f"so its risk cannot be estimated. Choose {remedy}a plan that more people follow."
            )
    if (cohort.follows[0] == cohort.follows[1])[live].all():
        raise InputError(
            f"The plans ({names[1]}, and {names[0]}) ask the same of everyone who follows them. "
            "Give two that differ."
        )
