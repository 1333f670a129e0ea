"""Where a table lies in a text: its separator, its header and its first row."""

import csv
import io
import itertools
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

from trmanifold._data.notation import MISSING_WORDS, is_number
from trmanifold._io.errors import pass_either
from trmanifold._io.tables.columns import clean, name_key
from trmanifold._io.tables.formulas import unguarded

DOUBLE_COLON = "\x1f"  # stands in for MovieLens's "::", since csv splits at one character
_SEPARATORS = ("\t", DOUBLE_COLON, ";", "|", ",", " ")  # the least likely inside a field first
HEAD_ROWS = 200
_HEAD_SIZE = 2**17 - 1  # characters: within csv's limit on a field, whatever the quotes


class Layout(NamedTuple):
    """The form of a table. Columns that no header names have the name ""."""

    separator: str
    names: list[str]
    lines_above: int  # above the first row of data


class _Row(NamedTuple):
    cells: list[str]
    first_line: int
    last_line: int

    @property
    def extent(self) -> int:
        """The number of cells up to the last that is filled."""
        return max(k + 1 for k, cell in enumerate(self.cells) if cell)


def detect_layout(
    data: bytes,
    names: Collection[str],
    header: bool | None,
    wide: bool = False,
    min_columns: int = 0,
) -> Layout:
    """Find the table. A row that holds all the `names` is its header; else `header` decides."""
    text = data[: 4 * _HEAD_SIZE].decode(errors="ignore")[:_HEAD_SIZE]
    heads = {separator: _head(text, separator) for separator in _SEPARATORS}
    fewest = min_columns or 2
    min_columns = min_columns or (2 if wide or _is_series(text, heads) else 3)
    head = heads[separator := _likeliest(heads, min_columns)]
    if not _support(head, min_columns):
        raise ValueError(
            f"no table of at least {fewest} columns was found from line "
            f"{head[0].first_line if head else 1} on. Give each entry a row, separate its fields "
            "with commas, semicolons, tabs or '::', and close every quote."
        )
    length = _usual_length(head, min_columns)
    width = max(row.extent for row in head if len(row.cells) == length)
    full_rows = [row for row in head if row.extent >= width]
    top = _row_with(names, full_rows)
    if top is None:
        top = next(row for row in full_rows if row.extent <= length)
        below = [row.cells for row in head if row.first_line > top.last_line]
        if not (_is_header(top, below, wide) if header is None else header):
            # Without a header, a short row may be damaged data: only a plain title is passed over.
            first = next(row for row in head if row is top or not _is_title(row))
            return Layout(separator, [""] * max(width, min_columns), first.first_line - 1)
    return Layout(separator, _names(top), top.last_line)


def _likeliest(heads: Mapping[str, Sequence[_Row]], min_columns: int) -> str:
    def merit(separator: str) -> tuple[float, bool]:
        support = _support(heads[separator], min_columns) / (2 if separator == " " else 1)
        return support, _usual_length(heads[separator], min_columns) > 1

    return max(heads, key=merit)


def _is_series(text: str, heads: Mapping[str, Sequence[_Row]]) -> bool:
    """Tell whether there are just 2 columns, even if the spaces in a date would make 3."""
    two, three = _likeliest(heads, 2), _likeliest(heads, 3)
    if _support(heads[two], 2) <= _support(heads[three], 3):
        return False
    if three == " " and two == "," and _support(heads[three], 3) > 1:  # or are they decimal commas?
        top = next(row for row in heads[two] if len(row.cells) > 1)
        return not _is_datum(top.cells[-1]) and ", " not in text[:4096]
    return three == " " != two or len(heads[three][-1].cells) < 3


def _head(text: str, separator: str) -> list[_Row]:
    text = text.replace("::", DOUBLE_COLON) if separator == DOUBLE_COLON else text
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, line = [], 0
    for cells in itertools.islice(reader, HEAD_ROWS):
        if any(cells := [clean(cell) for cell in cells]):
            rows.append(_Row(cells, line + 1, reader.line_num))
        line = reader.line_num
    return rows


def _usual_length(head: Sequence[_Row], min_columns: int) -> int:
    counts = Counter(len(row.cells) for row in head if len(row.cells) >= min_columns)
    return max(counts, key=counts.__getitem__, default=0)


def _support(head: Sequence[_Row], min_columns: int) -> int:
    """Count lines, not rows: a wrong separator breaks a quoted field of several lines into rows."""
    length = _usual_length(head, min_columns)
    spans = [(row.first_line, row.last_line) for row in head if len(row.cells) == length]
    return sum(len(range(first, min(last, HEAD_ROWS) + 1)) for first, last in spans)


def _row_with(names: Collection[str], rows: Sequence[_Row]) -> _Row | None:
    """Find the row with these names, unless there is data above it, which would be lost."""
    wanted = set(map(name_key, names))
    for row in rows:
        if wanted and wanted <= set(map(name_key, _names(row))):
            return row
        if any(map(is_number, row.cells)):
            break
    return None


def _names(row: _Row) -> list[str]:
    first, *others = map(unguarded, row.cells[: row.extent])
    return [first.removeprefix("# "), *others]  # numpy.savetxt writes a header as a comment


def _is_title(row: _Row) -> bool:
    return row.cells[0].startswith("#") or (row.extent == 1 and not _is_datum(row.cells[0]))


def _is_datum(cell: str) -> bool:
    """Tell a number, a date or a time from a word."""
    has_digits, has_letters = any(map(str.isdigit, cell)), any(map(str.isalpha, cell))
    return (has_digits and not has_letters) or is_number(cell)


def _is_header(row: _Row, below: Sequence[list[str]], wide: bool) -> bool:
    """Weigh a row's labels against its last cell; where they disagree, the user must say."""
    *labels, last = cells = row.cells[: row.extent]
    others = [other for other in below if other != row.cells and len(other) >= len(cells)]
    columns = [[other[k] for other in others] for k in range(len(labels))]
    labels_recur = all(label in column for label, column in zip(labels, columns, strict=True))
    ends_in_word = not _is_datum(last) and last.casefold() not in MISSING_WORDS
    if wide:  # whose columns may be named by years, but hardly by measurements
        if not _is_datum(cells[0]) and not any(is_number(c) and "." in c for c in cells):
            return True
    elif any(map(_is_datum, labels)):
        if cells != list(map(str, range(len(cells)))):  # the header that pandas makes up
            return False
    elif ends_in_word:
        if not labels_recur:
            return True
    elif not any(len(column) > 1 and all(map(_is_datum, column)) for column in columns):
        return False
    raise ValueError(
        f"line {row.first_line} may be a header or an entry. " + pass_either("header", True, False)
    )
