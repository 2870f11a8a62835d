"""Text cells to numbers, missing values and levels."""

import dataclasses
import functools

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column
from jaxsens._tables.files.options import ReadOptions

# These mean missing among numbers. Among words they could be a level, so there they are kept.
_MISSING = ("na", "n/a", "#n/a", "<na>", "nan", "null", "none", ".")
_SAMPLE_ROWS = 2000


def _number(mark: str) -> str:
    return rf"[+-]?(?:(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:e[+-]?[0-9]+)?|inf|infinity)"


def _thousands(mark: str) -> str:
    return rf"[+-]?[1-9][0-9]{{0,2}}[{mark}][0-9]{{3}}"


def mask_markers(column: Column, markers: tuple[str, ...]) -> Column:
    """Make the user's markers null. -99 also matches -99.0."""
    if not markers:
        return column
    cells = column.astype(str)
    codes = pd.to_numeric(pd.Series(markers).str.replace(",", "."), errors="coerce").dropna()
    values = pd.to_numeric(cells.str.replace(",", "."), errors="coerce")
    marked = cells.isin(markers) | values.isin(codes)
    if column.dtype == np.float32:  # It holds 999.9 as 999.900024.
        marked |= column.isin(codes.astype(np.float32))
    return column.mask(marked)


def _merged(present: Column, numbers: Column) -> str | None:
    """Name two cells that read as one number, such as 250.1 and 250.10; but not 2 and 2.0."""
    spellings = present.drop_duplicates()
    spellings = spellings[~spellings.str.replace(r"[.,]0*$", "", regex=True).duplicated()]
    values = numbers[spellings.index]
    twice = values[values.duplicated()]
    if not len(twice):
        return None
    first, second = spellings[values == twice.iloc[0]].iloc[:2]
    return f"In column {present.name!r}, {first!r} and {second!r}"


@dataclasses.dataclass(frozen=True)
class CellReader:
    """Converts the text columns of one file, on request. Doubts go into `notes`."""

    frame: pd.DataFrame
    options: ReadOptions
    delimiter: str | None
    notes: list[str]
    numbers: set[str]  # the texts of a sheet's numeric cells, whose point is beyond doubt

    def labels(self, column: Column) -> Column:
        """Trim the cells, and make the empty ones null."""
        cells = column.str.strip()
        return mask_markers(cells.mask(cells == ""), self.options.na)

    def is_missing_number(self, cells: Column) -> Column:
        """Which labels are markers such as NA among numbers. Among words they are noted."""
        marked = cells.str.lower().isin(_MISSING)
        if cells.mask(marked).dropna().str.fullmatch(_number(".,")).all():
            return marked
        self._note_kept_markers(cells)
        return marked & False

    def values(self, column: Column, *, codes: bool = False) -> Column:
        """Numbers or booleans if all the cells are, and otherwise text.

        `codes` stay as they are written if, as numbers, two of them would become one.
        """
        cells = self.labels(column)
        folded = cells.str.lower().str.replace("\u2212", "-")
        if self.numbers and (self.options.decimal == "," or folded.str.contains(",").any()):
            folded = folded.mask(folded.isin(self.numbers), folded.str.replace(".", ","))
        marked = folded.isin(_MISSING)
        folded = folded.mask(marked)
        present = folded.dropna()
        if len(present) and present.isin(["true", "false"]).all():
            return folded.map({"true": 1.0, "false": 0.0}).astype(float)
        for mark in self.options.decimal or ".,":
            if present.str.fullmatch(_number(mark)).all():
                self._check_mark(present, mark)
                numbers = folded.str.replace(",", ".").astype(float)
                merged = _merged(present, numbers)
                if merged and codes:
                    self.notes.append(f"{merged} were kept as different levels.")
                    return cells.mask(marked).astype("category")
                if merged:
                    self.notes.append(
                        f"{merged} were read as the same number. If they are different codes, "
                        f"write C({present.name})."
                    )
                return numbers
        mark = self.options.decimal or ("," if self._marks_in_file == {","} else ".")
        numeric = present.str.fullmatch(_number(mark))
        if 2 * numeric.sum() > len(present):
            # Left as text for the table's own check, which will quote the stray cell.
            cells = cells.mask(marked)
            cells[numeric.index[numeric]] = present[numeric].str.replace(",", ".")
            return cells
        self._note_kept_markers(cells)
        return cells

    def _note_kept_markers(self, cells: Column) -> None:
        """Say so if a text column has cells such as NA."""
        counts = cells[cells.str.lower().isin(_MISSING)].value_counts()
        if len(counts):
            found = listing(f"{cell!r} in {count:,} rows" for cell, count in counts.items())
            self.notes.append(
                f"The text column {cells.name!r} has {found}, kept as a level. If that means "
                f"missing, add --na {counts.index[0]}."
            )

    def _check_mark(self, present: Column, mark: str) -> None:
        """Refuse 1,234 or 1.234 where it could be a decimal or have a thousands separator."""
        marked = present[present.str.contains(mark, regex=False)]
        if self.options.decimal or marked.str.replace(",", ".").isin(self.numbers).any():
            return
        if marked.empty or not marked.str.fullmatch(_thousands(mark)).all():
            return
        shown = self._marks_in_file == {mark} and mark != self.delimiter
        usual = mark == "." and self.delimiter != ";" and "," not in self._marks_in_file
        # 723 beside 1.232 speaks for thousands, whatever the rest of the file does.
        if (shown or usual) and not present.str.fullmatch(r"[+-]?[0-9]{3}").any():
            return
        raise InputError(
            f"Column {present.name!r} has {marked.iloc[0]!r} in data row {marked.index[0] + 1:,}, "
            f"where {mark!r} could mark decimals or thousands. Give --decimal '{mark}' if it marks "
            "decimals; otherwise save the file without thousands separators."
        )

    @functools.cached_property
    def _marks_in_file(self) -> set[str]:
        """The marks that some cell shows beyond doubt to be decimal."""
        cells = pd.Series(np.ravel(self.frame.iloc[:_SAMPLE_ROWS, :200]), dtype=str).str.strip()
        return {
            mark
            for mark in ".,"
            if (
                cells.str.fullmatch(rf"[+-]?[0-9]+[{mark}][0-9]+")
                & ~cells.str.fullmatch(_thousands(mark))
            ).any()
        }
