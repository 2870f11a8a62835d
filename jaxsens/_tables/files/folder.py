"""A folder of Parquet files as one table. Only the columns that are asked for are read."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing, require
from jaxsens._tables import durations
from jaxsens._tables.columns import Column
from jaxsens._tables.files import parts
from jaxsens._tables.files.typed import LazyColumns, arrow_column, open_parquet, pandas_types


def read(folder: Path, notes: list[str]) -> tuple[LazyColumns, str]:
    """Return the table, and a SHA-256 of the files' names, sizes and footers."""
    parquet = require("pyarrow.parquet", "files", "Reading Parquet")
    arrow = require("pyarrow", "files", "Reading Parquet")
    files, logged = parts.find(folder, notes)
    paths, keys, digest, footers = list(files), list(files.values()), hashlib.sha256(), []
    for path in paths:
        try:
            footers.append(parquet.read_metadata(path))
        except Exception as error:
            raise InputError(f"Cannot read {path} as Parquet: {error} It may be damaged.") from None
        digest.update(repr((path.relative_to(folder).as_posix(), path.stat().st_size)).encode())
        digest.update(_footer(path, footers[-1].serialized_size))
    sizes = [footer.num_rows for footer in footers]
    schemas = [footer.schema.to_arrow_schema() for footer in footers]
    stored = list(dict.fromkeys(name for schema in schemas for name in schema.names))
    names = list(dict.fromkeys([*stored, *(name for own in keys for name in own), *logged]))
    types = pandas_types(schemas[0]) | logged

    def column(position: int) -> Any:
        name = names[position]
        held = [schema.names for schema in schemas] if name in stored else keys
        lacking = [p for p, own, n in zip(paths, held, sizes, strict=True) if n and name not in own]
        if lacking and name not in logged:  # A log's column is null in the older files.
            raise InputError(
                f"Column {name!r} is not in {listing(lacking, 3)}. Every file needs it."
            )
        if name not in stored:
            values = _partition_column([own.get(name) for own in keys], types.get(name))
            return values.iloc[np.repeat(np.arange(len(sizes)), sizes)]
        pieces = [
            open_parquet(p).read([name]) if name in own else arrow.table({name: arrow.nulls(n)})
            for p, own, n in zip(paths, held, sizes, strict=True)
            if n
        ]
        return arrow_column(_joined(name, pieces), name, schemas[0])

    untyped = set(names) - set(stored) - set(types)
    return LazyColumns(names, sum(sizes), column, {}, untyped=untyped), digest.hexdigest()


def _footer(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(-size - 8, 2)
        return file.read()


def _partition_column(values: list[str | None], kind: str | None) -> Column:
    """A partition column's values. `kind` is its type in pandas' or Spark's words, if recorded."""
    cells = pd.Series(values, dtype=object)
    if kind in ("unicode", "string", "object"):
        return cells
    if kind in ("date", "datetime", "timestamp", "timestamp_ntz"):
        return _dates(cells)
    known = cells.mask(cells.isin(["nan", "NaN"]))
    truths = known.map({"true": 1.0, "True": 1.0, "false": 0.0, "False": 0.0})
    for read in (truths, pd.to_numeric(known, errors="coerce")):
        # Codes such as 01 and 1, or 250.1 and 250.10, must stay apart.
        if read.count() == known.count() and read.nunique() == known.nunique():
            cells = read
    return cells.astype("category") if kind == "categorical" else cells


def _dates(cells: Column) -> Column:
    """Parse ISO dates. Only those with a time zone go to pandas, whose version 2 ends in 2262."""
    dates = durations.from_text(cells.astype("category"))
    return dates if dates.dtype.kind == "M" else pd.to_datetime(cells, format="ISO8601")


def _joined(name: str, pieces: list[Any]) -> Any:
    arrow = require("pyarrow", "files", "Reading Parquet")
    text = arrow.schema({name: arrow.large_string()})  # Arrow joins no view with other text.
    pieces = [p.cast(text) if p.schema.types[0] == arrow.string_view() else p for p in pieces]
    try:
        return arrow.concat_tables(pieces, promote_options="permissive").column(0)
    except (arrow.ArrowTypeError, arrow.ArrowInvalid):
        kinds = listing(dict.fromkeys(str(part.schema.types[0]) for part in pieces))
        raise InputError(
            f"Column {name!r} has different types in different files: {kinds}. Write them alike."
        ) from None
