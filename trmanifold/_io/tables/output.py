"""Rows of indices or labels, and values, as text."""

import codecs
import re
from collections.abc import Iterator, Sequence
from typing import IO

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._io.tables.formulas import guarded

_ROWS_AT_ONCE = 2**16
_NEEDS_QUOTES = re.compile(r'[\s",;|]')


def write_text(
    file: IO[bytes],
    indices: HostArray,
    values: Sequence[HostArray],
    *,
    header: Sequence[str] = (),
    labels: Sequence[Sequence[str]] | None = None,
    separator: str = ",",
) -> None:
    """Write a line per row of `indices`. NaN becomes an empty field."""
    top, *cells = [list(map(_cell, texts)) for texts in (header, *(labels or ()))]
    if not all("".join(texts).isascii() for texts in (top, *cells)):
        file.write(codecs.BOM_UTF8)  # without it, Excel assumes a code page
    file.write(f"{separator.join(top)}\n".encode() if top else b"")
    for part in (slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(indices), _ROWS_AT_ONCE)):
        spellings = [texts.__getitem__ for texts in cells] or [str] * indices.shape[1]  # type: ignore[list-item]
        modes = map(map, spellings, indices[part].T.tolist())
        rows = zip(*modes, *(_numbers(column[part]) for column in values), strict=True)
        file.write(("\n".join(map(separator.join, rows)) + "\n").encode())


def _cell(label: str) -> str:
    text = guarded(label)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _numbers(values: HostArray) -> Iterator[str]:
    # Both give the shortest text that reads back as the same number; Python's is quicker.
    texts = map(str, values.tolist() if values.dtype == np.float64 else values)
    return (text.replace("nan", "") for text in texts) if np.isnan(values).any() else texts
