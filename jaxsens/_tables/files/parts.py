"""Which files of a folder make up its table."""

import os
import re
import urllib.parse
from collections.abc import Iterator
from pathlib import Path

from jaxsens._errors import InputError, listing
from jaxsens._tables.files import delta

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_SUFFIXES = ".parquet", ".parq", ".pq"
_OTHER_LOGS = {
    "Apache Hudi": ".hoodie",
    "Apache Iceberg": "metadata/*.metadata.json",
    "Spark streaming": "_spark_metadata",
    "Databricks": "_committed_*",
}
Partitions = dict[Path, dict[str, str | None]]  # each file's values of the partition columns


def find(folder: Path, notes: list[str]) -> tuple[Partitions, dict[str, str]]:
    """Return the table's files, and the types of its columns if a Delta log gives them.

    The files go by name, with part-2 before part-10. Whatever is left out gets a note.
    """

    def order(path: Path) -> list[int | str]:
        pieces = re.split(r"([0-9]+)", path.relative_to(folder).as_posix())
        return [int(piece) if i % 2 else piece for i, piece in enumerate(pieces)]

    logs = [root for root in _tables_above(folder) if (root / delta.LOG).is_dir()]
    found, hidden, others = list[Path](), list[Path](), list[Path]()
    for path in sorted(_walk(folder, {}, logs, notes), key=order):
        # Writers hide their own files by _ or a dot.
        if not any(part[0] in "._" and "=" not in part for part in path.relative_to(folder).parts):
            (found if _is_parquet(path) else others).append(path)
        elif path.suffix.lower() in _SUFFIXES and not path.name.startswith("._"):
            hidden.append(path.relative_to(folder))
    keys, types = {path: _keys(path.relative_to(folder)) for path in found}, dict[str, str]()
    for root in logs:
        snapshot = delta.read(root)
        keys, types = _current(keys, folder, root, snapshot, notes), types | snapshot.types
    if not keys:
        raise InputError(f"Cannot read {folder}: it is a folder with no Parquet files.")
    if others:
        notes.append(f"Not Parquet, and so left out: {listing((path.name for path in others), 5)}.")
    if hidden:
        notes.append(f"Hidden by a leading _ or dot, and so left out: {listing(hidden, 5)}.")
    notes.extend(
        f"{folder} has a log of {kind}, which was not read. Its files may hold rows that were "
        "deleted or replaced. If so, write the table out as plain Parquet."
        for kind, pattern in _OTHER_LOGS.items()
        if any(any(root.glob(pattern)) for root in (folder, *_tables_above(folder)))
    )
    return {path: keys[path] for path in sorted(keys, key=order)}, types


def _tables_above(folder: Path) -> Iterator[Path]:
    """The folder may be one partition of a table, or Iceberg's folder of data."""
    folder = Path(os.path.abspath(folder))  # noqa: PTH100 - links must stay as they are
    while "=" in folder.name or folder.name == "data":
        yield (folder := folder.parent)


def _walk(
    folder: Path, seen: dict[Path, Path], logs: list[Path], notes: list[str]
) -> Iterator[Path]:
    """Follow links, but enter each folder once. Delta tables are added to `logs`."""
    if (first := seen.setdefault(folder.resolve(), folder)) != folder:
        notes.append(f"{folder} is the same folder as {first}, and was read once.")
        return
    for path in sorted(folder.iterdir(), key=lambda path: (path.is_symlink(), path)):
        if path.name == delta.LOG:
            logs.append(folder)
        elif path.is_dir():
            if path.name != "_change_data":
                yield from _walk(path, seen, logs, notes)
        elif path.is_file():
            yield path
        elif not path.exists() and path.name[0] != ".":
            raise InputError(f"Cannot read {path}: it is a link to nothing. Mend or remove it.")


def _is_parquet(path: Path) -> bool:
    with path.open("rb") as file:
        return file.read(4) == b"PAR1" or path.suffix.lower() in _SUFFIXES


def _keys(path: Path) -> dict[str, str | None]:
    """Folders named like year=2020 hold a column."""
    pairs = (map(urllib.parse.unquote, p.split("=", 1)) for p in path.parts[:-1] if "=" in p)
    return {name: None if value == _NULL_KEY else value for name, value in pairs}


def _current(
    keys: Partitions, folder: Path, root: Path, snapshot: delta.Snapshot, notes: list[str]
) -> Partitions:
    """Put a Delta table's current files in the place of all that lie in it."""
    here, top = (Path(os.path.abspath(path)) for path in (folder, root))  # noqa: PTH100
    places = {top / path.relative_to(root): values for path, values in snapshot.files.items()}
    live = {folder / p.relative_to(here): v for p, v in places.items() if p.is_relative_to(here)}
    if lost := [path for path in live if not path.is_file()]:
        raise InputError(f"The log of the Delta table {root} lists {listing(lost, 3)}: not found.")
    stale = {p for p in keys if (here / p.relative_to(folder)).is_relative_to(top)} - set(live)
    if stale:
        notes.append(
            f"{root} is a Delta table, read at version {snapshot.version}. {len(stale):,} files "
            "that are not in that version were left out."
        )
    current = {path: values for path, values in keys.items() if path not in stale}
    return current | {path: keys.get(path, {}) | values for path, values in live.items()}
