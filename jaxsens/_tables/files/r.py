"""R's data frames. Only the columns in use are converted, so nothing else gets in the way."""

import functools
import re
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxsens._errors import InputError, require
from jaxsens._tables.files.options import ReadOptions, choose
from jaxsens._tables.files.typed import LazyColumns

_TIMES = {"Date", "POSIXct"}
# Fitted models and functions hold types that rdata's parser lacks: raw bytes, references to
# packages, the base namespace and the unbound value. Each is stored like a type that it has.
_SAME_LAYOUT = {24: 9, 247: 249, 248: 249, 250: 241, 252: 251}


def read(content: bytes, kind: str, options: ReadOptions) -> LazyColumns:
    """Read an .rds file, or the data frame of a workspace."""
    rdata = require("rdata", "files", "Reading R data")
    with warnings.catch_warnings(action="ignore"):
        root = _parse(rdata, content, kind)
    reader = _NodeReader(rdata, options.encoding or "utf-8")
    objects = dict(reader.pairs(root)) if kind == "rdata" else {"": root}
    frames = [name for name, value in objects.items() if "data.frame" in reader.classes(value)]
    frame = objects[choose(frames, options.sheet, "data frame")]
    attributes = reader.attributes(frame)
    names = [str(name) for name in reader.vector(attributes["names"])]
    index = reader.vector(attributes["row.names"])
    # R stores the row names 1 to n as the pair NA, -n.
    rows = abs(int(index[1])) if len(index) == 2 and pd.isna(index[0]) else len(index)
    labels: dict[str, dict[Any, str]] = {}

    def column(position: int) -> Any:
        name, vector = names[position], frame.value[position]
        values, labels[name] = reader.column(name, vector, rows)
        return values

    dates = {name for name, v in zip(names, frame.value, strict=True) if reader.classes(v) & _TIMES}
    return LazyColumns(names, rows, functools.cache(column), labels, dates)


def _parse(rdata: Any, content: bytes, kind: str) -> Any:
    try:
        return rdata.parser.parse_data(content, extension=f".{kind[:3]}").object
    except (ValueError, NotImplementedError, KeyError):
        header = re.match(rb"(RDX\d\n)?X\n", content)
        if not header:
            raise

    def parse_object(self: Any, *args: Any, info_int: int | None = None) -> Any:
        if not info_int:  # Otherwise the type has been read already.
            start, word = self.file.tell(), self.file.read(4)
            self.file.seek(start)
            self.file.write(word[:3] + bytes(_SAME_LAYOUT.get(code, code) for code in word[3:]))
            self.file.seek(start)
        return strict.parse_R_object(self, *args, info_int=info_int)

    strict = require("rdata.parser._xdr", "files", "Reading R data").ParserXDR
    known = rdata.parser.DEFAULT_ALTREP_MAP
    lenient = type("Lenient", (strict,), {"parse_R_object": parse_object})
    parser = lenient(content[header.end() :], expand_altrep=True, altrep_constructor_dict=known)
    return parser.parse_all().object


class _NodeReader:
    """Converts the nodes of R's parsed objects to Python values."""

    def __init__(self, rdata: Any, encoding: str) -> None:
        self.rdata, self.encoding = rdata, encoding

    def pairs(self, node: Any) -> Iterator[tuple[str, Any]]:
        """The names and values of a pairlist."""
        while node is not None and node.info.type.name == "LIST":
            symbol = node.tag.referenced_object or node.tag
            yield self.text(symbol.value) or "", node.value[0].referenced_object or node.value[0]
            node = node.value[1]

    def attributes(self, node: Any) -> dict[str, Any]:
        return dict(self.pairs(node.attributes))

    def classes(self, node: Any) -> set[str]:
        found = self.attributes(node).get("class")
        return set() if found is None else set(self.vector(found))

    def text(self, node: Any) -> str | None:
        with warnings.catch_warnings(action="ignore"):
            value = self.rdata.conversion.convert(node, default_encoding=self.encoding)
        if isinstance(value, bytes):
            return value.decode("cp1252", errors="replace")
        return None if value is None else str(value)

    def vector(self, node: Any) -> np.ndarray:
        """Text as objects, and anything else as float64, with nulls for NA."""
        if node.info.type.name == "STR":
            return np.array([self.text(item) for item in node.value], object)
        return np.ma.filled(np.ma.asarray(node.value).astype(np.float64), np.nan)

    def column(self, name: str, node: Any, rows: int) -> tuple[Any, dict[Any, str]]:
        """A column's values and value labels. What the file declares missing is null."""
        attributes, classes = self.attributes(node), self.classes(node)
        if "POSIXlt" in classes:
            raise InputError(f"Column {name!r} holds dates or times. Turn it into a number.")
        if node.info.type.name not in ("LGL", "INT", "REAL", "STR") or len(node.value) != rows:
            raise InputError(f"Column {name!r} is a matrix or a list. Give one value for each row.")
        if "integer64" in classes:  # The bits of each double are an integer, and the least is NA.
            whole = np.ascontiguousarray(np.ma.getdata(node.value), np.float64).view(np.int64)
            return pd.arrays.IntegerArray(whole.copy(), whole == np.iinfo(np.int64).min), {}
        values = self.vector(node)
        if "factor" in classes:
            # addNA() makes a level of NA, and that is how it is meant.
            levels = [
                "<NA>" if level is None else level for level in self.vector(attributes["levels"])
            ]
            return pd.Categorical.from_codes(np.nan_to_num(values).astype(int) - 1, levels), {}
        declared = np.zeros(rows, bool)
        if "na_values" in attributes:
            declared |= np.isin(values, self.vector(attributes["na_values"]))
        if "na_range" in attributes:
            low, high = self.vector(attributes["na_range"])
            declared |= (values >= low) & (values <= high)
        values[declared] = np.nan
        codes = attributes.get("labels") or attributes.get("value.labels")
        words = None if codes is None else self.attributes(codes).get("names")
        if words is None:
            return values, {}
        return values, dict(zip(self.vector(codes), self.vector(words), strict=True))
