"""One arm's greatest mean when log z is Lipschitz, solved exactly with HiGHS.

Dinkelbach's iteration turns the ratio into linear programs: maximise Σ mass (value - t) z, subject
to z in [1/Λ, Λ] and z_i ≤ exp(reach_ij) z_j. A Lipschitz function extends from any subset, so

- rows of weight zero are left out, and
- a constraint matters only from a row that wants a high z to one that wants a low z.

Of those, a program starts with the few that are tightest at a guess and adds what it violates.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxsens._errors import InputError, require

_TOLERANCE = 1e-9
_FIRST_PARTNERS = 4
_MAX_ROUNDS = 10_000


class ArmTerms(NamedTuple):
    """The rows of one arm, with the values negated for a lower bound."""

    known: np.ndarray
    mass: np.ndarray
    value: np.ndarray
    target: float | None  # the fixed divisor of an unstabilised estimator

    def mean(self, z: np.ndarray) -> float:
        weights = self.known + z * self.mass
        return float(weights @ self.value / (self.target or weights.sum()))


def maximise(arm: ArmTerms, reach: np.ndarray, strength: float, guess: np.ndarray) -> np.ndarray:
    """Return the `z` of the greatest mean. `guess` must be feasible; weightless rows keep it.

    `reach` is the Lipschitz constant times the distances.
    """
    rows = np.flatnonzero(arm.mass > 0)
    mass, value = arm.mass[rows], arm.value[rows]
    if strength == 1 or not len(rows):
        return guess
    program = _LinearProgram(reach, rows, strength)
    z = guess.copy()
    level = 0.0 if arm.target else arm.mean(z)
    program.constrain(z[rows], value > level, _FIRST_PARTNERS, within=np.inf)
    for _ in range(_MAX_ROUNDS):
        cost = mass * (value - level)
        if not cost.any():
            return z
        z[rows] = program.solve(cost / np.abs(cost).max())
        added = program.constrain(z[rows], cost > 0, 2, within=-10 * _TOLERANCE)
        mean = 0.0 if arm.target else arm.mean(z)
        if not added:
            if abs(mean - level) <= _TOLERANCE * np.abs(value).max():
                return z
            level = mean
    raise InputError("The Lipschitz program did not converge. Use a smaller Λ.")


def extend(z: np.ndarray, arm: ArmTerms, reach: np.ndarray, strength: float) -> np.ndarray:
    """Make an optimal `z` feasible at every row, also those that the objective ignores."""
    low = (arm.mass > 0) & (arm.value <= (0.0 if arm.target else arm.mean(z)))
    highest = np.min(reach[:, low] + np.log(z[low]), axis=1, initial=np.log(strength))
    return np.asarray(np.exp(highest))


class _LinearProgram:
    """A HiGHS model that keeps its basis while constraints are added and the costs change."""

    def __init__(self, reach: np.ndarray, rows: np.ndarray, strength: float) -> None:
        self.highspy = require("highspy", "lipschitz", "The Lipschitz model")
        self.reach, self.rows, self.width = reach, rows, 2 * np.log(strength)
        self.columns = np.arange(len(rows), dtype=np.int32)
        self.present = np.empty(0, np.int64)
        self.model: Any = self.highspy.Highs()
        for option, setting in {
            "output_flag": False,
            "presolve": "off",
            "simplex_iteration_limit": 10_000 + 200 * len(rows),  # It can cycle at a huge Λ.
            "simplex_dual_edge_weight_strategy": 1,  # Devex, which needs no set-up after an edit
            "primal_feasibility_tolerance": _TOLERANCE,
            "dual_feasibility_tolerance": _TOLERANCE,
        }.items():
            self.model.setOptionValue(option, setting)
        ones, self.box = np.ones(len(rows)), (1 / strength, strength)
        self.model.addVars(len(rows), ones / strength, ones * strength)

    def solve(self, cost: np.ndarray) -> np.ndarray:
        self.model.changeColsCost(len(cost), self.columns, -cost)
        for _ in range(2):  # A warm start can stall; a cold one is the remedy.
            self.model.run()
            if self.model.getModelStatus() == self.highspy.HighsModelStatus.kOptimal:
                # It may lie outside its box by the tolerance, which is not small beside 1/Λ.
                return np.clip(self.model.getSolution().col_value, *self.box)
            status = self.model.modelStatusToString(self.model.getModelStatus())
            self.model.clearSolver()
        raise InputError(f"HiGHS could not solve the Lipschitz program: {status}. Use a smaller Λ.")

    def constrain(self, z: np.ndarray, wants_high: np.ndarray, partners: int, within: float) -> int:
        """Add each row's tightest constraints whose slack is below `within`, and count them."""
        high, low = np.flatnonzero(wants_high), np.flatnonzero(~wants_high)
        if not len(high) or not len(low):
            return 0
        reach = self.reach[np.ix_(self.rows[high], self.rows[low])]
        slack = reach + np.log(z[low]) - np.log(z[high])[:, None]
        slack[reach >= self.width] = np.inf  # The box already keeps these pairs close enough.
        i, j = _least_in_rows(slack, partners, within)
        j_too, i_too = _least_in_rows(slack.T, partners, within)
        pairs = high[np.append(i, i_too)] * len(z) + low[np.append(j, j_too)]
        pairs = np.setdiff1d(pairs, self.present)
        self.present = np.append(self.present, pairs)
        upper, lower = np.divmod(pairs, len(z))
        factor = np.exp(self.reach[self.rows[upper], self.rows[lower]] / 2)
        count = len(pairs)
        self.model.addRows(
            count,
            np.full(count, -np.inf),
            np.zeros(count),
            2 * count,
            np.arange(0, 2 * count, 2, dtype=np.int32),
            np.column_stack([upper, lower]).astype(np.int32).ravel(),
            np.column_stack([1 / factor, -factor]).ravel(),
        )
        return count


def _least_in_rows(slack: np.ndarray, count: int, within: float) -> tuple[np.ndarray, np.ndarray]:
    rows = np.flatnonzero(slack.min(axis=1) < within)
    count = min(count, slack.shape[1])
    j = np.argpartition(slack[rows], count - 1, axis=1)[:, :count].ravel()
    i = np.repeat(rows, count)
    keep = slack[i, j] < within
    return i[keep], j[keep]
