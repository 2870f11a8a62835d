"""Runs an expression's code as a statistician reads it: conditions count as 0 and 1."""

import ast
import functools
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from jaxsens._errors import listing
from jaxsens._tables.columns import Column, is_categorical, level_name

_ARITHMETIC = ast.Add, ast.Sub, ast.Div, ast.FloorDiv, ast.Pow, ast.Mod
SPLINES = "bs", "cr", "cs", "cc"


def _log(values: Any, base: Any = None) -> Any:
    return np.log(_number(values)) / (1 if base is None else np.log(base))


def _number(value: Any) -> Any:
    return (
        value.astype(float) if getattr(getattr(value, "dtype", None), "kind", "") == "b" else value
    )


def _fillna(column: Column, value: object) -> Column:
    """A categorical would refuse a level that it does not have yet."""
    if not is_categorical(column):
        return column.fillna(value)
    other = value.astype(object) if is_categorical(value) else value  # type: ignore[attr-defined]
    return column.astype(object).where(column.notna(), other).astype("category")


# Code that needs no more than these runs without formulaic, which is slow to import.
_PLAIN: dict[str, Any] = {"np": np, "I": lambda value: value, "log": _log, "_number": _number}
_PLAIN |= {name: getattr(np, name) for name in ("log2", "log10", "log1p", "exp", "exp2")}
_PLAIN |= {"_fillna": _fillna}
_PLAIN |= {"sqrt": np.sqrt, "abs": np.abs, "exp10": functools.partial(np.power, 10.0)}


class _Counting(ast.NodeTransformer):
    """NumPy adds booleans as a logical or, and pandas negates them as a logical not."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, _ARITHMETIC):
            node.left, node.right = self._counted(node.left), self._counted(node.right)
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.AST:
        self.generic_visit(node)
        if isinstance(node.op, ast.USub):
            node.operand = self._counted(node.operand)
        return node

    def visit_Call(self, node: ast.Call) -> ast.AST:
        self.generic_visit(node)
        match node:
            case ast.Call(ast.Attribute(column, "fillna"), [value], []):
                return ast.Call(ast.Name("_fillna", ast.Load()), [column, value], [])
        return node

    @staticmethod
    def _counted(node: ast.expr) -> ast.expr:
        return ast.Call(ast.Name("_number", ast.Load()), [node], [])


@functools.lru_cache(maxsize=256)
def _compiled(code: str) -> tuple[Any, frozenset[str], list[ast.AST]]:
    nodes = list(ast.walk(ast.parse(code, mode="eval")))
    tree = ast.fix_missing_locations(_Counting().visit(ast.parse(code, mode="eval")))
    names = frozenset(node.id for node in nodes if isinstance(node, ast.Name))
    return compile(tree, "<formula>", "eval"), names, nodes


def evaluate(code: str, bound: Mapping[str, Column]) -> Any:
    """The value of Python code in which `bound` names the columns."""
    program, names, _ = _compiled(code)
    known = _PLAIN if names <= {*_PLAIN, *bound} else _all_functions()
    return eval(program, {**known, **bound})


@functools.cache
def _all_functions() -> dict[str, Any]:
    from formulaic.transforms import TRANSFORMS  # noqa: PLC0415 - slow to import

    return {**TRANSFORMS, **_PLAIN} | {name: _sorting_knots(TRANSFORMS[name]) for name in SPLINES}


def _sorting_knots(spline: Callable[..., Any]) -> Callable[..., Any]:
    def call(x: Any, df: Any = None, knots: Any = None, *args: Any, **options: Any) -> Any:
        ordered = None if knots is None else sorted(np.ravel(knots))
        return spline(x, df, ordered, *args, **options)

    return call


def unmatched(code: str, bound: Mapping[str, Column]) -> Iterator[tuple[str, str]]:
    """Each column that is compared with a value that it cannot hold, and a phrase on that."""
    for name, wanted in _compared(_compiled(code)[2]):
        column = bound.get(name)
        if is_categorical(column):
            levels = list(column.cat.categories)  # type: ignore[union-attr]
            if wanted not in levels:
                shown = listing(repr(v if isinstance(v, str) else level_name(v)) for v in levels)
                yield name, f"{wanted!r}, which is not among its levels ({shown})"
        elif column is not None and isinstance(wanted, str):
            yield name, f"the text {wanted!r}, but it holds numbers"


def _compared(nodes: list[ast.AST]) -> Iterator[tuple[str, Any]]:
    for node in nodes:
        match node:
            case ast.Compare(
                ast.Name(name), [ast.Eq() | ast.NotEq()], [ast.Constant(value)]
            ) | ast.Compare(ast.Constant(value), [ast.Eq() | ast.NotEq()], [ast.Name(name)]):
                yield name, value
            case ast.Call(
                ast.Attribute(ast.Name(name), "isin"), [ast.List(items) | ast.Tuple(items)]
            ):
                yield from ((name, item.value) for item in items if isinstance(item, ast.Constant))
