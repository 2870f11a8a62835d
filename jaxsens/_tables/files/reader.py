"""A file as a `Table`."""

import contextlib
import hashlib
import os
import unicodedata
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing
from jaxsens._tables.columns import Column, level_name
from jaxsens._tables.design.scope import Level
from jaxsens._tables.files import encoding, folder, grid, r, sheets, source, typed
from jaxsens._tables.files.cells import CellReader, mask_markers
from jaxsens._tables.files.options import ReadOptions
from jaxsens._tables.files.typed import LazyColumns
from jaxsens._tables.table import Table

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


class FileTable(Table):
    """Columns are converted on request, so a fault in an unused column does no harm.

    Attributes:
        notes: What the user should know about how the file was read.
        checksum: The SHA-256 of the file as given; of a folder, see `folder.read`.
    """

    def __init__(self, path: str, options: ReadOptions) -> None:
        self.notes: list[str] = []
        self.owners = []
        self._options = options
        self._cells: CellReader | None = None
        self._labelled: str | None = None
        if path not in ("-", "") and os.path.isdir(os.path.expanduser(path)):  # noqa: PTH111, PTH112
            if options.sheet is not None:
                raise InputError("--sheet is for spreadsheets and R workspaces, not for a folder.")
            self._where = f"the folder {path}"
            with self._reading(""):
                self._file, self.checksum = folder.read(Path(path).expanduser(), self.notes)
        else:
            name, content = "standard input" if path == "-" else path, source.read_bytes(path)
            self.checksum = hashlib.sha256(content).hexdigest()
            content = source.decompress(content, name)
            self._where = f"{name} as {(kind := source.format_of(content, path))}"
            with self._reading(""):
                self._file = self._read(content, kind)
        self.index = pd.RangeIndex(self._file.rows)
        self._set_names([unicodedata.normalize("NFC", str(n)).strip() for n in self._file.names])

    @contextlib.contextmanager
    def _reading(self, part: str) -> Iterator[None]:
        try:
            yield
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each library has errors of its own for a damaged file.
            raise InputError(
                f"Cannot read {part}{self._where}: {error}. It may be damaged."
            ) from error

    def _read(self, content: bytes, kind: str) -> LazyColumns:
        options, delimiter = self._options, None
        if options.sheet is not None and kind not in ("excel", "rdata"):
            raise InputError(f"--sheet is for spreadsheets and R workspaces, but this is {kind}.")
        if kind in typed.READSTAT:
            return typed.read_statistical(content, kind, options)
        if kind in ("rdata", "rds"):
            return r.read(content, kind, options)
        if kind in ("parquet", "feather"):
            return typed.read_arrow(content, kind)
        numbers: set[str] = set()
        if kind == "text":
            text, note = encoding.decode(content, options)
            self.notes += [note] if note else []
            delimiter = options.delimiter or grid.find_delimiter(text)
            delimiter = _DELIMITERS.get(delimiter, delimiter)
            if len(delimiter) != 1:
                raise InputError(f"--delimiter must be one character or 'tab', not {delimiter!r}.")
            rows = grid.text_rows(text, delimiter, self.notes)
        else:
            rows = sheets.sheet_rows(content, options, numbers)
        frame, notes = grid.to_frame(rows)
        self.notes += notes
        self._cells = CellReader(frame, options, delimiter, self.notes, numbers)
        return LazyColumns(list(frame.columns), len(frame), lambda j: frame.iloc[:, j], {})

    def _load(self, position: int) -> Any:
        with self._reading(f"the column {self.names[position]!r} of "):
            return self._file.column(position)

    def value_labels(self, name: str) -> Mapping[Any, str]:
        return self._file.labels.get(self._file.names[self.names.index(name)], {})

    def levels(self, name: str) -> Column:
        if not self._cells:
            return self.column(name)
        return self._cells.values(super().column(name), codes=True)

    def column(self, name: str) -> Column:
        column = super().column(name)
        if self._cells:
            return self._cells.values(column)
        labels, markers = self.value_labels(name), self._options.na
        codes = tuple(level_name(code) for code, label in labels.items() if label in markers)
        column = mask_markers(column, markers + codes)
        if name == self._labelled:
            return column.map(lambda code: labels.get(code, code), na_action="ignore")
        return column

    def labels(self, name: str) -> Column:
        if not self._cells:
            return self.column(name)
        cells = self._cells.labels(super().column(name))
        # As text, long identifiers keep all their digits.
        return cells.mask(self._cells.is_missing_number(cells))

    def label_treatment(
        self, name: object, treated: str | None, control: str | None = None
    ) -> tuple[Any, Any]:
        """Show a coded treatment by its value labels, and return the two levels as such labels."""
        if self._cells or not isinstance(name, str) or name not in self:
            return treated, control
        codes, by_code = set(self.column(name).dropna()), self._distinct_labels(name)
        if not by_code:
            return treated, control
        self._labelled = name
        if treated is None and control is None:
            return by_code.get("1", 1) if codes == {0, 1} else None, None

        def label(given: str | None) -> Any:
            return given if given in by_code.values() else by_code.get(str(given), given)

        return label(treated), label(control)

    def level_label(self, level: Level) -> str:
        """A level of a column that has been read, by its value label if it has one."""
        return self._distinct_labels(level.column).get(level.name, level.name)

    def _distinct_labels(self, name: str) -> dict[str, str]:
        """A column's value labels by their codes; none if two codes share a label."""
        labels = {level_name(code): text for code, text in self.value_labels(name).items()}
        return labels if len(set(labels.values())) == len(labels) else {}

    def note_numbers(self, name: str, values: np.ndarray, *, outcome: bool) -> None:
        """Note a column that enters as a number although it has value labels or holds dates."""
        if self._file.names[self.names.index(name)] in self._file.dates:
            self.notes.append(
                f"Column {name!r} holds dates or times, which entered as the numbers that the file "
                f"stores for them, such as {values[0]:.10g}."
            )
        if name in self._file.untyped and not outcome and len(np.unique(values)) > 2:
            self.notes.append(
                f"Column {name!r} comes from the names of folders, and entered as a number. Write "
                f"C({name}) for categories."
            )
        labels = self.value_labels(name)
        codes = set(np.unique(values)) if labels else set()
        found = [code for code in labels if code in codes]
        if not found or len(codes) <= 2:
            return
        shown = listing((f"{level_name(code)} = {labels[code]!r}" for code in found), 6)
        categories = "" if outcome else f"Write C({name}) for categories. "
        self.notes.append(
            f"Column {name!r} has value labels ({shown}) but entered as a number. {categories}"
            "For a code that means missing, give --na with the code or its label."
        )
