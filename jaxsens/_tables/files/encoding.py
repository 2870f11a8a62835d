"""Which character encoding a text file has."""

import codecs
import re

from jaxsens._errors import InputError, require
from jaxsens._tables.files.options import ReadOptions

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 1255, 1256, 932, 936, 949, 950)
]
_NOT_A_TABLE = (
    "The file is not text, nor Parquet, Feather, Excel, Stata, SPSS, SAS or R data. If it is "
    "text, give --encoding."
)


def decode(content: bytes, options: ReadOptions) -> tuple[str, str | None]:
    """Return the text, and a note if the encoding had to be guessed."""
    encoding = options.encoding or _unicode_encoding(content)
    try:
        text, note = content.decode(encoding or "utf-8"), None
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try utf-8, cp1252 or utf-16.") from None
    except UnicodeError as error:
        if encoding:
            raise InputError(f"The file is not {encoding}: {error}. Give --encoding.") from None
        encoding = _code_page(content, options.mentioned)
        text = content.decode(encoding)
        note = f"The file is not UTF-8 and was read as {encoding}. If not, give --encoding."
    if "\0" in text:
        raise InputError(_NOT_A_TABLE)
    return text.removeprefix("\ufeff").rstrip("\x1a"), note


def _unicode_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    # UTF-16 without a mark: digits and separators leave every other byte zero.
    even, odd = content[:2000:2], content[1:2000:2]
    if odd.count(0) > len(odd) / 2 > even.count(0):
        return "utf-16-le"
    if even.count(0) > len(even) / 2 > odd.count(0):
        return "utf-16-be"
    return None


def _code_page(content: bytes, mentioned: str) -> str:
    """The first code page that spells the user's own words, or else the detector's choice."""
    if b"\0" in content:
        raise InputError(_NOT_A_TABLE)
    lines = content[: 2**22].splitlines()
    sample = b"\n".join([line for line in lines if not line.isascii()][:500])
    words = [word for word in re.findall(r"\w+", mentioned) if not word.isascii()]
    usable = [page for page in [*_CODE_PAGES, "mac_roman", "cp850"] if _decodes(content, page)]
    for page in usable if words else ():
        if all(word in sample.decode(page, "replace") for word in words):
            return page
    detector = require("charset_normalizer", "files", "Guessing an encoding without --encoding")
    matches = detector.from_bytes(sample, cp_isolation=_CODE_PAGES)
    plausible = {codecs.lookup(name).name for m in matches for name in m.could_be_from_charset}
    ranked = [page for page in usable if codecs.lookup(page).name in plausible]
    return (ranked or usable)[0]


def _decodes(content: bytes, encoding: str) -> bool:
    try:
        content.decode(encoding)
    except UnicodeError:
        return False
    return True
