"""The two text formats named .tns: FROSTT's, and Tensor Toolbox's, which has a header."""

import io
import itertools
import math
import re
import statistics
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._data.notation import to_number
from trmanifold._io.entries import Entries, declared_shape, from_subscripts, from_tensor
from trmanifold._io.formats.csv import write_lines
from trmanifold._io.plan import Plan, Tensors
from trmanifold._io.tables.layout import Layout
from trmanifold._io.text import read_text


def read(
    path: Path,
    base: int | None,
    shape: tuple[int, ...] | None,
    encoding: str | None,
    missing: Sequence[str],
) -> Entries:
    """Read either format. Indices count from 1 unless a 0 occurs or `base` says otherwise."""
    from trmanifold._io.tables.delimited import TextTable  # Arrow is slow to import

    text = _bare(read_text(path, encoding))
    top = [fields for _, fields in itertools.islice(_lines(text), 100)]
    if not top:
        raise ValueError("the file holds only comments. Export it again.")
    kind, above, count = " ".join(top[0]).lower(), 0, None
    if kind in ("ktensor", "ttensor", "matrix"):
        raise ValueError(f"it holds a Tensor Toolbox {kind}. Export a tensor or an sptensor.")
    width = max(statistics.mode(map(len, top)), 3)
    if kind in ("tensor", "sptensor"):
        declared, count, above = _read_header(text, kind)
        if shape not in (None, declared):
            raise ValueError(
                option("shape") + f" is {shape}, but the header says {declared}. Leave it out."
            )
        shape, width = declared, 1 if kind == "tensor" else len(declared) + 1
    table = TextTable(text, Layout(" ", [""] * width, above))
    *subscripts, values = table.numbers(range(width), ".", missing)
    if count not in (None, len(values)):
        raise ValueError(
            f"the header promises {count:,} entries, but {len(values):,} lines follow. "
            "Correct the header, or export the file again."
        )
    if not subscripts:
        return from_tensor(values.reshape(declared, order="F"))
    base = int(np.all(subscripts)) if base is None else base
    return from_subscripts(np.stack(subscripts, 1), values, table.locate, base, shape)


def write(draft: Path, tensors: Tensors, plan: Plan) -> None:
    """Write a line per entry, with indices from 1."""
    tensor = np.column_stack([tensors["value"]])  # a series is a column
    exists = ~np.isnan(tensor)
    with draft.open("wb") as file:
        write_lines(file, np.argwhere(exists) + 1, [None] * tensor.ndim, [tensor[exists]], " ")


def _bare(text: bytes) -> bytes:
    """Blank the comments, and leave single spaces between the fields."""
    if not text.isascii():
        text = re.sub(r"[^\S\n]", " ", text.decode()).encode()
    text = re.sub(rb"#.*", b"", text).replace(b"\t", b" ")
    while b"  " in text:
        text = text.replace(b"  ", b" ")
    text = (b"\n" + text).replace(b" \n", b"\n").replace(b"\n ", b"\n")
    text = re.sub(rb"\n%.*", b"\n", text)
    if (comma := text.find(b",")) >= 0:
        line = text.count(b"\n", 0, comma)
        raise ValueError(
            f"line {line} has a comma. Use decimal points and spaces between fields, and start "
            "comments with #."
        )
    return text[1:]


def _lines(text: bytes) -> Iterator[tuple[int, list[str]]]:
    """Yield the number and the fields of each line that has any."""
    for number, line in enumerate(io.BytesIO(text), 1):
        if fields := line.decode().split():
            yield number, fields


def _read_header(text: bytes, kind: str) -> tuple[tuple[int, ...], int, int]:
    """Return the shape, the number of entries, and the header's last line."""
    lines = itertools.islice(_lines(text), 1, None)

    def take(what: str, count: int) -> tuple[HostArray, int]:
        line, fields = next(lines, (0, []))
        if not line:
            raise ValueError(f"the file ends before {what}. Export it again.")
        numbers = [to_number(field) or 0.0 for field in fields]
        if len(numbers) != count or not all(n >= 1 and n.is_integer() for n in numbers):
            wanted = "a whole number" if count == 1 else f"{count} whole numbers"
            raise ValueError(f"line {line}: {what} must be {wanted} above 0. Correct it.")
        return np.array(numbers), line

    (order,), _ = take("the number of modes", 1)
    sizes, line = take("the sizes of the modes", int(order))
    shape = declared_shape(sizes, f"line {line}")
    if kind == "tensor":
        return shape, math.prod(shape), line
    (count,), line = take("the number of entries", 1)
    return shape, int(count), line
