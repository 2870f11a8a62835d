"""A folder of Parquet files as one table. Only the columns that are asked for are read."""

import hashlib
import re
import urllib.parse
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, listing, require
from jaxsens._tables.files.typed import Typed, arrow_column

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def read(folder: Path, notes: list[str]) -> tuple[Typed, str]:
    """Return the table, and a SHA-256 of the files' names, sizes and footers."""
    parquet = require("pyarrow.parquet", "files", "Reading Parquet")
    paths, digest, footers = _parts(folder, notes), hashlib.sha256(), []
    for path in paths:
        try:
            footers.append(parquet.read_metadata(path))
        except Exception as error:
            raise InputError(f"Cannot read {path} as Parquet: {error} It may be damaged.") from None
        digest.update(repr((path.relative_to(folder).as_posix(), path.stat().st_size)).encode())
        digest.update(_footer(path, footers[-1].serialized_size))
    sizes = [footer.num_rows for footer in footers]
    schemas = [footer.schema.to_arrow_schema() for footer in footers]
    keys = [_keys(path.relative_to(folder)) for path in paths]
    stored = list(dict.fromkeys(name for schema in schemas for name in schema.names))
    names = list(dict.fromkeys([*stored, *(name for found in keys for name in found)]))

    def column(position: int) -> Any:
        name = names[position]
        held = [schema.names for schema in schemas] if name in stored else keys
        if lacking := [
            p for p, own, n in zip(paths, held, sizes, strict=True) if n and name not in own
        ]:
            raise InputError(
                f"Column {name!r} is not in {listing(lacking, 3)}. Every file needs it."
            )
        if name not in stored:
            return _key_column([found.get(name) for found in keys], sizes)
        parts = [
            parquet.ParquetFile(p).read([name]) for p, n in zip(paths, sizes, strict=True) if n
        ]
        return arrow_column(_joined(name, parts), name, schemas[0])

    return Typed(names, sum(sizes), column, {}), digest.hexdigest()


def _parts(folder: Path, notes: list[str]) -> list[Path]:
    """By name, with part-2 before part-10. Writers hide their own files by _ or a dot."""

    def order(path: Path) -> list[Any]:
        pieces = re.split(r"([0-9]+)", path.relative_to(folder).as_posix())
        return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]

    def hidden(path: Path) -> bool:
        return any(part[0] in "._" and "=" not in part for part in path.relative_to(folder).parts)

    found, others = list[Path](), list[Path]()
    for path in sorted((p for p in folder.rglob("*") if p.is_file() and not hidden(p)), key=order):
        with path.open("rb") as file:
            parquet = file.read(4) == b"PAR1" or path.suffix.lower() in (".parquet", ".parq", ".pq")
        (found if parquet else others).append(path)
    if not found:
        raise InputError(f"Cannot read {folder}: it is a folder with no Parquet files.")
    if others:
        notes.append(f"Not Parquet, and so left out: {listing((path.name for path in others), 5)}.")
    return found


def _footer(path: Path, size: int) -> bytes:
    with path.open("rb") as file:
        file.seek(-size - 8, 2)
        return file.read()


def _keys(path: Path) -> dict[str, str]:
    """Folders named like year=2020 hold a column."""
    pairs = (part.split("=", 1) for part in path.parts[:-1] if "=" in part)
    return {urllib.parse.unquote(name): urllib.parse.unquote(value) for name, value in pairs}


def _key_column(values: list[str | None], sizes: list[int]) -> Any:
    column = pd.Series([None if value == _NULL_KEY else value for value in values], dtype=object)
    numbers = pd.to_numeric(column, errors="coerce")
    column = numbers if numbers.notna().equals(column.notna()) else column
    return column.iloc[np.repeat(np.arange(len(sizes)), sizes)]


def _joined(name: str, parts: list[Any]) -> Any:
    arrow = require("pyarrow", "files", "Reading Parquet")
    try:
        return arrow.concat_tables(parts, promote_options="permissive").column(0)
    except (arrow.ArrowTypeError, arrow.ArrowInvalid):
        kinds = listing(dict.fromkeys(str(part.schema.types[0]) for part in parts))
        raise InputError(
            f"Column {name!r} has different types in different files: {kinds}. Write them alike."
        ) from None
