"""Who follows each plan in each period, how well they stand for the rest, and when to warn."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from jaxsens._analysis.diagnostics import option_cautions
from jaxsens._analysis.diagnostics.balance import compare_groups
from jaxsens._analysis.diagnostics.cautions import OfWeights
from jaxsens._analysis.diagnostics.diagnose import Description
from jaxsens._analysis.diagnostics.steps import BY_PERIOD, worst_balance
from jaxsens._analysis.diagnostics.tables import RowDetail
from jaxsens._analysis.diagnostics.weighting import Weighting
from jaxsens._analysis.run.job import Job
from jaxsens._errors import listing
from jaxsens._features.sustained import step
from jaxsens._features.sustained.cohort import PLANS, Cohort
from jaxsens._threads import in_threads
from jaxsens.core._parts import Study

_FEW, _UNEVEN = 10, 1 / 4  # an effective size; and its share of that without the models' weights
_GAP, _BEYOND_CHANCE = 0.1, 4  # as in `step_cautions`, but there are many periods
_LARGEST, _MAX_LOG_WEIGHT = 10, 300


class _Period(NamedTuple):
    """One period under one plan. The arrays have those who came to it."""

    rows: np.ndarray  # among the histories
    came: np.ndarray  # their weights
    kept: np.ndarray  # the same after this period's treatment; zero for those who departed
    people: np.ndarray  # how many each stands for
    base: np.ndarray  # their weights in the sample

    def size(self, weights: np.ndarray) -> float:
        """Kish's effective size."""
        return float(weights.sum() ** 2 / (weights**2 / self.people).sum())


def describe(job: Job, study: Study, found: Weighting) -> Description:
    """A pass over the covariates for each plan."""
    cohort: Cohort = job.sample.details["cohort"]
    odds = job.reopen(study).perform(step.full_odds)
    plans = {PLANS[plan]: list(_periods(job, cohort, odds, plan)) for plan in (1, 0)}
    lines, doubts = [], list[str]()
    for name, periods in plans.items():

        def balance(one: _Period) -> tuple[float, float, str, pd.DataFrame]:
            design = cohort.covariates.take(cohort.histories.row[one.rows])
            return worst_balance(job, design, one.came, one.kept)

        each = list(in_threads(balance, periods, 2))
        for number, (one, worst) in enumerate(zip(periods, each, strict=True), 1):
            count = int(one.people @ (one.kept > 0))
            lines.append([name, number, count, one.size(one.kept), *worst[:3]])
        doubts += [*_thin(name, periods), *_unbalanced(name, periods, [one[3] for one in each])]
        for number in range(len(periods), job.options.treatment.horizon):  # All have had the event.
            lines.append([name, number + 1, 0, 0.0, 0.0, 0.0, ""])
    ends = {name: _ends(job, cohort, periods) for name, periods in plans.items()}
    largest = pd.concat(ends, names=["arm"]).reset_index("arm").nlargest(_LARGEST, "share")
    histograms = {
        name: (end["propensity"].to_numpy(), end["people"].to_numpy()) for name, end in ends.items()
    }
    fields = {
        "arms": pd.DataFrame(list(map(_arm, ends.values())), list(ends)),
        **_at_the_start(job, cohort, *(periods[0] for periods in plans.values())),
        "periods": pd.DataFrame(lines, columns=BY_PERIOD),
        "_rows": RowDetail(None, largest.drop(columns="people"), histograms),
    }
    return Description(
        found, OfWeights(tuple(doubts), (), tuple(option_cautions.of_any_design(job))), fields
    )


def _periods(job: Job, cohort: Cohort, odds: list[np.ndarray], plan: int) -> Iterator[_Period]:
    histories, sample = cohort.histories, job.sample
    logs = np.zeros((2, len(histories.row)))  # of the factors for the treatment, and for staying
    for model, values in zip([*cohort.models, cohort.dropout], odds, strict=False):
        assert model is not None
        logs[int(model is cohort.dropout), model.rows] = np.log1p(values[: len(model.rows)])
    follows, person = cohort.follows[plan], cohort.people_in(sample)[histories.person]
    own = np.where(cohort.free[plan] | ~follows, 0, logs[0])
    before = histories.so_far(own + histories.earlier(logs[1], 0)) - own
    rows = np.flatnonzero(histories.earlier(follows, True) & (sample.weights[person] > 0))
    rows = rows[np.argsort(histories.period[rows].astype(np.int16), kind="stable")]
    for some in np.split(rows, np.cumsum(np.bincount(histories.period[rows]))[:-1]):
        base = sample.scaled_weights[person[some]]
        came, kept = (
            base * np.exp(np.minimum(before[some] + v, _MAX_LOG_WEIGHT)) for v in (0, own[some])
        )
        yield _Period(some, came, kept * follows[some], sample.people[person[some]], base)


