"""Spreadsheets, as rows of text: a sheet may hold numbers as text, titles and gaps."""

import contextlib
import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from xml.etree import ElementTree

from jaxsens._errors import require
from jaxsens._tables.columns import level_name
from jaxsens._tables.files.grid import Row
from jaxsens._tables.files.options import ReadOptions, choose


def sheet_rows(content: bytes, options: ReadOptions, numbers: set[str]) -> Iterator[Row]:
    """The cells of the chosen sheet. The texts of fractional numeric cells go into `numbers`."""
    calamine = require("python_calamine", "files", "Reading a spreadsheet")
    book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
    names = book.sheet_names
    if options.sheet is None and len(names) > 1:
        names = [name for name in names if book.get_sheet_by_name(name).height]
    name = choose(names, options.sheet, "sheet")
    errors = _error_cells(content, name)

    def text(cell: object) -> str:
        if isinstance(cell, float) and not cell.is_integer():
            numbers.add(str(cell))
        return level_name(cell)

    rows = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    for line, cells in enumerate(rows, 1):
        yield line, [errors.get((line, i)) or text(cell) for i, cell in enumerate(cells, 1)]


def _error_cells(content: bytes, sheet: str) -> dict[tuple[int, int], str]:
    """Cells such as #NUM! in an .xlsx file, by row and column. Calamine gives them as empty."""
    found = {}
    with contextlib.suppress(zipfile.BadZipFile, KeyError):  # another kind of workbook
        archive = zipfile.ZipFile(io.BytesIO(content))
        data = archive.read(_sheet_path(archive, sheet))
        if re.search(rb"""\bt=["']e["']""", data):
            for _, cell in ElementTree.iterparse(io.BytesIO(data)):
                place = re.fullmatch(r"([A-Z]+)(\d+)", cell.get("r", ""))
                if place and cell.get("t") == "e":
                    digits = (ord(letter) - 64 for letter in reversed(place[1]))
                    column = sum(digit * 26**power for power, digit in enumerate(digits))
                    found[int(place[2]), column] = cell.findtext("{*}v") or "#VALUE!"
                if cell.tag.endswith("}row"):
                    cell.clear()
    return found


def _sheet_path(archive: zipfile.ZipFile, sheet: str) -> str:
    book = ElementTree.fromstring(archive.read("xl/workbook.xml"))
    links = ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    sheets = {entry.get("name"): entry for entry in book.iterfind(".//{*}sheet")}
    ids = {key.rpartition("}")[2]: value for key, value in sheets[sheet].items()}
    target = {link.get("Id"): link.get("Target", "") for link in links}[ids["id"]]
    return posixpath.normpath(posixpath.join("/xl", target))[1:]
