"""Formulas and expressions, with every column name swapped for a safe alias.

So a name may hold any character, and is never evaluated as code or mistaken for a function.
"""

import ast
import dataclasses
import keyword
import re
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._errors import InputError
from jaxsens._tables.columns import Column, as_typed, check_finite, is_categorical, numbers, plain
from jaxsens._tables.formula import dialect, evaluation
from jaxsens._tables.formula.sparse import widened
from jaxsens._tables.table import Table

_TOKEN = re.compile(
    r"""`(?P<quoted>[^`]*)`
    | \bQ\(\s*(?P<mark>['"])(?P<q>.*?)(?P=mark)\s*\)
    | (?P<text>"[^"]*"|'[^']*')
    | (?<![\w.])(?P<name>[^\W\d][\w.]*)(?P<call>(?=\s*(?:\(|=(?!=))))?""",
    re.VERBOSE,
)
_ALIAS = re.compile(r"(?<![\w.])_c(\d+)_(?!\w)")
_NULL_TEST = re.compile(r"_c\d+_\.(is|not|fill)(na|null)\(|\bis(nan|finite)\(\s*_c\d+_\s*\)")
_LEARNING = re.compile(
    r"\b(bs|cr|cs|cc)\([^()]*(df\s*=|\b_c\d+_\s*,\s*\d)"
    r"|\b(nan)?(mean|median|quantile|percentile|rank)\("
)
_NAMESPACES = ("np.", "contr.")
_CONSTANTS = {"Treatment", "Poly", "Sum", "Helmert", "Diff", "float", "int", "bool", "str"}
_QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")


@dataclasses.dataclass(frozen=True)
class Expression:
    """`code` is `text` with the alias `_c<i>_` in place of `columns[i]`."""

    text: str
    code: str
    columns: tuple[str, ...]
    narrow: Mapping[str, int]  # see `Table`, whose `narrow` and `doubts` these are
    doubts: list[str]

    def bind(self, columns: Mapping[str, Column]) -> dict[str, Column]:
        """The columns under their aliases."""
        return {alias(i): columns[name] for i, name in enumerate(self.columns)}

    @property
    def quiet(self) -> "Expression":
        """A copy for trial runs, which adds no warning to the table's."""
        return dataclasses.replace(self, doubts=[])

    @property
    def is_column(self) -> bool:
        """Whether it is one column, and nothing more."""
        return self.code == alias(0)

    @property
    def measured(self) -> tuple[str, ...]:
        """The columns that are used in any way but as a factor."""
        return (
            self.columns_in(re.sub(r"\bC\(\s*_c\d+_", "", self.code)) if self.code else self.columns
        )

    @property
    def tested_for_nulls(self) -> tuple[str, ...]:
        """The columns whose nulls the expression itself deals with."""
        return self.columns_in(" ".join(match[0] for match in _NULL_TEST.finditer(self.code)))

    @property
    def learns(self) -> bool:
        """Whether a row's value seems to depend on the other rows, beyond its origin and unit."""
        return bool(_LEARNING.search(self.code))

    def columns_in(self, code: str) -> tuple[str, ...]:
        """The columns that a piece of `code` mentions."""
        return tuple(
            dict.fromkeys(self.columns[int(i)] for i in _ALIAS.findall(_QUOTED.sub("", code)))
        )

    def readable(self, code: str) -> str:
        """Put the columns' names in place of their aliases."""
        names = {alias(i): name for i, name in enumerate(self.columns)}
        return _ALIAS.sub(lambda match: names.get(match[0], match[0]), code)


def alias(position: int) -> str:
    """The name that a column has in code."""
    return f"_c{position}_"