def _ends(job: Job, cohort: Cohort, periods: list[_Period]) -> pd.DataFrame:
    """Those who count in a plan's risk: they had the event under it, or reached the horizon."""
    parts, alive = [], 1.0
    for one in periods:
        mass, event = alive * one.kept / one.kept.sum(), cohort.event[one.rows]
        alive, ends = mass[~event].sum(), (one.kept > 0) & (event | (one is periods[-1]))
        first = cohort.first_rows[cohort.histories.person[one.rows[ends]]]
        values = one.base[ends] / one.kept[ends], (mass / one.people)[ends], one.people[ends]
        columns = dict(zip(["propensity", "share", "people"], values, strict=True))
        parts.append(pd.DataFrame(columns, job.sample.index[first]))
    return pd.concat(parts)


def _arm(ends: pd.DataFrame) -> dict[str, float]:
    return {
        "rows": int(ends["people"].sum()),
        "propensity_min": ends["propensity"].min(),
        "propensity_max": ends["propensity"].max(),
        "effective_size": 1 / (ends["share"] ** 2 @ ends["people"]),
        "largest_share": ends["share"].max(),
    }


def _at_the_start(job: Job, cohort: Cohort, *plans: _Period) -> dict[str, pd.DataFrame]:
    """The two plans' followers in the first period."""
    design = cohort.covariates.take(cohort.histories.row[plans[0].rows])
    weights = [*(one.came * (one.kept > 0) for one in plans), *(one.kept for one in plans)]
    return dict(zip(("balance", "means"), compare_groups(job, design, weights), strict=True))


def _thin(plan: str, periods: list[_Period]) -> Iterator[str]:
    sizes = np.array(
        [[one.size(v) for v in (one.kept, one.base * (one.kept > 0))] for one in periods]
    )
    if (thin := (sizes[:, 0] < _FEW) | (sizes[:, 0] < _UNEVEN * sizes[:, 1])).any():
        one, size = periods[first := int(thin.argmax())], sizes[thin.argmax(), 0]
        start = "Few follow" if size < _FEW else "Poor overlap for"
        yield (
            f"{start} the {plan} plan: in period {first + 1}, the "
            f"{one.people @ (one.kept > 0):,.0f} who still follow it have an effective sample "
            f"size of {size:,.0f}. Their weights must represent the whole population, so the "
            "estimate may be biased and the interval too narrow. Nothing was clipped. Choose an "
            "earlier horizon, a grace period, or a commoner plan."
        )


def _unbalanced(plan: str, periods: list[_Period], moves: list[pd.DataFrame]) -> Iterator[str]:
    """The weighted followers should add up to those who came, and have their covariates."""
    faults = []
    for number, (one, moved) in enumerate(zip(periods, moves, strict=True), 1):
        change, whole = one.kept - one.came, one.came.sum()
        chance = _BEYOND_CHANCE * np.sqrt(change**2 @ (1 / one.people)) / whole
        sizes = moved["size"].abs()
        sizes = sizes[sizes > np.maximum(_GAP, chance * moved["leverage"].clip(1))]
        if abs(change.sum()) / whole > max(_GAP, chance):
            faults.append(f"in period {number} they add up to {one.kept.sum() / whole:.0%}")
        elif len(sizes):
            faults.append(f"in period {number} {sizes.idxmax()!r} is off by {sizes.max():.2f}")
    if faults:
        yield (
            f"Positivity or balance fails for the {plan} plan. Its weighted followers should "
            f"resemble all who came to each period, but {listing(faults, 4)}. So the estimate may "
            "be biased, whatever Λ is. The models are pooled over the periods: if the chance of "
            "treatment changes with time, add the period to the covariates."
        )
