"""Where a null in a column makes an expression unknown, by the three-valued logic of SQL.

A null that the expression fills, tests for or does not reach in that row does no harm.
"""

import ast
import dataclasses
import functools
import itertools
import re
from collections.abc import Iterable, Iterator, Mapping

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column
from jaxsens._tables.formula import dialect, expressions
from jaxsens._tables.formula.expressions import Expression

_TESTS = "isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"
_FILLS = "nan_to_num", "ffill", "bfill", "interpolate"
_EITHER = "fillna", "combine_first", "fmin", "fmax"
_SUMMARY = re.compile(r"(nan)?(mean|median|min|max|std|sum|quantile|percentile)|mode|transform")
_HANDLING = re.compile(rf"\.({'|'.join((*_TESTS, *_FILLS, *_EITHER))}|where|mask)\s*\(")
_LOGIC = re.compile(r"[&|]|\blogical_(and|or)\b")
_PROBES = 12


def may_handle(expression: Expression) -> bool:
    """Whether an expression could give a value in a row that has a null."""
    return bool(_HANDLING.search(expression.code) or _LOGIC.search(expression.code))


def unknown(code: str, expression: Expression, columns: Mapping[str, Column]) -> np.ndarray:
    """The rows in which this piece of the expression's code has no value, for want of a cell."""
    if _HANDLING.search(code) or _LOGIC.search(code):
        try:
            tree = ast.parse(dialect.with_powers(code), mode="eval")
            return _ThreeValuedLogic(expression.quiet, columns).unknown(tree.body)
        except (SyntaxError, InputError, TypeError, ValueError):
            pass  # Evaluating it will say what is wrong.
    return np.any([columns[name].isna() for name in expression.columns_in(code)], axis=0)


def outcome_doubts(outcome: Expression, columns: Mapping[str, Column]) -> Iterator[str]:
    """Warn of a composite that is settled in some rows with a null, as it is for the dead."""
    holed = [name for name in outcome.columns if columns[name].isna().any()]
    if not holed or len(outcome.columns) < 2 or _HANDLING.search(outcome.code):
        return
    gaps = np.any([columns[name].isna() for name in holed], axis=0)
    missing, names = unknown(outcome.code, outcome, columns), listing(map(repr, holed))
    if count := (missing & _settled(outcome, columns, holed)).sum():
        yield (
            f"The outcome {outcome.text!r} seems settled whatever {names} is in {count:,} rows "
            "where that is null, but they count as missing. To keep them, give their value, as in "
            '"np.where(dead == 1, 1, score > 2)".'
        )
    elif missing.any() and (count := (gaps & ~missing).sum()):
        yield (
            f"The outcome {outcome.text!r} is settled in {count:,} rows despite a null in {names}, "
            f"and missing in {missing.sum():,} others. So whether it is known depends on its "
            "value, and the rows that have it overstate the settled one. Impute the nulls, or "
            "allow for that with Dropout(Lambda=)."
        )


def _settled(outcome: Expression, columns: Mapping[str, Column], holed: list[str]) -> np.ndarray:
    """The rows whose value stays the same as the nulls of each column are filled in turn."""
    probes = {}
    for name in holed:
        seen = pd.Series(columns[name].dropna().unique()).sort_values()
        probes[name] = list(seen.iloc[:: len(seen) // _PROBES + 1]) + list(seen.iloc[-1:])
        if seen.dtype.kind == "f" and len(seen) > _PROBES:
            probes[name] += [1e-9, 1e9, *([-1e9] if seen.min() < 0 else [])]
    same = np.ones(len(columns[holed[0]]), bool)
    try:
        first = None
        for end, name in itertools.product((0, -1), holed):
            filled = {other: columns[other].fillna(probes[other][end]) for other in holed}
            for value in probes[name]:
                tried = {**columns, **filled, name: columns[name].fillna(value)}
                found = np.asarray(expressions.run(outcome.code, outcome.quiet, tried))
                first = found if first is None else first
                if not (same := same & (found == first)).any():
                    return same
    except (InputError, IndexError, ValueError):  # Evaluating it will say what is wrong.
        return np.zeros_like(same)
    return same


@dataclasses.dataclass(frozen=True)
class _ThreeValuedLogic:
    expression: Expression
    columns: Mapping[str, Column]

    @functools.cached_property
    def nowhere(self) -> np.ndarray:
        return np.zeros(len(self.columns[self.expression.columns[0]]), bool)

    def holds(self, node: ast.expr) -> np.ndarray:
        return np.asarray(expressions.run(ast.unparse(node), self.expression, self.columns), bool)

    def any_unknown(self, nodes: Iterable[ast.AST]) -> np.ndarray:
        return functools.reduce(np.logical_or, map(self.unknown, nodes), self.nowhere)

    def unknown(self, node: ast.AST) -> np.ndarray:
        match node:
            case ast.Name(name) if names := self.expression.columns_in(name):
                return np.asarray(self.columns[names[0]].isna())
            case ast.Call(ast.Attribute(owner, method), arguments, keywords):
                of_numpy = isinstance(owner, ast.Name) and owner.id == "np"
                given = [*([] if of_numpy else [owner]), *arguments, *(k.value for k in keywords)]
                return self._call(method, given, of_numpy=of_numpy)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as operator, right):
                return self._joined([left, right], decisive=isinstance(operator, ast.BitOr))
        return self.any_unknown(ast.iter_child_nodes(node))

    def _joined(self, sides: list[ast.expr], *, decisive: bool) -> np.ndarray:
        """One true side settles an "or", and one false side an "and"."""
        gaps = [self.unknown(side) for side in sides]
        settled = [~gap & (self.holds(s) == decisive) for s, gap in zip(sides, gaps, strict=True)]
        return np.asarray(np.any(gaps, axis=0) & ~np.any(settled, axis=0))

    def _call(self, method: str, given: list[ast.expr], *, of_numpy: bool) -> np.ndarray:
        skips = _SUMMARY.fullmatch(method) and (not of_numpy or method.startswith("nan"))
        if skips or method in (*_TESTS, *_FILLS):
            return self.nowhere
        if method in ("logical_and", "logical_or"):
            return self._joined(given, decisive=method == "logical_or")
        if method in _EITHER and len(given) == 2:
            return np.asarray(self.unknown(given[0]) & self.unknown(given[1]))
        if method in ("where", "mask") and len(given) == 3:
            order = (0, 1, 2) if of_numpy else (1, 0, 2) if method == "where" else (1, 2, 0)
            test, yes, no = (given[i] for i in order)
            taken = np.where(self.holds(test), self.unknown(yes), self.unknown(no))
            return np.asarray(self.unknown(test) | taken)
        return self.any_unknown(given)
