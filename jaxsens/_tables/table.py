"""One view of pandas, Polars and Arrow tables and of dicts of arrays."""

import collections
import functools
import re
from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, suggestion
from jaxsens._peers import ALONE, Peers

T = TypeVar("T")

MAX_ROWS = 100_000_000
_NUMBER = re.compile(r"[\d.]+[eE][+-]?\d+")


class Table:
    """Columns by name, rows by position. A column is converted only when it is asked for.

    Attributes:
        doubts: The warnings that reading it has given rise to.
        narrow: The decimal digits of each column that was asked for and is less than float64.
        peers: The processes that hold its other parts.
        shared_rows: The positions of rows that are stored once, but belong to every imputation.
        owners: See `Columns`. None if the caller's edits would reach the columns that were read.
        memory: What the analyses of several outcomes would each read again.
    """

    peers = ALONE
    owners: list[object] | None = None
    shared_rows: np.ndarray | None = None
    memory: dict[Hashable, tuple[Any, list[str]]] | None = None

    def __init__(self, data: Any, peers: Peers = ALONE) -> None:
        library = type(data).__module__.partition(".")[0]
        if library == "polars" and hasattr(data, "collect"):
            data = data.collect()
        self._data, self._library, self.peers = data, library, peers
        copies = isinstance(data, pd.DataFrame) and int(pd.__version__.partition(".")[0]) >= 3
        self.owners = [] if copies or library in ("polars", "pyarrow") else None
        labels: list[Hashable]
        if isinstance(data, pd.DataFrame):
            labels, self.index = list(data.columns), data.index.copy()
        elif isinstance(data, Mapping):
            labels, self.index = list(data), pd.RangeIndex(_common_length(data))
        elif library in ("polars", "pyarrow") and hasattr(data, "schema"):
            labels = list(data.columns if library == "polars" else data.schema.names)
            self.index = pd.RangeIndex(len(data))
        else:
            raise InputError(
                "data must be a pandas, Polars or Arrow table, or a dict of arrays, not "
                f"{type(data).__name__}. Read a file first, or use `jaxsens analyze FILE`."
            )
        self._labels = labels
        self._set_names([str(label) for label in labels])

    def _set_names(self, names: list[str]) -> None:
        self.names, self._counts = names, collections.Counter(names)
        self.doubts: list[str] = []
        self.narrow: dict[str, int] = {}
        if not len(self.index):
            raise InputError("The table has no rows.")
        if len(self.index) > MAX_ROWS:
            raise InputError(f"The table has {len(self.index):,} rows. The limit is {MAX_ROWS:,}.")

    def remembered(self, key: Hashable, compute: Callable[[], T]) -> T:
        """What `compute` gives, and its doubts. With a `memory`, it runs once for each key."""
        if self.memory is None:
            return compute()
        if key not in self.memory:
            before = len(self.doubts)
            self.memory[key] = compute(), self.doubts[before:]
        else:
            self.doubts.extend(self.memory[key][1])
        return cast(T, self.memory[key][0])

    def __contains__(self, name: object) -> bool:
        return name in self._counts

    @functools.cached_property
    def odd_names(self) -> list[str]:
        """The column names that a formula would take for neither a name, a number nor a sign."""
        odd = (name for name in self._counts if not re.fullmatch(r"[^\W\d][\w.]*", name))
        return [name for name in odd if re.search(r"[^\W\d]", name) and not _NUMBER.fullmatch(name)]

    def find(self, name: object, role: str) -> str:
        """Check that exactly one column has this name."""
        if not isinstance(name, Hashable):
            raise InputError(f"{role} must be a column name, not {type(name).__name__}.")
        text = str(name)
        if text not in self:
            raise InputError(
                f"{role}: the table has no column {text!r}. {suggestion(text, self.names)}"
            )
        if self._counts[text] > 1:
            raise InputError(
                f"{role}: the table has {self._counts[text]} columns named {text!r}. "
                "Rename or drop all but one."
            )
        return text

    def column(self, name: str) -> "pd.Series[Any]":
        """A column in the dtype it came in, indexed by position."""
        values = self._load(self.names.index(name))
        if self.owners is not None and isinstance(getattr(self, "_data", None), pd.DataFrame):
            self.owners.append(values)
        if isinstance(values, np.ndarray) and not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder())
        if hasattr(values, "devices"):  # a JAX array
            values = np.asarray(values)
        if isinstance(values, pd.Series):
            values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
        column = pd.Series(values, name=name, copy=False)
        if column.dtype.kind == "f" and getattr(column.dtype, "itemsize", 8) < 8:
            self.narrow[name] = np.finfo(f"f{column.dtype.itemsize}").precision
        return column

    def _load(self, position: int) -> Any:
        if isinstance(self._data, pd.DataFrame | Mapping):
            return self._data[self._labels[position]]
        if self._library == "pyarrow":
            return self._data.column(position).to_pandas(integer_object_nulls=True)
        return _from_polars(self._data[self.names[position]])

    def note_numbers(self, name: str, values: np.ndarray, *, outcome: bool) -> None:
        """Hear that these values of a column enter the analysis as numbers."""

    def value_labels(self, name: str) -> Mapping[Any, str]:
        """What a file says that the codes of a column mean, once it has been read."""
        return {}

    def levels(self, name: str) -> "pd.Series[Any]":
        """A column that is used only as a factor."""
        return self.column(name)

    def labels(self, name: str) -> "pd.Series[Any]":
        """A column whose values only tell groups apart."""
        column = self.column(name)
        return column if column.dtype.kind != "O" else column.mask(column.isin(["", " "]))


def _from_polars(series: Any) -> Any:
    kind = series.dtype
    if getattr(kind, "time_zone", None):  # NumPy would lose the zone.
        return pd.Series(series.to_numpy()).dt.tz_localize("UTC")
    timed = type(kind).__name__ in ("Date", "Datetime", "Duration")
    if timed or kind.is_float() or (kind.is_integer() and not series.null_count()):
        return series.to_numpy()
    if hasattr(kind, "categories") and type(kind).__name__ == "Enum":
        return pd.Categorical(series.to_list(), categories=kind.categories.to_list())
    values = pd.Series(series.to_list(), dtype=object)
    return values.astype("category") if type(kind).__name__ == "Categorical" else values


def _common_length(columns: Mapping[Any, Any]) -> int:
    lengths = {}
    for name, values in columns.items():
        try:
            shape = np.shape(values)
        except ValueError:
            raise InputError(f"Column {name!r} is ragged. Give one value for each row.") from None
        if len(shape) != 1:
            raise InputError(f"Column {name!r} has shape {shape}. Give one value for each row.")
        lengths[name] = shape[0]
    if len(set(lengths.values())) > 1:
        short, long = min(lengths, key=lengths.__getitem__), max(lengths, key=lengths.__getitem__)
        raise InputError(
            f"The columns differ in length: {short!r} has {lengths[short]:,} values and {long!r} "
            f"has {lengths[long]:,}."
        )
    return next(iter(lengths.values()), 0)
