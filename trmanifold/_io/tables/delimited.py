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
from trmanifold._data.notation import is_number, to_number
from trmanifold._io.tables.columns import Column
from trmanifold._io.tables.formulas import unguarded
from trmanifold._io.tables.layout import DOUBLE_COLON, Layout
from trmanifold._io.tables.numbers import to_numbers

_LEGEND = re.compile(rb"\n\n(?:[A-Za-z].* \W?[A-Za-z]{2}.*\n?|\n)++\Z")  # after a blank line


class TextTable:
    """A table in CSV, TSV or a like form."""

    def __init__(self, text: bytes, layout: Layout) -> None:
        self._separator, self.names, self._lines_above, *_ = layout
        if self._separator == DOUBLE_COLON:
            text = text.replace(b"::", DOUBLE_COLON.encode())
        above = sum(map(len, itertools.islice(io.BytesIO(text), self._lines_above)))
        # A logger writes these rows again after a restart.
        self._top = [] if any(map(is_number, self.names)) else [self.names, *layout.below]
        self.comments: list[list[str]] = []
        self._has_comments = layout.has_comments or layout.is_numbered
        if layout.is_numbered and (legend := _LEGEND.search(text, max(above, len(text) - 4096))):
            text = text[: legend.start()]
        if text.find(b"\n#", max(above - 1, 0)) >= 0 and (self._has_comments or b'"' not in text):
            text, above = re.sub(rb"(?m)^#.*", self._without_comment, text[above:]), 0
        self._body = arrow.py_buffer(text)[above:]
        self._is_quoted = text.find(b'"', above) >= 0
        self._has_runs = self._separator == " " and b"  " in text

    def _without_comment(self, match: re.Match[bytes]) -> bytes:
        """Blank a line that starts with #, unless that may be an entry's label, as in #7."""
        fields = next(csv.reader([line := match[0].decode()], delimiter=self._separator))
        is_value = to_number(fields[-1].replace(",", ".")) is not None
        is_entry = len(fields) == len(self.names) and is_value
        is_prose = not is_entry if self._has_comments else len(fields) == 1 < len(self.names)
        if not (is_prose or re.match(r"#\s*\d+[-/.]\d+[-/.]\d", line)):
            return match[0]
        self.comments.append([line])
        return b""

    def locate(self, row: int) -> str:
        """Return the line of a row."""
        return f"line {next(itertools.islice(self._rows(), row, None))[0]}"

    def column(self, position: int) -> Column:
        """Read a column of labels."""
        coded = self._cells[position].dictionary_encode().combine_chunks()
        texts, codes = coded.dictionary, coded.indices.to_numpy()
        texts = texts if self._is_quoted else compute.ascii_ltrim(texts, " ")
        name = self.names[position] or str(position)
        if (order := _order_by_value(texts)) is not None:
            codes = np.argsort(order).astype(np.int32).take(codes)
            return Column(name, texts.take(order).to_pylist(), codes, self.locate, is_sorted=True)
        return Column(name, list(map(unguarded, texts.to_pylist())), codes, self.locate)

    def numbers(
        self, positions: Sequence[int], decimal: str | None, words: Sequence[str], fix: str = ""
    ) -> HostArray:
        """Read the columns with one decimal mark."""

        def locate(cell: int) -> str:
            k, row = divmod(cell, len(self._cells[0]))
            return f"{self.locate(row)}, column {self.names[positions[k]] or positions[k]}"

        chunks = [chunk for k in positions for chunk in self._cells[k].chunks]
        usual_mark = "," if self._separator == ";" else "."
        found = to_numbers(chunks, locate, decimal, words, usual_mark, fix)
        return found.reshape(len(positions), -1)

    @functools.cached_property
    def _cells(self) -> Any:
        with contextlib.suppress(arrow.ArrowInvalid):
            if self._is_regular():
                cells = self._split(self._body, self._separator, 2**19)
                starts = arrow.array(["", *(row[0] for row in self._top)])
                is_odd = compute.or_(
                    compute.utf8_is_space(cells[0]), compute.is_in(cells[0], starts)
                )
                if len(cells[0]) and not compute.any(is_odd).as_py():
                    return cells  # no row is blank, or repeats the header
        csv.writer(tidy := io.StringIO()).writerows(row for _, row in self._rows())
        if not tidy.tell():
            raise ValueError(
                f"no rows follow the header on line {self._lines_above}. Export the table again."
            )
        self._is_quoted = True
        return self._split(arrow.py_buffer(tidy.getvalue().encode()), ",", 2**26)

    def _is_regular(self) -> bool:
        """Tell whether separating spaces come singly, and quotes enclose whole fields."""
        if self._has_runs or not self._is_quoted:
            return not self._has_runs
        field = rf'(?:"(?:[^"]|"")*"|[^" \n{self._separator}][^"\n{self._separator}]*)?'
        fields = rf"^{field}(?:[\n{self._separator}]{field})*$"
        body = arrow.scalar(memoryview(self._body), "large_binary")
        return bool(compute.match_substring_regex(body, fields).as_py())

    def _split(self, body: Any, separator: str, block_size: int) -> Any:
        names = list(map(str, range(len(self.names))))
        return arrow_csv.read_csv(
            body,
            arrow_csv.ReadOptions(block_size=block_size, column_names=names),
            arrow_csv.ParseOptions(delimiter=separator, newlines_in_values=self._is_quoted),
            arrow_csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, "string")),
        ).columns

    def _rows(self) -> Iterator[tuple[int, list[str]]]:
        """Yield the rows of data, with their lines."""
        text, width = str(self._body, "utf-8"), len(self.names)
        separator = re.escape(self._separator)
        if '" ' in text:  # strict csv allows no spaces after a closing quote
            text = re.sub(rf'"(?<=[^\s"{separator}]") +(?={separator}|\n|$)', '"', text)
        reader = csv.reader(
            io.StringIO(text), delimiter=self._separator, skipinitialspace=True, strict=True
        )
        line = self._lines_above + 1
        try:
            for row in reader:
                if "".join(row).strip() and row not in self._top:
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


def _order_by_value(texts: Any) -> HostArray | None:
    """Sort distinct ids or ISO times, the labels that come by the thousand, without Python."""
    kind = "int64" if compute.all(compute.ascii_is_decimal(texts)).as_py() else "timestamp[us]"
    try:
        texts[:9].cast(kind)  # a long column is slow to fail
        keys = texts.cast(kind).cast("int64").to_numpy()
    except arrow.ArrowInvalid:
        return None
    order = np.argsort(keys)
    return order if np.diff(keys[order]).all() else None
