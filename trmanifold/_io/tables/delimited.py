"""The rows of a delimited text file.

Arrow splits them. It is strict about a row's length but not about quotes, and keeps no line
numbers, so the csv module tidies an irregular table first, and finds the line for an error.
"""

import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pyarrow as arrow
import pyarrow.compute as compute
import pyarrow.csv as arrow_csv

from trmanifold._base.arrays import HostArray
from trmanifold._io.tables.columns import Column
from trmanifold._io.tables.formulas import unguarded
from trmanifold._io.tables.layout import DOUBLE_COLON, Layout
from trmanifold._io.tables.numbers import to_numbers


class TextTable:
    """A table in CSV, TSV or a like form."""

    def __init__(self, text: str, layout: Layout) -> None:
        self._separator, self.names, self._lines_above = layout
        self._text = text.replace("::", DOUBLE_COLON) if layout[0] == DOUBLE_COLON else text
        self._start = 0
        for _ in range(self._lines_above):
            self._start = self._text.find("\n", self._start) + 1 or len(self._text)
        self._is_quoted = self._text.find('"', self._start) >= 0

    def locate(self, row: int) -> str:
        """Return the line of a row."""
        return f"line {next(itertools.islice(self._rows(), row, None))[0]}"

    def column(self, position: int) -> Column:
        """Read a column of labels."""
        coded = self._cells[position].dictionary_encode().combine_chunks()
        texts, codes = coded.dictionary, coded.indices.to_numpy()
        texts = texts if self._is_quoted else compute.ascii_ltrim(texts, " ")
        name = self.names[position] or str(position)
        with contextlib.suppress(arrow.ArrowInvalid):  # the labels that come by the thousand
            kind = (
                "int64" if compute.all(compute.ascii_is_decimal(texts)).as_py() else "timestamp[us]"
            )
            texts[:9].cast(kind)  # a long column is slow to fail
            keys = arrow.table({"key": texts.cast(kind), "text": texts})
            order = compute.sort_indices(keys, [("key", "ascending"), ("text", "ascending")])
            codes = np.argsort(order).astype(np.int32).take(codes)
            return Column(name, texts.take(order).to_pylist(), codes, self.locate, is_sorted=True)
        return Column(name, list(map(unguarded, texts.to_pylist())), codes, self.locate)

    def numbers(self, positions: Sequence[int], decimal: str | None, fix: str) -> HostArray:
        """Read columns of numbers, which share a decimal mark, as the rows of a matrix."""

        def locate(cell: int) -> str:
            k, row = divmod(cell, len(self._cells[0]))
            return f"{self.locate(row)}, column {self.names[positions[k]] or positions[k]}"

        chunks = [chunk for k in positions for chunk in self._cells[k].chunks]
        usual_mark = "," if self._separator == ";" else "."
        return to_numbers(chunks, locate, decimal, usual_mark, fix).reshape(len(positions), -1)

    @functools.cached_property
    def _cells(self) -> Any:
        with contextlib.suppress(arrow.ArrowInvalid):
            if self._is_regular():
                cells = self._split(self._text, self._start, self._separator, 2**19)
                is_spaces = compute.any(compute.utf8_is_space(cells[0])).as_py()
                if compute.min(compute.binary_length(cells[0])).as_py() and not is_spaces:
                    return cells  # no row is blank
        csv.writer(tidy := io.StringIO()).writerows(row for _, row in self._rows())
        if not tidy.tell():
            raise ValueError(
                f"no rows follow the header on line {self._lines_above}. Export the table again."
            )
        self._is_quoted = True
        return self._split(tidy.getvalue(), 0, ",", 2**26)

    def _is_regular(self) -> bool:
        """Tell whether separating spaces come singly, and quotes enclose whole fields."""
        if (mark := self._separator) == " " and "  " in self._text:
            return False
        field = rf'(?:"(?:[^"]|"")*"|[^" \n{mark}][^"\n{mark}]*)?'
        return not self._is_quoted or bool(
            compute.match_substring_regex(
                arrow.scalar(self._text[self._start :], "large_string"),
                rf"^{field}(?:[\n{mark}]{field})*$",
            ).as_py()
        )

    def _split(self, text: str, start: int, separator: str, block_size: int) -> Any:
        names = list(map(str, range(len(self.names))))
        return arrow_csv.read_csv(
            arrow.scalar(text, "large_string").as_buffer()[len(text[:start].encode()) :],
            arrow_csv.ReadOptions(block_size=block_size, column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=self._is_quoted),
            arrow_csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, "string")),
        ).columns

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the rows that are not blank, with their lines."""
        text, width = self._text[self._start :], len(self.names)
        separator = re.escape(self._separator)
        if '" ' in text:  # strict csv allows no spaces after a closing quote
            text = re.sub(rf'"(?<=[^\s"{separator}]") +(?={separator}|\n|$)', '"', text)
        reader = csv.reader(
            io.StringIO(text), delimiter=self._separator, skipinitialspace=True, strict=True
        )
        line = self._lines_above + 1
        try:
            for row in reader:
                if "".join(row).strip():
                    if len(row) < width or "".join(row[width:]).strip():
                        raise ValueError(
                            f"line {line} has {len(row)} fields, but the table has {width} "
                            "columns. Correct or remove the line, and put quotes around a field "
                            "that holds the separator."
                        )
                    yield line, row[:width]
                line = self._lines_above + reader.line_num + 1
        except csv.Error as error:
            raise ValueError(
                f"line {line} has a stray or unclosed quote ({error}). Close it, and double any "
                "quote inside a field."
            ) from None
