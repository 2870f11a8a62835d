"""A table for a paper, as LaTeX, Markdown or HTML. All of its text is escaped."""

import html
import re
import textwrap
import unicodedata
from typing import NamedTuple

import pandas as pd

from jaxsens._errors import check_choice, printable

_LATEX = {
    **{sign: f"\\{sign}" for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # A row that starts with either would be read as an argument of the line break before it.
    "[": "{[}",
    "*": "{*}",
    "²": r"\textsuperscript{2}",
    "³": r"\textsuperscript{3}",
    **{
        sign: f"${name}$"
        for sign, name in zip("≤≥≠−×", (r"\le", r"\ge", r"\ne", "-", r"\times"), strict=True)
    },
}
_GREEK = re.compile(r"GREEK (SMALL|CAPITAL) LETTER (\w+)")
_OWN_CAPITALS = "Gamma Delta Theta Lambda Xi Pi Sigma Upsilon Phi Psi Omega"
_NAME_WIDTH = 24


class Table(NamedTuple):
    """Its cells are texts, and its first column names the rows."""

    cells: pd.DataFrame
    caption: str
    note: str

    @classmethod
    def of(cls, rows: list[list[str]], caption: str, note: str) -> "Table":
        """From a header and rows."""
        return cls(pd.DataFrame(rows[1:], columns=rows[0], dtype=object), caption, note)

    @property
    def rows(self) -> list[list[str]]:
        return [list(self.cells), *self.cells.to_numpy().tolist()]

    def render(self, format: str) -> str:
        """In one of the three formats."""
        formats = {"latex": _as_latex, "markdown": _as_markdown, "html": _as_html}
        check_choice("format", format, formats)
        return printable(formats[format](self)) + "\n"


def _latex(text: str) -> str:
    def escaped(sign: str) -> str:
        if greek := _GREEK.fullmatch(unicodedata.name(sign, "")):
            name = greek[2].lower().replace("lamda", "lambda")
            name = name.title() if greek[1] == "CAPITAL" else name
            known = name in _OWN_CAPITALS.split() or (name.islower() and name != "omicron")
            return f"$\\{name}$" if known else name[0]
        if (name := unicodedata.name(sign, "")).startswith("SUBSCRIPT") and sign.isdigit():
            return rf"\textsubscript{{{unicodedata.digit(sign)}}}"
        return _LATEX.get(sign, sign)

    return "".join(map(escaped, re.sub(r"(?<![\w-])-(?=\d)", "−", " ".join(text.split()))))


def _latex_name(name: str) -> str:
    lines = textwrap.wrap(name, _NAME_WIDTH, break_long_words=False, break_on_hyphens=False)
    text = r"\\ \quad ".join(map(_latex, lines))
    return rf"\begin{{tabular}}[t]{{@{{}}l@{{}}}}{text}\end{{tabular}}" if len(lines) > 1 else text


def _as_latex(table: Table) -> str:
    """It needs no package. Long headers and row names are wrapped, so that it fits a page."""
    header, *rows = ([_latex_name(name), *map(_latex, cells)] for name, *cells in table.rows)
    stacks = (re.sub(r"(?<=,) | (?=estimates$|interval$)", r"\\\\", cell) for cell in header)
    header = [rf"\shortstack[r]{{{cell}}}" for cell in stacks]
    first, *lines = (" & ".join(row) + r" \\" for row in (header, *rows))
    columns = "l" + "r" * (len(header) - 1)
    return "\n".join(
        [
            r"\begin{table}",
            r"\centering\footnotesize\setlength{\tabcolsep}{4pt}",
            rf"\caption{{{_latex(table.caption)}}}\smallskip",
            rf"\begin{{tabular}}{{{columns}}}",
            *(
                r"\hline\noalign{\smallskip}",
                first,
                r"\hline\noalign{\smallskip}",
                *lines,
                r"\hline",
            ),
            r"\end{tabular}",
            rf"\par\smallskip\raggedright {_latex(table.note)}",
            r"\end{table}",
        ]
    )


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_|\[\]<>&#$~]", r"\\\g<0>", " ".join(text.split()))


def _as_markdown(table: Table) -> str:
    cells = pd.DataFrame(table.rows).map(_markdown)
    widths = cells.map(len).max().clip(lower=3).tolist()
    padded = [
        [row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells.to_numpy()
    ]
    padded.insert(1, [":" + "-" * (widths[0] - 1), *("-" * (w - 1) + ":" for w in widths[1:])])
    lines = "\n".join(f"| {' | '.join(row)} |" for row in padded)
    return f"{_markdown(table.caption)}\n\n{lines}\n\n{_markdown(table.note)}"


def _as_html(table: Table) -> str:
    """Word reads attributes and inline styles, and entities in whatever encoding it guesses."""
    with pd.option_context("display.max_colwidth", None):
        body = table.cells.to_html(index=False, border=1, justify="right", escape=True)
    start = (
        '<table border="1" cellpadding="4" style="border-collapse: collapse; text-align: right">'
    )
    body = start + f"\n  <caption>{html.escape(table.caption)}</caption>" + body.partition(">")[2]
    body = re.sub(r"(<tr[^>]*>\s*<t[dh])>", r'\1 style="text-align: left">', body)
    text = f"{body}\n<p>{html.escape(table.note)}</p>"
    return printable(text).encode("ascii", "xmlcharrefreplace").decode()
