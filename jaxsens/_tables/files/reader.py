"""A file as a `Table`."""

import hashlib
import unicodedata
from collections.abc import Iterable
from typing import Any

import pandas as pd

from jaxsens._errors import InputError
from jaxsens._tables.columns import Column, level_name
from jaxsens._tables.files import binary, encoding, grid, source
from jaxsens._tables.files.cells import CellReader, mask_markers
from jaxsens._tables.files.options import ReadOptions
from jaxsens._tables.table import Table

_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " "}


class FileTable(Table):
    """Columns are converted on request, so a fault in an unused column does no harm.

    Attributes:
        notes: What the user should know about how the file was read.
        checksum: The SHA-256 of the file as given.
    """

    def __init__(self, path: str, options: ReadOptions) -> None:
        name = "standard input" if path == "-" else path
        content = source.read_bytes(path)
        self.checksum = hashlib.sha256(content).hexdigest()
        self.notes: list[str] = []
        self._options = options
        self._cells: CellReader | None = None
        self._value_labels: binary.ValueLabels = {}
        self._labelled: str | None = None
        content = source.decompress(content, name)
        kind = source.format_of(content, path)
        try:
            frame = self._read(content, kind)
        except (InputError, MemoryError):
            raise
        except Exception as error:  # Each library has errors of its own for a damaged file.
            raise InputError(
                f"Cannot read {name} as {kind}: {error}. It may be damaged."
            ) from error
        names = [unicodedata.normalize("NFC", str(label)).strip() for label in frame.columns]
        super().__init__(frame.set_axis(names, axis=1))

    def _read(self, content: bytes, kind: str) -> pd.DataFrame:
        options, delimiter = self._options, None
        if options.sheet is not None and kind not in ("excel", "rdata"):
            raise InputError(f"--sheet is for spreadsheets and R workspaces, but this is {kind}.")
        if kind == "text":
            text, note = encoding.decode(content, options)
            self.notes += [note] if note else []
            delimiter = options.delimiter or grid.find_delimiter(text)
            delimiter = _DELIMITERS.get(delimiter, delimiter)
            if len(delimiter) != 1:
                raise InputError(f"--delimiter must be one character or 'tab', not {delimiter!r}.")
            rows = grid.text_rows(text, delimiter)
        elif kind == "excel":
            rows = binary.sheet_rows(content, options)
        else:
            frame, self._value_labels = binary.read_typed(content, kind, options)
            return frame
        frame, notes = grid.to_frame(rows)
        self.notes += notes
        self._cells = CellReader(frame, options, delimiter, self.notes)
        return frame

    def column(self, name: str) -> Column:
        column = super().column(name)
        if self._cells:
            return self._cells.values(column)
        column = mask_markers(column, self._options.na)
        if name == self._labelled:
            labels = self._value_labels[name]
            return column.map(lambda code: labels.get(code, code), na_action="ignore")
        return column

    def labels(self, name: str) -> Column:
        if not self._cells:
            return self.column(name)
        cells = self._cells.labels(super().column(name))
        # As text, long identifiers keep all their digits.
        return cells.mask(self._cells.is_missing_number(cells))

    def label_treatment(self, name: str | None, treated: str | None) -> Any:
        """Show a coded treatment by its value labels, and return `treated` as such a label."""
        labels = self._value_labels.get(name or "")
        if not labels or name not in self or len(set(labels.values())) < len(labels):
            return treated
        codes = set(self.column(str(name)).dropna())
        self._labelled = name
        by_code = {level_name(code): label for code, label in labels.items()}
        if treated is None:
            return by_code.get("1", 1) if codes == {0, 1} else None
        return treated if treated in labels.values() else by_code.get(treated, treated)

    def note_coded(self, numeric_terms: Iterable[str]) -> None:
        """Note each column that enters a model as a number although its values are labelled."""
        for name in numeric_terms:
            if name in self._value_labels:
                labels, codes = self._value_labels[name], set(self.column(name).dropna())
                found = [code for code in labels if code in codes]
                if found and len(codes) > 2:
                    self.notes.append(
                        f"Column {name!r} has value labels ({level_name(found[0])} = "
                        f"{labels[found[0]]!r}) but entered the model as a number. Write C({name}) "
                        "for categories, or give --na for a code that means missing."
                    )
