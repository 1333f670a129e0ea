"""Tables in delimited text."""

import codecs
import math
import re
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._io.entries import Entries
from trmanifold._io.plan import Plan
from trmanifold._io.tables.formulas import guarded
from trmanifold._io.tables.rows import Rows
from trmanifold._io.tables.table import Request, read_table
from trmanifold._io.text import read_text

_ROWS_AT_ONCE = 2**16
_NEEDS_QUOTES = re.compile(r'[\s",;|]')


def read(path: Path, encoding: str | None, **options: Any) -> Entries:
    """Read a table in CSV, TSV or a like form."""
    from trmanifold._io.tables.delimited import TextTable  # Arrow is slow to import

    text, request = read_text(path, encoding), Request(**options)
    table = TextTable(text, layout := request.layout(text))
    return read_table(table, request, [*layout.above, *table.comments], layout.below)


def size(path: Path, plan: Plan, tensors: int) -> int:
    """Estimate the bytes of a line for each entry."""
    count, axes = math.prod(plan.shape), plan.axes
    widths = [len(str(n)) + 1.0 for n in plan.shape]
    if axes and path.suffix.lower() == ".csv":
        widths = [len("".join(mode).encode()) / len(mode) + 1 for mode in axes.labels.values()]
        count //= plan.shape[-1] if axes.is_wide else 1
    numbers = 2.5 * math.prod(plan.shape) * plan.dtype.itemsize
    return int(count * sum(widths) + numbers * tensors)


def save(draft: Path, rows: Rows) -> None:
    """Write commas, decimal points and UTF-8."""
    lines = [*map(_remark, rows.above), ",".join(map(_cell, rows.names)), *map(_remark, rows.below)]
    top = "\n".join(lines) + "\n"
    labels = [texts and [*map(_cell, texts)] for texts in rows.texts]
    with draft.open("wb") as file:
        if not top.isascii() or not all("".join(texts or ()).isascii() for texts in labels):
            file.write(codecs.BOM_UTF8)  # without it, Excel assumes a code page
        file.write(top.encode())
        write_lines(file, rows.indices[:, rows.modes], labels, rows.values, ",")


def write_lines(
    file: IO[bytes],
    indices: HostArray,
    labels: Sequence[Sequence[str] | None],
    values: Sequence[HostArray],
    separator: str,
) -> None:
    """Write a line per row of `indices`. NaN becomes an empty field."""
    spellings: list[Callable[[int], str]] = [t.__getitem__ if t else str for t in labels]
    for part in (slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(indices), _ROWS_AT_ONCE)):
        modes = map(map, spellings, indices[part].T.tolist())
        rows = zip(*modes, *(_numbers(column[part]) for column in values), strict=True)
        file.write(("\n".join(map(separator.join, rows)) + "\n").encode())


def _cell(label: str) -> str:
    text = guarded(label)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _remark(cells: Sequence[str]) -> str:
    """Write a comment as it was, and any other row as cells. Neither may hold a formula."""
    if len(cells) == 1 and cells[0].startswith("#"):
        return "".join(guarded(p) if p.strip()[1:] else p for p in re.split(r'([,;\t"])', cells[0]))
    return ",".join(_cell(c) if re.search(r'[",;\t]|^[=+@-].', c) else c for c in cells)


def _numbers(values: HostArray) -> Iterator[str]:
    # Both give the shortest text that reads back as the same number; Python's is quicker.
    texts = map(str, values.tolist() if values.dtype == np.float64 else values)
    return (text.replace("nan", "") for text in texts) if np.isnan(values).any() else texts
