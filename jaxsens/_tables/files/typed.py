"""Formats with types of their own, each read by its field's library."""

import functools
import io
import re
import tempfile
import warnings
from collections.abc import Callable, Collection, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxsens._errors import InputError, require
from jaxsens._tables.files.options import ReadOptions

MAX_CELLS = 1_000_000_000
READSTAT = {
    "stata": "read_dta",
    "spss": "read_sav",
    "portable": "read_por",
    "sas": "read_sas7bdat",
    "xport": "read_xport",
}
# The display formats of dates and times in Stata, and in SPSS and SAS.
_TIME_FORMAT = re.compile(
    r"%-?(t[cCdwmqh]|d).*|([AEJS]?DATE(TIME|AMPM)?|D?TIME|[QWM][OK]?YR|YMDHMS|MTIME|TOD|HHMM"
    r"|(YYMMDD|MMDDYY|DDMMYY)[A-Z]?|MONYY|WORDDATE|WEEKDAT[EX]|(IS|[BE])8601[A-Z]+)[\d.]*"
)


class LazyColumns(NamedTuple):
    """A file's table. A column is converted on request, so a fault in another does no harm."""

    names: list[str]
    rows: int
    column: Callable[[int], Any]  # by position
    labels: Mapping[str, Mapping[Any, str]]  # of the values; known once the column has been read
    dates: Collection[str] = ()  # the columns whose numbers stand for dates or times
    untyped: Collection[str] = ()  # partition columns whose type is not recorded


def open_parquet(source: object) -> Any:
    """Open a file, with Spark's timestamps in microseconds: in nanoseconds, 9999 wraps to 1816."""
    parquet = require("pyarrow.parquet", "files", "Reading Parquet")
    return parquet.ParquetFile(source, coerce_int96_timestamp_unit="us")


def read_arrow(content: bytes, kind: str) -> LazyColumns:
    """Read Parquet or Feather."""
    if kind == "parquet":
        file = open_parquet(io.BytesIO(content))
        schema, rows = file.schema_arrow, file.metadata.num_rows
        _check_cells(rows, file.metadata.num_columns)

        def load(position: int) -> Any:
            return file.read([schema.names[position]]).column(schema.names[position])
    else:
        with warnings.catch_warnings(action="ignore"):  # Version 1 is deprecated.
            feather = require("pyarrow.feather", "files", "Reading Feather")
            table = feather.read_table(io.BytesIO(content))
        schema, rows, load = table.schema, table.num_rows, table.column
    names = schema.names
    return LazyColumns(names, rows, lambda j: arrow_column(load(j), names[j], schema), {})


def pandas_types(schema: Any) -> dict[str, str]:
    """The type that each column had in pandas, if pandas wrote the file."""
    described = (schema.pandas_metadata or {}).get("columns", [])
    return {entry["field_name"]: entry["pandas_type"] for entry in described}


def arrow_column(values: Any, name: str, schema: Any) -> Any:
    """Convert a column to pandas. A categorical of numbers is stored as plain numbers."""
    column = values.to_pandas(integer_object_nulls=True)
    return column.astype("category") if pandas_types(schema).get(name) == "categorical" else column


def read_statistical(content: bytes, kind: str, options: ReadOptions) -> LazyColumns:
    """Read Stata, SPSS or SAS. What the file declares missing is null."""
    library = require("pyreadstat", "files", "Reading Stata, SPSS or SAS")
    settings: dict[str, Any] = {"disable_datetime_conversion": True}
    if kind != "portable":
        settings["encoding"] = options.encoding

    def read(**more: Any) -> Any:
        with tempfile.TemporaryDirectory() as folder:
            Path(folder, "table").write_bytes(content)
            return getattr(library, READSTAT[kind])(str(Path(folder, "table")), **settings, **more)

    meta = read(metadataonly=True)[1]
    names = list(meta.column_names)
    _check_cells(meta.number_rows or 0, meta.number_columns)

    @functools.cache
    def alone(name: str) -> Any:
        return read(usecols=[name])[0][name]

    try:
        load = read()[0].__getitem__
    except (library.ReadstatError, UnicodeError):  # Often text that is not in the stated encoding.
        load = alone
    numeric = [name for name in names if meta.readstat_variable_types[name] != "string"]

    def column(position: int) -> Any:
        name = names[position]
        values = load(name)
        if name not in numeric:
            return values.mask(values.eq(""))  # These programs have no null text.
        return (
            values.astype(np.float32) if meta.readstat_variable_types[name] == "float" else values
        )

    formats = meta.original_variable_types
    dates = {name for name in numeric if _TIME_FORMAT.fullmatch(formats.get(name) or "")}
    return LazyColumns(
        names, len(load((numeric or names)[0])), column, meta.variable_value_labels, dates
    )


def _check_cells(rows: int, columns: int) -> None:
    if rows * columns > MAX_CELLS:
        raise InputError(
            f"The file has {rows:,} rows of {columns:,} columns. The limit is {MAX_CELLS:,} cells. "
            "Keep only the columns you need."
        )
