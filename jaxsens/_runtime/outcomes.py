"""The resamples of several outcomes, which share their counts and refits."""

from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxsens._runtime.devices.placement import Placement
from jaxsens._runtime.engine import Engine, Question, SecondHalf, joined_means
from jaxsens._runtime.progress import progress_bar
from jaxsens.core import Bounds, Status
from jaxsens.core import _parts as core
from jaxsens.core._parts import PyTree, Statistic, Study, Weighted

_FLAGS = 16  # Binary outcomes are padded to a multiple of this.


class Asked(NamedTuple):
    """A question of one outcome. Its study is the engine's, with its own later steps."""

    study: Study
    question: Question


class Binary(NamedTuple):
    """An outcome of 0 and 1, in the order of the table, whose tallies are wanted."""

    study: Study  # Its statistic is not read.
    y: np.ndarray


class Tallies(NamedTuple):
    """What settles a binary outcome's bounds in some resamples. See `core.risk_limits`."""

    sums: np.ndarray
    status: np.ndarray

    def means(self, lambdas: np.ndarray, scale: str) -> Bounds:
        """Each arm's bounds."""
        limits, zero = core.risk_limits(self.sums, lambdas), np.zeros((*self.status.shape, 2))
        return core.arm_means(limits, zero, self.status, zero, scale)  # type: ignore[arg-type]


Wanted = Asked | Binary


def full_tallies(engine: Engine, outcomes: Sequence[Binary]) -> list[Tallies]:
    """Those of the full sample."""
    found: dict[int, Tallies] = {}
    for group in _by_steps(dict(enumerate(outcomes))):
        study, (flags, flipped) = outcomes[group[0]].study, _flags([outcomes[i] for i in group])
        given = study.layout, study.method.estimand.own, flags, *study.full[:2]
        sums = engine.local.perform(_once, *given, progress=engine.resources.progress)
        found |= zip(group, _tallies(sums, study.full.status, flipped), strict=True)
    return [found[i] for i in range(len(outcomes))]


def resample(engine: Engine, wanted: Sequence[Wanted], numbers: np.ndarray) -> list[PyTree]:
    """Each outcome's `Tallies`, or its arms' `Bounds`, in one or more resamples."""
    quick = {i: one for i, one in enumerate(wanted) if engine.tries_float32 and _suits(one)}
    rest = {i: one for i, one in enumerate(wanted) if i not in quick}
    with progress_bar(len(numbers) * (bool(quick) + bool(rest)), engine.resources.progress) as bar:
        found = _in_slices(engine, quick, numbers, bar, float32=True)
        again = {i: _inaccurate(quick[i], draws) for i, draws in found.items()}
        found |= _in_slices(engine, rest, numbers, bar, float32=False)
    if redone := {i: quick[i] for i, flags in again.items() if flags.any()}:
        some = np.any(list(again.values()), axis=0)
        exact = _in_slices(engine, redone, numbers[some], lambda _: None, float32=False)
        for i, draws in exact.items():
            for whole, values in zip(found[i], draws, strict=True):
                whole[again[i]] = values[again[i][some]]
    return [found[i] for i in range(len(wanted))]


def _suits(one: Wanted) -> bool:
    if isinstance(one, Binary):
        return bool(core.weights_suit_float32(one.study))
    return bool(core.table_suits_float32(one.study, one.question.means))


def _inaccurate(one: Wanted, draws: PyTree) -> np.ndarray:
    """Tallies are sums of terms with one sign, so they keep their digits."""
    if isinstance(one, Binary):
        return draws.status != Status.OK
    return ~np.asarray(core.is_accurate(one.study, draws))


def _by_steps(wanted: Mapping[int, Wanted]) -> list[list[int]]:
    """The outcomes that have the same weights."""
    groups: dict[int, list[int]] = {}
    for i, one in wanted.items():
        groups.setdefault(id(one.study.steps), []).append(i)
    return list(groups.values())


def _flags(outcomes: Sequence[PyTree]) -> tuple[np.ndarray, list[bool]]:
    """A column of ones, and then each outcome's rarer value, so no small sum is a difference."""
    flipped = [bool(2 * np.count_nonzero(one.y) > len(one.y)) for one in outcomes]
    flags = np.ones((-(-(len(outcomes) + 1) // _FLAGS) * _FLAGS, len(outcomes[0].y)), np.uint8)
    for row, one, flip in zip(flags[1:], outcomes, flipped, strict=False):
        np.not_equal(one.y, flip, out=row.view(bool))
    return np.ascontiguousarray(flags.T)[outcomes[0].study.layout.row], flipped


def _once(run: Placement, *given: PyTree) -> PyTree:
    return run.once(core.tally, *given)


def _tallies(sums: np.ndarray, status: PyTree, flipped: list[bool]) -> list[Tallies]:
    found = []
    for column, flip in enumerate(flipped, 1):
        rest = sums[..., 0] - sums[..., column]
        pair = np.where(rest > 1e-13 * sums[..., 0], rest, 0), sums[..., column]
        found.append(Tallies(np.stack(pair[::-1] if flip else pair, axis=-3), np.array(status)))
    return found


class _Group(NamedTuple):
    """What the device needs of the outcomes that have the same weights."""

    steps: PyTree
    flags: PyTree  # of the binary ones, or None
    others: list[tuple[Statistic, PyTree]]  # with their solvers


def _in_slices(
    engine: Engine,
    wanted: Mapping[int, Wanted],
    numbers: np.ndarray,
    advance: Callable[[int], object],
    *,
    float32: bool,
) -> dict[int, PyTree]:
    if not wanted:
        return {}
    groups, plans = [], []
    for members in _by_steps(wanted):
        study = wanted[members[0]].study
        binary = {i: one for i in members if isinstance(one := wanted[i], Binary)}
        asked = {i: one for i in members if isinstance(one := wanted[i], Asked)}
        flags, flipped = _flags(list(binary.values())) if binary else (None, [])
        steps = (core.in_float32(study) if float32 else study).steps[len(engine.study.steps) :]
        others = [(one.study.statistic, one.question.solvers) for one in asked.values()]
        groups.append(_Group(steps, flags, others))
        plans.append((binary, flipped, asked))

    def finish(results: list[PyTree]) -> dict[int, PyTree]:
        found: dict[int, PyTree] = {}
        for (binary, flipped, asked), (status, sums, others) in zip(plans, results, strict=True):
            found |= zip(binary, _tallies(sums, status, flipped), strict=True)
            for (i, (study, question)), limits in zip(asked.items(), others, strict=True):
                found[i] = joined_means(study, limits, len(question.answer.lower))
        return found

    more = max(one.study.vectors for one in wanted.values()) - engine.study.vectors
    half = SecondHalf(_chain, groups, finish, 240 * len(numbers) * len(wanted), vectors=more)
    return engine.refitted(half, numbers, advance, float32=float32)


def _chain(run: Placement, trunk: Study, refitted: Weighted, groups: list[_Group]) -> list[PyTree]:
    results = []
    for steps, flags, others in groups:
        study, sums, limits = trunk._replace(steps=(*trunk.steps, *steps)), None, []
        with run.recycling():
            weighted = core.go_on(run, study, refitted)
            if flags is not None:
                shared = trunk.layout, trunk.method.estimand.own, flags
                sums = run.each(core.tally, shared, *weighted.rows[:2])
            for statistic, solvers in others:
                with run.recycling():
                    limits.append(run.fetch(statistic.limits(run, study, weighted, solvers)))
            results.append((*run.fetch((weighted.rows.status, sums)), limits))
    return results
