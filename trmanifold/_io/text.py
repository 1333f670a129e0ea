"""From the bytes of a text file to its text, in UTF-8, which Arrow parses without a copy."""

import codecs
import gzip
import io
import re
from pathlib import Path

from trmanifold._base.checks import option, warn
from trmanifold._io.errors import check_memory, parsing

_MARKS = {  # UTF-32 comes first, because its mark starts with that of UTF-16
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a damaged workbook, or an archive",
    b"\xd0\xcf\x11\xe0": "an old or encrypted workbook",
    b"%PDF-": "a PDF document",
    b"ARROW1": "a Feather file",
    b"GRIB\0": "a GRIB file",
    **dict.fromkeys([b"GIF87a", b"GIF89a"], "a GIF image"),
    **dict.fromkeys([b"BZh91AY", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd"], "packed, but not by gzip"),
}
_BYTES_PER_CHARACTER, _BYTES_PER_FIELD = 5, 50  # of memory at its peak, while a text is parsed


def read_text(path: Path, encoding: str | None = None) -> bytes:
    """Return the text of a file that may be gzipped, with every line end as a line feed."""
    data = _read_bytes(path)
    for kind in (kind for mark, kind in _NOT_TEXT.items() if data.startswith(mark)):
        raise ValueError(f"this is {kind}, not text. Export it as CSV, .xlsx, NetCDF or PNG.")
    marked = next((name for marks, name in _MARKS.items() if data.startswith(marks)), None)
    encoding = marked or encoding or _guess_encoding(data, path)
    if encoding != "utf-8" or not data.isascii():
        data = _decoded(data, encoding).replace("\ufeff", "").encode()  # joined files have several
    text = _with_line_feeds(data)
    if b"\0" in text:
        line = text.count(b"\n", 0, text.index(b"\0")) + 1
        raise ValueError(
            f"line {line} holds a NUL character: the file is damaged, binary or in another "
            "encoding. Save it as UTF-8 text, or pass " + option("encoding", ...) + "."
        )
    if not text or text.isspace():
        raise ValueError("the file is empty. Export it again.")
    part = text[len(text) // 2 : len(text) // 2 + 2**14]
    fields = len(re.findall(rb"[,;|\t\n]| +", part)) * len(text) / len(part)
    check_memory(_BYTES_PER_CHARACTER * len(text) + _BYTES_PER_FIELD * fields)
    return text


def _decoded(data: bytes, encoding: str) -> str:
    try:
        return data.decode(encoding)
    except LookupError:
        raise ValueError(
            option("encoding") + f" {encoding!r} is unknown. Try one like 'cp1252'."
        ) from None
    except UnicodeDecodeError as error:
        before = data[: error.start].decode(encoding, "replace").encode()
        line = _with_line_feeds(before).count(b"\n") + 1
        other = "Save it as UTF-8, or pass its encoding, such as " + option("encoding", "cp1251")
        fix = "It seems to be damaged, or binary. Unpack or export it" if b"\0" in data else other
        raise ValueError(
            f"line {line} is not {encoding} text (byte {data[error.start]:#x}). " + fix + "."
        ) from None


def _read_bytes(path: Path) -> bytes:
    check_memory(_BYTES_PER_CHARACTER * path.stat().st_size)
    if not (stored := path.read_bytes()).startswith(b"\x1f\x8b"):
        return stored
    data = bytearray()
    with parsing("gzip"), gzip.open(io.BytesIO(stored)) as unpacked:
        while piece := unpacked.read(2**24):
            data += piece
            check_memory(_BYTES_PER_CHARACTER * len(data))
    return bytes(data)


def _guess_encoding(data: bytes, path: Path) -> str:
    if data[:4].count(0) == 2 and data[0:4:2].count(0) != 1:
        return "utf-16-le" if data[0] else "utf-16-be"
    # Western text has accents here and there. Other scripts have runs of high bytes, and damaged
    # UTF-8 has some valid sequences: for those the user must choose.
    western = (
        not data.isascii()
        and data.decode("utf-8", "ignore").isascii()
        and not re.search(rb"[\x80-\xff]{3}|[\0\x81\x8d\x8f\x90\x9d]", data)
    )
    if not western:
        return "utf-8"
    warn(
        f"{path} is not UTF-8, so it is read as Windows-1252. Pass "
        + option("encoding", "cp1252")
        + " to confirm that, or another encoding if accented labels look wrong.",
        UnicodeWarning,
    )
    return "cp1252"


def _with_line_feeds(text: bytes) -> bytes:
    return text.replace(b"\r\n", b"\n").replace(b"\r", b"\n") if b"\r" in text else text