def parse(text: object, table: Table, role: str) -> Expression:
    """Find the columns in an expression. A text that is a column's name is that column."""
    if not isinstance(text, str) or text in table:
        name = table.find(text, role)
        return Expression(name, alias(0), (name,), table.narrow, table.doubts)
    columns: list[str] = []

    def register(name: str) -> str:
        if table.find(name, role) not in columns:
            columns.append(name)
        return alias(columns.index(name))

    def foreign(name: str, match: re.Match[str]) -> str | None:
        """R's constants and package prefixes, and Stata's marks of a factor and of a number."""
        if match.string.startswith("::", match.end()):
            return name
        mark, _, rest = name.partition(".")
        if rest in table and re.fullmatch(r"c|i(b(n|\d+))?", mark):
            return register(rest) if mark == "c" else f"C({register(rest)})"
        return dialect.CONSTANTS.get(name)

    def swap(match: re.Match[str]) -> str:
        name = match["name"]
        if match["text"] is not None:
            return match[0]
        if name and name not in table and name.partition(".")[0] in table and match["call"] == "":
            name, _, method = name.partition(".")  # such as site.isin(...)
            return f"{register(name)}.{method}"
        if match["call"] is not None:
            is_call = not re.match(r"\s*=", match.string[match.end() :])
            return dialect.FUNCTIONS.get(name, name) if is_call else match[0]
        if name and name not in table and (known := foreign(name, match)):
            return known
        if name is None:
            name = match["q"] if match["quoted"] is None else match["quoted"]
        elif name not in table and _is_builtin(name):
            return name
        elif name not in table:
            _refuse_unquoted(text, name, table, role)
        return register(name)

    bare = _bare_names(text, table)
    try:
        code = _TOKEN.sub(swap, " ".join(text.splitlines())).strip()
    except InputError:
        if not bare:
            raise
        code = ""
    for name in bare:
        advice = f"{role}: write the column {name!r} between backticks: `{name}`."
        if not code or not _reads_as_code(name):
            raise InputError(advice)
        table.doubts.append(f"{advice} Without them, it was read as a formula of other columns.")
    code = dialect.in_our_spelling(code)
    return Expression(text, code, tuple(columns), table.narrow, table.doubts)


def _reads_as_code(name: str) -> bool:
    try:
        ast.parse(name.replace(":", "*"), mode="eval")
    except SyntaxError:
        return False
    return True


def _is_builtin(name: str) -> bool:
    return keyword.iskeyword(name) or name in _CONSTANTS or name.startswith(_NAMESPACES)


def _refuse_unquoted(text: str, word: str, table: Table, role: str) -> None:
    for name in table.names:
        if word in name and name in text and not name.isidentifier():
            raise InputError(f"{role}: write the column {name!r} between backticks: `{name}`.")
    if re.fullmatch(r"[\w .]+", text):
        table.find(text, role)


def _bare_names(text: str, table: Table) -> list[str]:
    """Columns that stand in the text without backticks, although they read as something else."""
    odd, bare = (name for name in table.odd_names if name in text), _QUOTED.sub("``", text)
    return [name for name in odd if re.search(rf"(?<![\w.]){re.escape(name)}(?![\w.])", bare)]


def run(code: str, expression: Expression, columns: Mapping[str, Column]) -> Any:
    """Evaluate a piece of an expression's code."""
    bound = expression.bind(columns)
    if code in bound:
        return bound[code]
    for name in expression.columns_in(code):
        column = widened(columns[name])
        if name in expression.narrow:
            column = as_typed(column, expression.narrow[name])
        bound[alias(expression.columns.index(name))] = column
    program = dialect.with_powers(code)
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("ignore", RuntimeWarning)
            value = evaluation.evaluate(program, bound)
    except Exception as error:
        if isinstance(error, TypeError):  # Often arithmetic on a column that was read as text.
            for name in expression.columns_in(code):
                if is_categorical(columns[name]):
                    numbers(columns[name], "In this expression, column")
        hint = dialect.advice(code)
        if isinstance(error, TypeError) and re.search("[&|~^]", program):
            hint += " Columns are numbers here: write (u == 1) & (v == 1)."
        cause = expression.readable(str(error)).partition("\n")[0].rstrip(".")
        raise InputError(f"Cannot evaluate {expression.readable(code)!r}: {cause}.{hint}") from None
    for name, what in evaluation.unmatched(program, bound):
        expression.doubts.append(
            f"Column {expression.readable(name)!r} is compared with {what}. No row matches it."
        )
    return value


def values(
    expression: Expression, columns: Mapping[str, Column], rows: np.ndarray, role: str
) -> np.ndarray:
    """Evaluate an expression that must give one finite number for each row."""
    return as_values(run(expression.code, expression, columns), expression, rows, role)


def as_values(result: Column, expression: Expression, rows: np.ndarray, role: str) -> np.ndarray:
    """Check that an expression's result is one finite number for each row."""
    result = getattr(result, "__wrapped__", result)
    if np.shape(result) != rows.shape:
        raise InputError(f"{role} {expression.text!r} must give one number for each row.")
    column = plain(pd.Series(getattr(result, "array", result), name=expression.text))
    array = numbers(column.set_axis(rows) if is_categorical(column) else column, role)
    check_finite(array, f"{role} {expression.text!r}", rows)
    return array
