"""The two text formats named .tns: FROSTT's, and Tensor Toolbox's, which has a header."""

import contextlib
import math
import statistics
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._data.notation import to_number
from trmanifold._io.entries import Entries, declared_shape, from_subscripts
from trmanifold._io.errors import quoted
from trmanifold._io.formats.sheets import write_lines
from trmanifold._io.source import Output
from trmanifold._io.text import read_text


class _Lines:
    """The lines that are neither blank nor comments, to be taken from the top."""

    def __init__(self, text: str, words: Sequence[str]) -> None:
        lines, self._words = text.split("\n"), words
        self._numbers = [n for n, line in enumerate(lines, 1) if line.lstrip()[:1] not in "#%"]
        self.rest = [lines[n - 1] for n in self._numbers]

    def locate(self, row: int) -> str:
        return f"line {self._numbers[row]}"

    def drop_first(self) -> None:
        del self.rest[0], self._numbers[0]

    def take(self, what: str, width: int) -> tuple[HostArray, str]:
        """Remove a line of the header, and return its numbers and its place."""
        if not self.rest:
            raise ValueError(f"the file ends before {what}. Export it again.")
        numbers, place = self._parse(self.rest[:1], width, what)[0], self.locate(0)
        self.drop_first()
        return numbers, place

    def take_count(self, what: str) -> int:
        (count,), place = self.take(what, 1)
        if not (count >= 1 and count.is_integer()):
            raise ValueError(f"{place}: {what} must be a whole number above 0, got {count:g}.")
        return int(count)

    def numbers(self, width: int, what: str) -> HostArray:
        """Return the remaining lines as rows of `width` numbers."""
        with contextlib.suppress(ValueError):
            rows = np.loadtxt(self.rest, ndmin=2, comments=None)
            if rows.shape == (len(self.rest), width):
                return rows
        return self._parse(self.rest, width, what)  # slower, but knows NA and the line at fault

    def _parse(self, lines: Sequence[str], width: int, what: str) -> HostArray:
        rows = []
        for row, line in enumerate(lines):
            fields = ["NA" if field in self._words else field for field in _fields(line)]
            numbers = [None if "," in field else to_number(field) for field in fields]
            if None in numbers:
                raise ValueError(
                    f"{self.locate(row)}: {quoted(fields[numbers.index(None)])} is not a number. "
                    "Use decimal points and spaces between fields, and start comments with #."
                )
            if len(fields) != width:
                raise ValueError(
                    f"{self.locate(row)} has {len(fields)} fields, but should have {width}: "
                    f"{what}. Correct or remove the line."
                )
            rows.append(numbers)
        return np.array(rows, np.float64)


def _fields(line: str) -> list[str]:
    return line.partition("#")[0].split()


def write(draft: Path, output: Output) -> None:
    """Write a line per entry, with indices from 1."""
    tensor = output.tensors["value"].reshape(output.source.observations.shape)
    exists = ~np.isnan(tensor)
    with draft.open("wb") as file:
        write_lines(file, np.argwhere(exists) + 1, [None] * tensor.ndim, [tensor[exists]], " ")


def read(
    path: Path,
    base: int | None,
    shape: tuple[int, ...] | None,
    encoding: str | None,
    missing: Sequence[str],
) -> Entries | HostArray:
    """Read either format. Indices count from 1 unless a 0 occurs or `base` says otherwise."""
    lines = _Lines(read_text(path, encoding).decode(), missing)
    if not lines.rest:
        raise ValueError("the file holds only comments. Export it again.")
    kind = lines.rest[0].strip().lower()
    if kind in ("ktensor", "ttensor", "matrix"):
        raise ValueError(f"it holds a Tensor Toolbox {kind}. Export a tensor or an sptensor.")
    if kind in ("tensor", "sptensor"):
        declared = _read_header(lines, kind)
        if shape not in (None, declared):
            raise ValueError(
                option("shape") + f" is {shape}, but the header says {declared}. Leave it out."
            )
        if kind == "tensor":
            return lines.numbers(1, "a value").reshape(declared, order="F")
        shape, order = declared, len(declared)
    else:
        order = max(statistics.mode(len(_fields(line)) for line in lines.rest[:100]) - 1, 2)
    rows = lines.numbers(order + 1, f"{order} indices and a value")
    subscripts, values = rows[:, :-1], rows[:, -1]
    base = int(subscripts.all()) if base is None else base
    return from_subscripts(subscripts, values, lines.locate, base=base, shape=shape)


def _read_header(lines: _Lines, kind: str) -> tuple[int, ...]:
    lines.drop_first()
    order = lines.take_count("the number of modes")
    shape = declared_shape(*lines.take("the size of each mode", order))
    count = math.prod(shape) if kind == "tensor" else lines.take_count("the number of entries")
    if count != len(lines.rest):
        raise ValueError(
            f"the header promises {count:,} entries, but {len(lines.rest):,} lines follow. "
            "Correct the header, or export the file again."
        )
    return shape
