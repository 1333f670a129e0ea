"""The rows of a delimited text file.

They are split here and by the csv module: pandas pads a short row without notice and keeps no
line numbers.
"""

import csv
import io
import itertools
import re
from array import array
from collections import defaultdict
from collections.abc import Collection, Generator, Iterator, Mapping, Sequence

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._io.tables.columns import Column
from trmanifold._io.tables.formulas import unguarded
from trmanifold._io.tables.layout import DOUBLE_COLON, detect_layout
from trmanifold._io.tables.numbers import to_numbers

_BATCH_CELLS = 2**12  # few enough to stay in the cache
_BATCH_CHARACTERS = 2**15


class _Coder:
    """Numbers texts in order of appearance, so that only the distinct ones stay in memory."""

    def __init__(self) -> None:
        self.known: dict[str, int] = defaultdict(itertools.count().__next__)
        self.codes = array("i")

    def add(self, texts: Sequence[str]) -> None:
        self.codes.fromlist(list(map(self.known.__getitem__, texts)))


class TextTable:
    """A table in CSV, TSV or a like form."""

    def __init__(
        self, text: str, *, min_columns: int, names: Collection[str], header: bool | None
    ) -> None:
        layout = detect_layout(text, min_columns, names, header)
        self.names, self._separator = layout.names, layout.separator
        self._text, self._lines_above = text, layout.lines_above
        self._lines = array("q")

    def locate(self, row: int) -> str:
        """Return the line of a row that has been read."""
        return f"line {self._lines[row]}"

    def columns(self, index: Sequence[int]) -> list[Column]:
        """Read the columns of labels at these positions."""
        coders = {k: _Coder() for k in index}
        for _ in self._coded_batches(coders):
            pass
        return [self._column(k, coders[k]) for k in index]

    def read(
        self, index: Sequence[int], value: int, decimal: str | None, fix: str
    ) -> tuple[list[Column], HostArray]:
        """Read the columns of labels, and one of numbers."""
        coders = {k: _Coder() for k in index}
        values = to_numbers(
            (cells[value :: len(self.names)] for cells in self._coded_batches(coders)),
            lambda row: f"{self.locate(row)}, column {self.names[value] or value}",
            decimal=decimal,
            usual_mark="," if self._separator == ";" else ".",
            fix=fix,
        )
        return [self._column(k, coders[k]) for k in index], values

    def _column(self, position: int, coder: _Coder) -> Column:
        name = self.names[position] or str(position)
        return Column(name, list(map(unguarded, coder.known)), np.asarray(coder.codes), self.locate)

    def _coded_batches(self, coders: Mapping[int, _Coder]) -> Iterator[list[str]]:
        for cells in self._batches():
            for position, coder in coders.items():
                coder.add(cells[position :: len(self.names)])
            yield cells

    def _batches(self) -> Iterator[list[str]]:
        """Yield the cells of the rows that are not blank, and note their lines."""
        self._lines = array("q")
        text, start = self._for_csv(), 0
        for _ in range(self._lines_above):
            start = text.find("\n", start) + 1 or len(text)
        start = yield from self._plain_batches(text, start)
        yield from self._csv_batches(text[start:])
        if not self._lines:
            raise ValueError(
                f"no rows follow the header on line {self._lines_above}. Export the table again."
            )

    def _plain_batches(self, text: str, start: int) -> Generator[list[str], None, int]:
        """Split whole batches while they have only full rows and no quotes; return their end."""
        width, separator = len(self.names), self._separator
        while separator != " " and (end := text.find("\n", start + _BATCH_CHARACTERS)) > 0:
            batch = text[start:end]
            rows = batch.count("\n") + 1
            # Each line feed ends a cell, so full rows leave them all in the last column.
            cells = batch.replace("\n", "\n" + separator).split(separator)
            last = "".join(cells[width - 1 :: width]).split("\n")
            full = len(cells) == rows * width and len(last) == rows
            if '"' in batch or not full or not all(map(str.strip, cells[::width])):
                break
            cells[width - 1 :: width] = last
            first = self._lines_above + len(self._lines) + 1
            self._lines.frombytes(np.arange(first, first + rows, dtype=np.int64).tobytes())
            yield cells
            start = end + 1
        return start

    def _csv_batches(self, text: str) -> Iterator[list[str]]:
        width, lines = len(self.names), self._lines
        above = self._lines_above + len(lines)
        reader = csv.reader(
            io.StringIO(text), delimiter=self._separator, skipinitialspace=True, strict=True
        )
        cells: list[str] = []
        next_line = above + 1
        try:
            for row in reader:
                line, next_line = next_line, above + reader.line_num + 1
                if len(row) != width or not row[0].strip():
                    if not "".join(row).strip():
                        continue
                    if len(row) < width or "".join(row[width:]).strip():
                        raise ValueError(
                            f"line {line} has {len(row)} fields, but the table has {width} "
                            "columns. Correct or remove the line, and put quotes around a field "
                            "that holds the separator."
                        )
                    del row[width:]
                cells += row
                lines.append(line)
                if len(cells) > _BATCH_CELLS:
                    yield cells
                    cells = []
        except csv.Error as error:
            raise ValueError(
                f"line {next_line} has a stray or unclosed quote ({error}). Close it, and double "
                "any quote inside a field."
            ) from None
        yield cells

    def _for_csv(self) -> str:
        text, separator = self._text, re.escape(self._separator)
        if self._separator == DOUBLE_COLON:
            text = text.replace("::", DOUBLE_COLON)
        if '" ' in text:  # strict csv allows no spaces after a closing quote
            text = re.sub(rf'"(?<=[^\s"{separator}]") +(?={separator}|\n|$)', '"', text)
        return text
