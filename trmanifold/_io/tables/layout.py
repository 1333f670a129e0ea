"""Where a table lies in a text: its separator, its header and its first row."""

import csv
import io
import itertools
import re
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
_COMMENTS = re.compile(rb"(?:(?:#.*|[ \t]*)\n)*(?=[^#\n])")
_WORDY_TIME = re.compile(
    r"\d{4}-\d\d-\d\d|(\d.*)?\d:\d\d|\d\d?[ -][a-z]{3,9}[ -]\d\d", re.IGNORECASE
)
_TIME_NAME = re.compile(r"#?(dat[eu]|time|year|yy|day$|zeit)", re.IGNORECASE)


class Layout(NamedTuple):
    """The form of a table. Columns that no header names have the name ""."""

    separator: str
    names: list[str]
    lines_above: int  # above the first row of data
    above: Sequence[Sequence[str]] = ()  # titles and comments
    below: Sequence[Sequence[str]] = ()  # rows of units and the like, under the header
    has_comments: bool = False  # whether a line that starts with # is likely to be one
    is_numbered: bool = False  # whether each row starts with a number or a time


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
    missing: Collection[str] = (),
) -> Layout:
    """Find the table. A row that holds all the `names` is its header; else `header` decides."""
    start = found.end() if (found := _COMMENTS.match(data[: 2**20])) else 0
    comments = data[:start].decode().split("\n")[:-1]
    text = data[start : start + 4 * _HEAD_SIZE].decode(errors="ignore")[:_HEAD_SIZE]
    heads = {separator: _head(text, separator) for separator in _SEPARATORS}
    fewest = min_columns or 2
    min_columns = min_columns or (2 if wide or _is_series(text, heads) else 3)
    head = heads[separator := _likeliest(heads, min_columns)]
    if not _support(head, min_columns):
        raise ValueError(
            f"no table of at least {fewest} columns was found from line "
            f"{len(comments) + (head[0].first_line if head else 1)} on. Give each entry a row, "
            "separate its fields with commas, semicolons, tabs or '::', and close every quote."
        )
    length = _usual_length(head, min_columns)
    width = max(row.extent for row in head if len(row.cells) == length)
    if (
        text[0] == '"'
        and len(head[0].cells) == length - 1 > 1
        and any(map(is_number, head[1].cells))
    ):
        head[0].cells.insert(0, "")  # R's write.table gives the rows' names no heading
    head = _with_comments(head, comments, separator, width)
    data_like = _Data(head, length, {*MISSING_WORDS, *map(str.casefold, missing)})
    lines = [*comments, *text.split("\n")]

    def layout(names: list[str], first: int, last: int, below: Sequence[_Row] = ()) -> Layout:
        above = [_cells(line, separator) for line in lines[: first - 1] if line[:4] != "sep="]
        has_comments, notes = any(c.startswith("#") for c in comments), [r.cells for r in below]
        return Layout(separator, names, last, above, notes, has_comments, 0 in data_like.columns)

    full_rows = [row for row in head if row.extent >= width]
    if (top := _row_with(names, full_rows)) is None:
        first = next(row for row in full_rows if row.extent <= length)
        top = (header is not False and data_like.heading(names)) or first
        below = [row.cells for row in head if row.first_line > top.last_line]
        if not (_is_header(top, below, wide) if header is None else header):
            line = next(r for r in head if r is first or not data_like.is_title(r)).first_line
            return layout([""] * max(width, min_columns), line, line - 1)
    notes = list(itertools.takewhile(data_like.is_note, head[head.index(top) + 1 :]))
    return layout(_names(top), top.first_line, [top, *notes][-1].last_line, notes)


class _Data:
    """What the rows of data look like, to tell them from the rows around the header."""

    def __init__(self, head: Sequence[_Row], length: int, missing: Collection[str]) -> None:
        rows = [row for row in head if len(row.cells) == length]
        later = [row for row in rows[len(rows) // 2 :] if row.cells[0][:1] != "#"] or rows
        self._head, self._missing, self._length = head, missing, length
        self._extent = max(row.extent for row in later)
        self.columns = [  # of numbers or times
            k
            for k, cells in enumerate(zip(*(row.cells for row in later), strict=True))
            if sum(map(_is_datum, cells)) > sum(map(self._is_word, cells))
        ]

    def _is_word(self, cell: str) -> bool:
        return not _is_datum(cell) and cell.casefold() not in self._missing

    def _has_words(self, row: _Row) -> bool:
        return any(self._is_word(cell) for k in self.columns for cell in row.cells[k : k + 1])

    def heading(self, names: Collection[str]) -> _Row | None:
        """Choose among several rows above the data, such as a station, names and units."""

        def merit(row: _Row) -> list[bool]:
            cells = row.cells[: row.extent]
            return [
                bool(_row_with(names, [row])),
                any(map(_TIME_NAME.match, cells[:3])),
                len({*cells[1:], ""}) == len(cells),
                not any(map(is_number, cells)),
                not cells[0].startswith("#"),
            ]

        full = (row for row in self._head if self._extent <= row.extent <= self._length)
        rows = list(itertools.takewhile(self._has_words, full))
        return max(rows, key=merit) if len(rows) > 1 else None

    def is_note(self, row: _Row) -> bool:
        """Recognize units, statistics or formats. Such a row holds no value that could be lost."""
        first = row.cells[0]
        data = {cell for cell in row.cells if _is_datum(cell)}
        if data - ({"1"} if 0 in self.columns and first not in data else set()):
            return False  # 1 is a unit too
        is_clear = len(self.columns) > 1 or not first
        is_prose = first[:1] == "#" and len(row.cells) != self._length
        return is_clear and self._has_words(row) and not is_prose

    def is_title(self, row: _Row) -> bool:
        """Recognize a row above a table without a header. A row of numbers may be damaged data."""
        if row.cells[0].startswith("#") or (row.extent == 1 and not _is_datum(row.cells[0])):
            return True
        return len(row.cells) != self._length and len(self.columns) > 3 and self._has_words(row)


def _with_comments(
    head: list[_Row], comments: Sequence[str], separator: str, width: int
) -> list[_Row]:
    """Put in front the last comments, if they have the form of a header or an entry."""
    shift = len(comments)
    head = [_Row(cells, first + shift, last + shift) for cells, first, last in head]
    for line, text in reversed([(k, text) for k, text in enumerate(comments, 1) if text.strip()]):
        rows = _head(re.sub("^# +", "#\xa0", text) if separator == " " else text, separator)
        is_prose = text.startswith("# ") and any(is_number(c) for row in rows for c in row.cells)
        if not rows or rows[0].extent != width or is_prose:
            break
        head.insert(0, _Row(rows[0].cells, line, line))
    return head


def _cells(line: str, separator: str) -> list[str]:
    """Split a line above the header, unless it is prose."""
    if line.startswith("#") or separator in (" ", DOUBLE_COLON):
        return [line.strip()]
    return [cell for row in _head(line, separator) for cell in row.cells[: row.extent]]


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
    return [re.sub(r"^#\s+", "", first), *others]  # as numpy.savetxt writes a header


def _is_datum(cell: str) -> bool:
    """Tell a number, a date or a time from a word."""
    has_digits, has_letters = any(map(str.isdigit, cell)), any(map(str.isalpha, cell))
    return (
        has_digits
        and cell[0] != "["
        and (not has_letters or is_number(cell) or bool(_WORDY_TIME.match(cell)))
    )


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
