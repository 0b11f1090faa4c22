"""This module turns a file's bytes into text, whatever its compression and encoding."""

import bz2
import codecs
import gzip
import io
import lzma
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path

from lfgibbs_ray.errors import Error, quoted
from lfgibbs_ray.tables.binary import is_workbook

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# These are tried in turn, the most common first.
_CODE_PAGES = (
    "cp1252",
    "cp1250",
    "cp1251",
    "cp1253",
    "cp932",
    "gb18030",
    "cp949",
    "big5",
    "mac_roman",
    "cp850",
)
# A bzip2 file states its level of compression, and then begins its first block.
_BZIP2 = tuple(b"BZh%d1AY&SY" % level for level in range(1, 10))
_DAMAGED = (OSError, EOFError, ValueError, RuntimeError, zlib.error, zipfile.BadZipFile, lzma.LZMAError)
_TABLE_SUFFIXES = {".csv", ".tsv", ".parquet", ".dta", ".sav", ".zsav", ".xlsx", ".xls", ".ods"}


def _only_member(data: bytes, path: Path) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        names = [name for name in archive.namelist() if not name.endswith("/")]
        names = [
            name for name in names if not name.startswith("__MACOSX/") and not Path(name).name.startswith(".")
        ]
        tables = [name for name in names if _TABLE_SUFFIXES & set(Path(name.lower()).suffixes)] or names
        if len(tables) != 1:
            raise Error(
                f"{path} must hold one table, but it holds {quoted(tables)}. Unpack the one you mean."
            )
        return archive.read(tables[0])


def file_bytes(path: Path) -> bytes:
    """Return the file's bytes, decompressed. The content shows the compression, since a name can mislead."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise Error(f"Cannot read {path}: {error.strerror}.") from error
    try:
        if data.startswith(b"PK\x03\x04") and not is_workbook(data):
            data = _only_member(data, path)
        for magic, module in ((b"\x1f\x8b", gzip), (_BZIP2, bz2), (b"\xfd7zXZ\x00", lzma)):
            data = module.decompress(data) if data.startswith(magic) else data
    except _DAMAGED as error:
        raise Error(
            f"{path} cannot be unpacked ({error}). It may be cut short: copy or download it again."
        ) from error
    return data


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    head = data[:2000]
    if head.count(0) > len(head) / 4:  # In UTF-16, each digit and comma has a zero byte.
        return "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    return None


def decodings(data: bytes, path: Path, encoding: str | None) -> Iterator[tuple[str, str | None]]:
    """Yield the text with None. If its encoding must be guessed, yield it with each code page that fits."""
    certain = encoding or _evident_encoding(data)
    if not encoding and b"\0\0\0" in data[:200] and certain != "utf-32":
        raise Error(
            f"{path} is not text, nor a workbook or a Parquet, Stata or SPSS file. Save the table as one of "
            "those. If it is text, name its encoding with --encoding."
        )
    try:
        yield data.decode(certain or "utf-8").lstrip("\ufeff"), None
        return
    except (UnicodeError, LookupError) as error:
        if certain:
            raise Error(
                f"{path} cannot be read as {certain} ({error}). Name its encoding with --encoding."
            ) from error
    for code_page in _CODE_PAGES:
        try:
            yield data.removeprefix(codecs.BOM_UTF8).decode(code_page), code_page
        except UnicodeError:
            continue
