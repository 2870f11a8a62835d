"""A file's bytes, decompressed, and the format that they show."""

import bz2
import gzip
import io
import lzma
import re
import sys
import zipfile
import zlib
from pathlib import Path
from typing import IO, Any

from jaxsens._errors import InputError, listing, require

MAX_BYTES = 2**31
_PIECE = 2**24

_SIGNATURES = {
    "parquet": rb"PAR1",
    "feather": rb"ARROW1|FEA1",
    "excel": rb"PK\x03\x04|\xd0\xcf\x11\xe0",
    "stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01\x00",
    "spss": rb"\$FL[23]@",
    "portable": rb"(?s).{40}ASCII SPSS PORT FILE",
    "sas": rb"\x00{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}",
    "rdata": rb"RD[XA][23]\r?\n",
    "rds": rb"X\n\x00\x00\x00|A\r?\n[23]\r?\n",
}
_BINARY_SUFFIXES = {".parquet", ".xlsx", ".dta", ".sav", ".sas7bdat", ".xpt", ".rds", ".rda"}


def format_of(content: bytes, path: str) -> str:
    """Tell the format from the first bytes, since names mislead and standard input has none."""
    for name, signature in _SIGNATURES.items():
        if re.match(signature, content):
            return name
    suffix = Path(path).suffix.lower()
    if suffix in _BINARY_SUFFIXES and b"\0" in content[:4096]:
        raise InputError(f"{path} is not a readable {suffix} file. It may be damaged.")
    return "text"


def read_bytes(path: str) -> bytes:
    """Read a file, or standard input for "-"."""
    try:
        if path == "-":
            return _limited(sys.stdin.buffer, "Standard input")
        file = Path(path).expanduser()
        _check_size(file.stat().st_size, path)
        with file.open("rb") as stream:
            return _limited(stream, path)
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror or error}.") from None


def decompress(content: bytes, name: str) -> bytes:
    """Undo gzip, bzip2, xz, Zstandard or a zip of one file."""
    try:
        if (stream := _decompressor(content, name)) is None:
            return content
        # Measure first, so that an oversized file is refused without filling the memory.
        size = 0
        while piece := stream.read(_PIECE):
            size += len(piece)
            _check_size(size, name)
        return bytes(_decompressor(content, name).read())
    except (OSError, EOFError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise InputError(
            f"Cannot decompress {name}: {e}. It may be damaged or cut short."
        ) from None


def _decompressor(content: bytes, name: str) -> Any:
    raw = io.BytesIO(content)
    if content.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=raw)
    if re.match(rb"BZh\d1AY", content):
        return bz2.BZ2File(raw)
    if content.startswith(b"\xfd7zXZ"):
        return lzma.LZMAFile(raw)
    if content.startswith(b"\x28\xb5\x2f\xfd"):
        return require("pyarrow", "files", "Reading Zstandard").CompressedInputStream(raw, "zstd")
    if not content.startswith(b"PK\x03\x04"):
        return None
    archive = zipfile.ZipFile(raw)
    _check_size(sum(member.file_size for member in archive.infolist()), name)
    members = [m for m in archive.namelist() if not m.endswith("/") and "__MACOSX" not in m]
    if {"[Content_Types].xml", "mimetype"} & set(members):  # a workbook
        return None
    if len(members) != 1:
        raise InputError(f"{name} holds {len(members)} files ({listing(members)}). Unzip one.")
    return archive.open(members[0])


def _limited(stream: IO[bytes], name: str) -> bytes:
    content = io.BytesIO()
    while piece := stream.read(_PIECE):
        _check_size(content.tell() + len(piece), name)
        content.write(piece)
    return content.getvalue()


def _check_size(size: int, name: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{name} is larger than the limit of {MAX_BYTES / 2**30:g} GiB, uncompressed. Keep "
            "only the columns you need, save it as Parquet, or call jaxsens.analyze from Python."
        )
