"""The habits of R, Stata and arithmetic: read as they were meant, or met with our spelling."""

import ast
import contextlib
import re
from collections.abc import Callable, Iterable

from jaxsens._errors import InputError

_TEXT = re.compile(r"""("[^"]*"|'[^']*')""")
CONSTANTS = {"TRUE": "True", "FALSE": "False", "T": "True", "F": "False"}
CONSTANTS |= {"true": "True", "false": "False"}
FUNCTIONS = {
    "factor": "C",
    "as.factor": "C",
    "as_factor": "C",
    "ln": "log",
    "ifelse": "np.where",
    "pmin": "np.minimum",
    "pmax": "np.maximum",
    "floor": "np.floor",
    "ceiling": "np.ceil",
}
_SPLINE = "For a natural spline write cr(x, df=4), which is R's ns(x, 3); or bs(x, df=4)."
_ADVICE = {
    r"\b(ns|rcs|s|mkspline)\(": _SPLINE,
    r"\b(cut|relevel|ordered)\(": "Make that column first, and mark a factor with C().",
    r"\b(as\.numeric|as\.integer|as\.double)\(": "Write x.astype(float).",
    r"\b(is\.na|missing|mi)\(": "Write x.isna(), and x.fillna(0) for the values.",
    r"\b(mean|sd|median|min|max)\(": "Write x.mean(), x.std() or np.minimum(u, v).",
    r"%in%|\binlist\(": "Write x.isin([1, 2]).",
    r"&&|\|\|": "Write (u > 0) & (v > 0), or | for 'or'.",
    r"!(?!=)": "Write ~(x > 0) for 'not'.",
    r"%%": "Write % for the remainder.",
    r"\bc\(": "Write a list as [1, 2].",
    r"\$": "Give the column's name alone.",
}


def advice(code: str) -> str:
    """Our spelling of what failed to run, as a sentence to append."""
    bare = "".join(_TEXT.split(code)[::2])
    return "".join(f" {words}" for pattern, words in _ADVICE.items() if re.search(pattern, bare))


def in_our_spelling(code: str) -> str:
    """Drop R's package prefixes, and turn Stata's # into an interaction."""
    return _outside_quotes(
        code, lambda part: re.sub(r"\b[A-Za-z]\w*::", "", part).replace("##", "*").replace("#", ":")
    )


def with_powers(code: str) -> str:
    """Read ^ as a power, unless it joins two conditions, where Python's meaning is the only one."""
    if "^" not in code:
        return code
    joins = [False]
    with contextlib.suppress(SyntaxError):  # Evaluating it will report that.
        joins = [
            _is_condition(node.left) and _is_condition(node.right)
            for node in ast.walk(ast.parse(code))
            if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitXor)
        ]
    if all(joins):
        return code
    if any(joins):
        raise InputError("An expression uses ^ both for a power and between conditions. Write **.")
    return _outside_quotes(code, lambda part: part.replace("^", "**"))


def syntax_nodes(code: str) -> Iterable[ast.AST]:
    """The nodes of an expression. Faulty code has none: evaluating it will say what is wrong."""
    try:
        return ast.walk(ast.parse(with_powers(code), mode="eval"))
    except SyntaxError:
        return ()


def _outside_quotes(code: str, edit: Callable[[str], str]) -> str:
    return "".join(part if i % 2 else edit(part) for i, part in enumerate(_TEXT.split(code)))


def _is_condition(node: ast.AST) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitAnd | ast.BitOr | ast.BitXor):
        return _is_condition(node.left) and _is_condition(node.right)
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.Invert):
        return _is_condition(node.operand)
    method = getattr(getattr(node, "func", None), "attr", None)
    return isinstance(node, ast.Compare) or method in ("isin", "between", "startswith", "contains")
