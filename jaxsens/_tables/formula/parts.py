"""What the parts of a table that lies in several processes must have in common."""

import ast
from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from jaxsens._errors import InputError
from jaxsens._peers import Peers
from jaxsens._tables.columns import Column, is_categorical
from jaxsens._tables.formula import dialect
from jaxsens._tables.formula.evaluation import SPLINES
from jaxsens._tables.formula.expressions import Expression

# These give a row's value from that row alone, and so do NumPy's universal functions.
_FUNCTIONS = "I C log log2 log10 log1p exp exp2 exp10 sqrt abs float int bool str"
_OF_NUMPY = "where clip round select digitize pi e inf nan nan_to_num float64"
_METHODS = "isin between clip abs round astype isna notna isnull notnull fillna eq ne lt le gt ge"
_SPLINE_NEEDS = {"knots", "lower_bound", "upper_bound"}


def check_row_by_row(code: str, expression: Expression, peers: Peers) -> None:
    """Refuse code that might learn from the rows, since each part would teach it something else."""
    if peers.count > 1 and not all(map(_is_row_by_row, dialect.syntax_nodes(code))):
        raise InputError(
            f"{expression.readable(code)!r} cannot go with partitioned=True over several "
            "processes: it may learn from the rows, and so differ from part to part. Write its "
            "constants out, as in bs(x, knots=[1, 2], lower_bound=0, upper_bound=3), or compute it "
            "as a column first."
        )


def _is_row_by_row(node: ast.AST) -> bool:
    match node:
        case ast.Call(ast.Name(name), arguments, keywords) if name in SPLINES:
            fixed = [*arguments[1:], *(keyword.value for keyword in keywords)]
            named = {keyword.arg for keyword in keywords}
            return named >= _SPLINE_NEEDS and "constraints" not in named and _constant(fixed)
        case ast.Call(ast.Name("C"), arguments, keywords):
            return len(arguments) == 1 and not keywords
        case ast.Call(ast.Name(name)):
            return name in _FUNCTIONS.split()
        case ast.Call(ast.Attribute(_, "isin" | "digitize" | "astype"), arguments, keywords):
            last = [*arguments[-1:], *(keyword.value for keyword in keywords)]
            return _constant(last) and "category" not in ast.unparse(node)
        case ast.Attribute(ast.Name("np"), name):
            return name in (*_OF_NUMPY.split(), "isin") or isinstance(
                getattr(np, name, 0), np.ufunc
            )
        case ast.Attribute(_, name):
            return name in _METHODS.split()
    return not isinstance(node, ast.Subscript | ast.comprehension | ast.Lambda | ast.MatMult)


def _constant(nodes: Iterable[ast.AST]) -> bool:
    inside = (part for node in nodes for part in ast.walk(node))
    return not any(isinstance(part, ast.Name) and part.id.startswith("_c") for part in inside)


def check_kinds(columns: Mapping[str, Column], peers: Peers) -> None:
    """A column must hold numbers in every part, or levels in every part."""
    kinds = peers.gather({name: is_categorical(column) for name, column in columns.items()})
    for rank, found in enumerate(kinds):
        for name in {*found, *kinds[0]}:
            if found.get(name) != kinds[0].get(name):
                raise InputError(
                    f"Column {name!r} holds numbers in one of processes 0 and {rank}, and text or "
                    "categories in the other. Give it one type in all parts."
                )


def with_all_levels(name: str, factor: pd.Categorical, peers: Peers) -> pd.Categorical:
    """Add the levels that only other parts have."""
    if peers.count == 1:
        return factor
    levels = peers.union(factor.categories.tolist())
    if len({isinstance(level, str) for level in levels}) > 1:
        raise InputError(f"The levels of {name!r} are text in one part and numbers in another.")
    if peers.min(factor.categories.is_monotonic_increasing):
        levels.sort()
    return factor.set_categories(levels)


def shared_doubts(doubts: Iterable[str], peers: Peers) -> tuple[str, ...]:
    """The warnings of all parts. That no row matches a level is one only if it holds in each."""
    each = peers.gather(list(doubts))

    def holds(doubt: str) -> bool:
        start, found, _ = doubt.partition(", which is not among its levels")
        return not found or all(any(other.startswith(start) for other in part) for part in each)

    return tuple(dict.fromkeys(doubt for part in each for doubt in part if holds(doubt)))
