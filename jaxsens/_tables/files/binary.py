"""Formats with types of their own, each read by its field's library."""

import io
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from jaxsens._errors import InputError, listing, require, suggestion
from jaxsens._tables.files.grid import Row
from jaxsens._tables.files.options import ReadOptions

MAX_CELLS = 1_000_000_000
ValueLabels = Mapping[str, Mapping[Any, str]]

_READSTAT = {"stata": "read_dta", "spss": "read_sav", "sas": "read_sas7bdat", "xport": "read_xport"}


def read_typed(content: bytes, kind: str, options: ReadOptions) -> tuple[pd.DataFrame, ValueLabels]:
    """Return the table, and the value labels of its coded columns."""
    if kind in _READSTAT:
        return _read_statistical(content, kind, options)
    if kind in ("rdata", "rds"):
        return _read_r(content, kind, options), {}
    if kind == "feather":
        table = require("pyarrow.ipc", "files", "Reading Feather").open_file(content).read_all()
    else:
        file = require("pyarrow.parquet", "files", "Reading Parquet").ParquetFile(
            io.BytesIO(content)
        )
        _check_cells(file.metadata.num_rows, file.metadata.num_columns)
        table = file.read()
    return table.to_pandas(ignore_metadata=True, integer_object_nulls=True), {}


def _check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"The file has {rows:,} rows of {columns:,} columns. The limit is {MAX_CELLS:,} cells. "
            "Keep only the columns you need."
        )


def _read_statistical(
    content: bytes, kind: str, options: ReadOptions
) -> tuple[pd.DataFrame, ValueLabels]:
    read = getattr(require("pyreadstat", "files", "Reading Stata, SPSS or SAS"), _READSTAT[kind])
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "table")
        path.write_bytes(content)
        _, meta = read(str(path), metadataonly=True, encoding=options.encoding)
        _check_cells(meta.number_rows or 0, meta.number_columns)
        frame, meta = read(str(path), encoding=options.encoding)
    # These programs have no null text: they write an empty string.
    return frame.mask(frame.eq("")), meta.variable_value_labels


def _read_r(content: bytes, kind: str, options: ReadOptions) -> pd.DataFrame:
    rdata = require("rdata", "files", "Reading R data")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # It warns of each R class that it reads as its base class.
        parsed = rdata.parser.parse_data(content, extension=".rds" if kind == "rds" else ".rda")
        found = rdata.conversion.convert(parsed, default_encoding=options.encoding or "utf-8")
    objects = found if kind == "rdata" else {"": found}
    tables = {
        str(name): value for name, value in objects.items() if isinstance(value, pd.DataFrame)
    }
    return tables[_choose(list(tables), options.sheet, "data frame")]


def sheet_rows(content: bytes, options: ReadOptions) -> Iterator[Row]:
    """A sheet's cells as text, since a sheet may hold numbers as text, titles and gaps."""
    calamine = require("python_calamine", "files", "Reading a spreadsheet")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = book.sheet_names
    if options.sheet is None and len(names) > 1:
        names = [name for name in names if book.get_sheet_by_name(name).height]
    sheet = book.get_sheet_by_name(_choose(names, options.sheet, "sheet"))
    for line, cells in enumerate(sheet.to_python(skip_empty_area=False), 1):
        yield line, [_cell_text(cell) for cell in cells]


def _cell_text(cell: object) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _choose(names: list[str], wanted: str | None, noun: str) -> str:
    if not names:
        raise InputError(f"The file holds no {noun}.")
    if wanted is None and len(names) > 1:
        raise InputError(
            f"The file holds {len(names)} {noun}s: {listing(map(repr, names))}. Give --sheet."
        )
    if wanted is not None and wanted not in names:
        raise InputError(f"The file has no {noun} {wanted!r}. {suggestion(wanted, names)}")
    return names[0] if wanted is None else wanted
