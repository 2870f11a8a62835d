"""From rows of text cells, of a CSV file or a sheet, to a table with a header."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterable, Iterator

import pandas as pd

from jaxsens._errors import InputError

Row = tuple[int, list[str]]  # a line number and its cells

MAX_FILE_COLUMNS = 100_000
_HEAD = 100
_CELLS_AT_ONCE = 1_000_000
_NUMBER = re.compile(r"\s*[+-]?[\d.,]+(?:[eE][+-]?\d+)?\s*")


def text_rows(text: str, delimiter: str, *, strict: bool = True) -> Iterator[Row]:
    """Split delimited text. Unless `strict`, a fault just ends the rows."""
    stream = io.StringIO(text, newline="")
    # Spaces after a closing quote are ordinary, so only an unclosed quote is an error.
    reader = csv.reader(stream, delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if strict and reader.line_num > start:
                _check_quote(cells, start, delimiter)
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(f"Cannot read line {start:,}: {error}. Is a quote unclosed?") from None


def _check_quote(cells: list[str], line: int, delimiter: str) -> None:
    """A cell may hold line breaks, but not whole rows."""
    for cell in cells:
        if any(part.count(delimiter) >= len(cells) - 1 > 0 for part in cell.splitlines()[1:]):
            raise InputError(
                f"A quote that opens on line {line:,} swallows the rows after it. Close the quote."
            )


def find_delimiter(text: str) -> str:
    """The delimiter that gives the most rows one width."""

    def score(delimiter: str) -> tuple[int, int]:
        rows = itertools.islice(text_rows(text[: 2**21], delimiter, strict=False), _HEAD)
        widths = collections.Counter(len(cells) for _, cells in rows if len(cells) > 1)
        return max(((count, width) for width, count in widths.items()), default=(0, 0))

    return max(",\t;|", key=score)


def _filled(cells: list[str]) -> int:
    return sum(1 for cell in cells if cell.strip())


def _find_header(head: list[Row]) -> int:
    """Skip titles: the header is the first row that spans most of the table."""
    fills = [_filled(cells) for _, cells in head]
    usual = sorted(fills)[len(fills) // 2]
    place = next(i for i, fill in enumerate(fills) if 2 * fill > usual)
    for later in range(place + 1, len(head)):
        if any(_NUMBER.fullmatch(cell) for cell in head[later][1]):
            break
        if fills[later] > fills[place] + 1 or len(head[later][1]) > len(head[place][1]):
            place = later
    return place


def to_frame(rows: Iterable[Row]) -> tuple[pd.DataFrame, list[str]]:
    """Return the cells under the header, as text, and notes on what was skipped."""
    rows = (row for row in rows if "".join(row[1]).strip())
    head = list(itertools.islice(rows, _HEAD))
    if not head:
        raise InputError("The file is empty.")
    place = _find_header(head)
    header_line, names = head[place]
    if len(names) > MAX_FILE_COLUMNS:
        raise InputError(f"The file has {len(names):,} columns. The limit is {MAX_FILE_COLUMNS:,}.")
    if all(_NUMBER.fullmatch(name) for name in names if name.strip()):
        raise InputError(f"Line {header_line} holds only numbers. Add a header of column names.")
    while not names[-1].strip():
        names.pop()
    notes = (
        [f"The header is on line {header_line}; the text above it was skipped."] if place else []
    )

    body = _even(itertools.chain(head[place + 1 :], rows), len(names), notes)
    size = _CELLS_AT_ONCE // len(names)
    parts = [pd.DataFrame(columns=range(len(names)), dtype=str)]
    while chunk := list(itertools.islice(body, size)):
        parts.append(pd.DataFrame(chunk, dtype=str))
    return pd.concat(parts, ignore_index=True).set_axis(names, axis=1), notes


def _even(rows: Iterable[Row], width: int, notes: list[str]) -> Iterator[list[str]]:
    """Yield rows as wide as the header. Lines of one phrase at the very end are a footnote."""
    held: list[Row] = []
    for row in rows:
        cells = row[1]
        if width > 2 and " " in cells[0].strip() and not "".join(cells[1:]).strip():
            held.append(row)
            continue
        for line, cells in (*held, row):
            if len(cells) < width or "".join(cells[width:]).strip():
                raise InputError(
                    f"Line {line:,} has {len(cells):,} cells, but the header has {width:,}. Look "
                    "for a missing cell or name, or an unquoted delimiter; or give --delimiter."
                )
            yield cells[:width]
        held.clear()
    if held:
        notes.append(f"The text from line {held[0][0]:,} on was skipped: {held[0][1][0][:60]!r}.")
