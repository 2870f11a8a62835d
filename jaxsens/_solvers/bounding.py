"""How bounds at given Λ are found: by the estimator's own solver, or under a narrower model."""

import abc
import dataclasses
from collections.abc import Iterator

import numpy as np

from jaxsens._errors import InputError
from jaxsens._runtime.arrays.aligned import for_core, pad_vector
from jaxsens._runtime.engine import Engine, Question, SolverFactory
from jaxsens.core._parts import (
    INLINE,
    SIDES,
    Arms,
    Runner,
    Shift,
    Solver,
    Study,
    bounds_solver,
    shift_solver,
)

# Λ go to a solver in groups of one of two sizes, filled up with ones, so that programs are shared.
LAMBDA_GROUP, _LARGE_GROUP = 8, 64


class Bounding(abc.ABC):
    """A set of `z` for each Λ, and the way to optimise over it."""

    cheap: bool  # whether a few more values of Λ cost little beside the fits
    widens: bool  # whether each resample's bounds are sure to widen with Λ
    precision = 0.0  # the change in log Λ below which the bounds show only the noise of their fits

    def solver_factory(self, lambdas: np.ndarray) -> SolverFactory | None:
        """The solvers that `ask` uses on the device, if they can be compiled ahead."""
        return None

    @abc.abstractmethod
    def ask(self, engine: Engine, lambdas: np.ndarray) -> Question:
        """Bound the full sample."""

    @abc.abstractmethod
    def attaining(self, engine: Engine, strength: float) -> tuple[Solver, ...]:
        """Solvers whose derivatives by the outcomes are the worst-case weights.

        The first is for the lower bound, and the last for the upper.
        """

    def differentiable(
        self, engine: Engine, lambdas: np.ndarray, question: Question
    ) -> Iterator[tuple[Solver, ...]]:
        """For each Λ of a question: a solver for the lower bound, and last one for the upper."""
        return zip(question.solvers, strict=True)


@dataclasses.dataclass(frozen=True)
class CompiledBounds(Bounding):
    """The bounds of the core's own solver, for the estimator and the sensitivity model."""

    cheap: bool
    widens: bool

    def solver_factory(self, lambdas: np.ndarray) -> SolverFactory:
        size = LAMBDA_GROUP if len(lambdas) <= 2 * LAMBDA_GROUP else _LARGE_GROUP
        size = size if self.cheap else 1
        groups = np.append(lambdas, np.ones(-len(lambdas) % size)).reshape(-1, size)
        return lambda run, study: tuple(
            bounds_solver(run, study, for_core(group)) for group in groups
        )

    def ask(self, engine: Engine, lambdas: np.ndarray) -> Question:
        return engine.ask(self.solver_factory(lambdas), len(lambdas))

    def attaining(self, engine: Engine, strength: float) -> tuple[Solver, ...]:
        (solver,), _ = engine.limits(self.solver_factory(np.array([strength])))
        if not hasattr(solver, "balanced"):
            return (solver,)
        columns = zip(SIDES, solver.balanced(), strict=True)
        z = [_balance(engine.arms, side, column, strength) for side, column in columns]
        return shifts(engine, np.stack(z))

    def differentiable(
        self, engine: Engine, lambdas: np.ndarray, question: Question
    ) -> Iterator[tuple[Solver, ...]]:
        if self.cheap:
            each = map(for_core, lambdas[:, None])
            return ((bounds_solver(INLINE, engine.study, one),) for one in each)
        return super().differentiable(engine, lambdas, question)


@dataclasses.dataclass(frozen=True, eq=False)
class OneShift(Bounding):
    """The estimate at one `z`, from a shift of each row's log odds. It ignores Λ."""

    h: np.ndarray
    cheap = widens = True

    def solver_factory(self, lambdas: np.ndarray) -> SolverFactory:
        def solver_factory(run: Runner, study: Study) -> tuple[Solver, ...]:
            h = for_core(pad_vector(self.h, study.design.rows, 0))
            return (shift_solver(run, study, h),)

        return solver_factory

    def ask(self, engine: Engine, lambdas: np.ndarray) -> Question:
        return engine.ask(self.solver_factory(lambdas), 1)

    def attaining(self, engine: Engine, strength: float) -> tuple[Solver, ...]:
        return self.ask(engine, np.ones(1)).solvers


def shifts(engine: Engine, z: np.ndarray) -> tuple[Solver, ...]:
    """The solvers of the lower and the upper bound, from the `z` of each arm's two extremes.

    The effect is least where the controls' mean is greatest.
    """
    lower, upper = np.where(np.asarray(engine.arms.arm)[:, None] == 1, z, z[::-1])
    stabilised = engine.study.method.estimator.stabilised
    return Shift(lower, stabilised), Shift(upper, stabilised)


def _balance(arms: Arms, side: int, column: np.ndarray, strength: float) -> np.ndarray:
    """The extreme `z` that leaves the total weight and the mean of `column` as they are."""
    from scipy.optimize import linprog  # noqa: PLC0415 - slow to import

    z = np.ones(column.shape)
    for arm in (0, 1):
        rows = (np.asarray(arms.arm)[:, None] == arm) & (np.asarray(arms.mass) > 0)
        mass, value = np.asarray(arms.mass)[rows], np.asarray(arms.value)[rows]
        if not value.any():
            continue
        mass, spread = mass / mass.mean(), np.average(np.abs(value), weights=mass)
        u = column[rows] - np.average(column[rows], weights=mass)
        deviation = np.sqrt(np.average(u**2, weights=mass))
        varies = deviation > np.finfo(float).eps ** 0.4 * spread
        balance = np.stack([mass, mass * u / deviation] if varies else [mass])
        cost = -side * mass * value / spread
        box = 1 / strength, strength
        solved = linprog(cost, A_eq=balance, b_eq=balance.sum(axis=1), bounds=box)
        if solved.status != 0:  # After a failure `x` is None, or the point where it stopped.
            raise InputError(f"The weights could not be found: {solved.message} Use a smaller Λ.")
        z[rows] = np.clip(solved.x, *box)
    return z
