"""A formula's operators: its terms, and the ways in which they are taken for arithmetic."""

import ast
import contextlib
import functools
import re
from collections.abc import Iterator, Mapping

import pandas as pd

from jaxsens._errors import InputError
from jaxsens._tables.columns import Column, is_categorical
from jaxsens._tables.formula import dialect
from jaxsens._tables.formula.expressions import Expression

Terms = tuple[tuple[str, ...], ...]  # the factors of each term, as code

_PIECE = re.compile(r"""\s*("[^"]*"|'[^']*'|[^\W\d][\w.]*\s*\(|[\w.]+|\*\*|%in%|\S)""")
_OPEN, _CLOSE = "([{", ")]}"


def terms(expression: Expression, role: str) -> Terms:
    """The terms of a formula, with its operators such as * and / expanded."""
    try:
        return _expand(expression.code)
    except Exception as error:
        cause = expression.readable(str(error)).partition("\n")[0]
        hint = dialect.advice(expression.code)
        hint = hint or " Join terms with +, and put arithmetic inside I()."
        raise InputError(
            f"{role}: cannot read the formula {expression.text!r}. {cause}{hint}"
        ) from None


def name_of_term(expression: Expression) -> str | None:
    """The name that a design gives to this formula, if it is one term and nothing more."""
    if not all(token == ":" or _is_operand(token) for token in _tokens(expression.code)):
        return None
    found = terms(expression, "")
    return expression.readable(":".join(found[0])) if len(found) == 1 else None


@functools.lru_cache(maxsize=64)
def _expand(code: str) -> Terms:
    with contextlib.suppress(SyntaxError, ValueError, RecursionError):
        summands = _summands(ast.parse(code, mode="eval").body)
        return tuple((part,) for part in dict.fromkeys(summands))
    import formulaic  # noqa: PLC0415 - slow to import

    found = (
        tuple(factor.expr for factor in term.factors if factor.eval_method.value != "literal")
        for term in formulaic.Formula(code)
    )
    return tuple(filter(None, found))


def _summands(node: ast.expr) -> list[str]:
    """Read a plain sum of columns and calls, as most formulas are, without formulaic."""
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _summands(node.left) + _summands(node.right)
    if isinstance(node, ast.Name | ast.Call):
        return [ast.unparse(node)]
    raise ValueError


@functools.lru_cache(maxsize=64)
def _tokens(code: str) -> tuple[str, ...]:
    """The operators and their operands. A call or a brace is Python, and counts as one operand."""
    tokens: list[str] = []
    depth = 0
    for piece in _PIECE.findall(code):
        if depth:
            tokens[-1] += f" {piece}" if piece[0].isalpha() and tokens[-1][-1].isalnum() else piece
            depth += (piece[-1] in _OPEN) - (piece in _CLOSE)
        else:
            tokens.append(re.sub(r"\s+\($", "(", piece))
            depth = piece == "{" or (piece != "(" and piece[-1] == "(")
    return tuple(tokens)


def _is_operand(token: str) -> bool:
    return token[0].isalpha() or token[0] in "_{"


def check_operators(expression: Expression, role: str) -> None:
    """Refuse what a formula parser would accept, but not as the user meant it."""
    tokens = _tokens(expression.code)
    shape = " ".join(t if t.startswith("_c") or not _is_operand(t) else "call" for t in tokens)
    # (a + b)**2 asks for interactions. Any other power, or x:x, would be dropped in silence.
    uncrossed = re.sub(r"\( [^\W\d]\S* (?:[+*:] [^\W\d]\S* )+\) (?:\*\*|\^)", "", shape)
    if re.search(r"\*\*|\^|(_c\d+_) [*:] \1", uncrossed):
        found = re.search(r"(_c\d+_) (?:(?:\*\*|\^) ([\d.]+)|[*:] \1)", uncrossed)
        example = f"{expression.readable(found[1])}**{found[2] or 2}" if found else "x**2"
        raise InputError(
            f"{role}: in a formula, a power or product crosses terms and does not square them. "
            f"Write I({example}), with all the arithmetic inside I()."
        )
    for symbol, remedy in {
        "~": "give only the right-hand side of the formula",
        "|": "join the terms with +",
        ",": "join the terms with +",
        ".": "name the columns, since it does not stand for all the others here",
    }.items():
        if symbol in tokens:
            raise InputError(f"{role} cannot contain {symbol!r}: {remedy}.")


def doubts(expression: Expression, role: str, values: Mapping[str, Column]) -> Iterator[str]:
    """Operators that are valid, but look like arithmetic. `values` has each factor, by its code."""
    tokens = _tokens(expression.code)
    for place, token in enumerate(tokens):
        if token not in "-/*:" or not 0 < place < len(tokens) - 1:
            continue
        left, right = tokens[place - 1], tokens[place + 1]
        typed = expression.readable(f"{left} {token} {right}") if _is_operand(left) else "..."
        cause = None
        if token == "-" and (_is_operand(right) or right == "(") and _idle(tokens, place):
            cause = "- removes a term, and this one is not in the model"
        elif token == "/" and _is_measured(left, values):
            cause = "/ nests one term in another, and does not divide"
        elif token in "*:" and _is_operand(right) and right in _product(tokens[:place]):
            cause = "a term times itself is that term, and not its square"
        if cause:
            typed = "..." if right == "(" else typed
            where = expression.text if typed == "..." else typed
            yield f"{role}: in {where!r}, {cause}. For arithmetic, write I({typed})."


def _idle(tokens: tuple[str, ...], minus: int) -> bool:
    """Whether the terms are the same without this subtraction."""
    depth, end = 0, minus + 1
    while end < len(tokens) and (depth or tokens[end] not in "+-)"):
        depth += (tokens[end] == "(") - (tokens[end] == ")")
        end += 1
    with contextlib.suppress(Exception):
        without = _expand(" ".join(tokens[:minus] + tokens[end:]))
        return set(without) == set(_expand(" ".join(tokens)))
    return False


def _is_measured(token: str, values: Mapping[str, Column]) -> bool:
    """A group or a yes/no can hold a nested term. A measurement hardly does."""
    if token == ")":
        return not any(map(is_categorical, values.values()))
    found = [v for code, v in values.items() if "".join(code.split()) == "".join(token.split())]
    return any(
        isinstance(v, pd.Series) and not is_categorical(v) and v.nunique() > 2 for v in found
    )


def _product(tokens: tuple[str, ...]) -> list[str]:
    """The operands of the product that these tokens end with."""
    operands = [tokens[-1]]
    while len(tokens) > 2 and tokens[-2] in "*:":
        tokens = tokens[:-2]
        operands.append(tokens[-1])
    return operands
