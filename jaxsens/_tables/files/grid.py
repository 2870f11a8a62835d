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


def text_rows(text: str, delimiter: str, notes: list[str] | None) -> Iterator[Row]:
    """Split delimited text. Without `notes` it is only a trial, and a fault just ends the rows."""
    lines: list[str] = []  # of the row that is being read

    def remembered() -> Iterator[str]:
        for line in io.StringIO(text, newline=""):
            lines.append(line)
            yield line

    # The module's limit on a cell is meant to catch an unclosed quote, which is checked below.
    csv.field_size_limit(max(csv.field_size_limit(), min(len(text), 2**31 - 1)))
    reader = csv.reader(remembered(), delimiter=delimiter, skipinitialspace=True)
    start = 1
    try:
        for cells in reader:
            if notes is not None and len(lines) > 1:
                _check_quote("".join(lines), cells, start, delimiter, notes)
            lines.clear()
            yield start, cells
            start = reader.line_num + 1
    except csv.Error as error:
        if notes is not None:
            raise InputError(f"Cannot read line {start:,}: {error}. Is a quote unclosed?") from None


def _check_quote(raw: str, cells: list[str], line: int, delimiter: str, notes: list[str]) -> None:
    """A cell may hold line breaks, but not whole rows."""
    inner = (part.split(delimiter) for cell in cells for part in cell.splitlines()[1:])
    wide = [parts for parts in inner if len(parts) >= len(cells) > 1]
    mark = re.escape(delimiter)
    cell = rf'(?: *"(?:[^"]|"")*+" *|[^"{mark}\r\n][^{mark}\r\n]*+|)'
    closed = re.fullmatch(rf"{cell}(?:{mark}{cell})*\r?\n?", raw)
    if not closed and (wide or raw.count('"') % 2):
        raise InputError(
            f"A quote that opens on line {line:,} swallows the rows after it. Close the quote."
        )
    if any(_NUMBER.fullmatch(part) for parts in wide for part in parts):
        notes.append(
            f"A quoted cell that starts on line {line:,} holds lines that look like rows. If they "
            "are rows, remove the quotes around them."
        )


def find_delimiter(text: str) -> str:
    """The delimiter that gives the most rows one width. A space counts only if no other does."""

    def score(delimiter: str) -> tuple[float, int]:
        rows = list(itertools.islice(text_rows(text[: 2**21], delimiter, None), _HEAD))
        widths = collections.Counter(len(cells) for _, cells in rows if len(cells) > 1)
        count, width = max(((n, width) for width, n in widths.items()), default=(0, 0))
        in_header = any(len(cells) > 1 for _, cells in rows[:1])
        return (count if delimiter != " " else count / 3 * in_header), width

    return max(",\t;| ", key=score)


def _has_row_names(names: list[str], body: list[Row]) -> bool:
    """R's write.table starts each row with its name, and gives that column no header."""
    firsts = [cells[0].strip() for _, cells in body]
    return (
        len(body) > 1
        and all(len(cells) == len(names) + 1 for _, cells in body)
        and any(cells[-1].strip() for _, cells in body)
        and len(set(firsts)) == len(firsts)
        and not re.fullmatch(r"(?i)|(.*[\W_])?(id|no|nr|seqn|row|obs)", names[0].strip())
        and all(first.isdigit() or not _NUMBER.fullmatch(first) for first in firsts)
    )


def _find_header(head: list[Row]) -> int:
    """Skip titles: the header is the first row that spans most of the table."""
    fills = [sum(1 for cell in cells if cell.strip()) for _, cells in head]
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
    notes = (
        [f"The header is on line {header_line}; the text above it was skipped."] if place else []
    )
    if _has_row_names(names, head[place + 1 :]):
        names = ["", *names]
        notes.append("The header is one name short, so the first cells were taken as row names.")
    while not names[-1].strip():
        names.pop()

    body = _rows_of_width(itertools.chain(head[place + 1 :], rows), len(names), notes)
    size = _CELLS_AT_ONCE // len(names)
    parts = [pd.DataFrame(columns=range(len(names)), dtype=str)]
    while chunk := list(itertools.islice(body, size)):
        parts.append(pd.DataFrame(chunk, dtype=str))
    return pd.concat(parts, ignore_index=True).set_axis(names, axis=1), notes


def _rows_of_width(rows: Iterable[Row], width: int, notes: list[str]) -> Iterator[list[str]]:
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
