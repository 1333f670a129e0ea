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

    @property
    def has_numbers(self) -> bool:
        return any(map(is_number, self.cells))


class _Split(NamedTuple):
    """The top of a text, as one separator divides it."""

    separator: str
    rows: list[_Row]
    length: int  # the usual number of cells
    support: int  # the number of lines in rows of that length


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
    heads = {separator: _rows(text, separator, len(comments)) for separator in _SEPARATORS}
    fewest = min_columns or (2 if wide or _is_series(text, heads) else 3)
    separator, head, length, support = _likeliest(heads, fewest)
    if not support:
        raise ValueError(
            f"no table of at least {min_columns or 2} columns was found from line "
            f"{head[0].first_line if head else len(comments) + 1} on. Give each entry a row, "
            "separate its fields with commas, semicolons, tabs or '::', and close every quote."
        )
    if text[0] == '"' and len(head[0].cells) == length - 1 > 1 and head[1].has_numbers:
        head[0].cells.insert(0, "")  # R's write.table gives the rows' names no heading
    width = max(row.extent for row in head if len(row.cells) == length)
    head = _commented_rows(comments, separator, width) + head
    body = _Data(head, length, {*MISSING_WORDS, *map(str.casefold, missing)})
    full_rows = [row for row in head if row.extent >= width]
    first = next(row for row in full_rows if row.extent <= length)
    named = _row_with(names, full_rows)
    top = named or (header is not False and body.heading(names)) or first
    later = head[head.index(top) + 1 :]
    if named or (_is_header(top, later, wide) if header is None else header):
        notes = [*itertools.takewhile(body.is_note, later)]
        columns, skipped = _names(top), [top, *notes][-1].last_line
    else:
        top = next(row for row in head if row is first or not body.is_title(row))
        notes, columns, skipped = [], [""] * max(width, fewest), top.first_line - 1
    lines = [*comments, *text.split("\n")][: top.first_line - 1]
    above = [_cells(line, separator) for line in lines if not line.startswith("sep=")]
    has_comments, below = any(c.startswith("#") for c in comments), [row.cells for row in notes]
    return Layout(separator, columns, skipped, above, below, has_comments, 0 in body.columns)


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
                not row.has_numbers,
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


def _commented_rows(comments: Sequence[str], separator: str, width: int) -> list[_Row]:
    """Return the last comments, as far as they have the form of a header or an entry."""
    found: list[_Row] = []
    for line, text in reversed([(k, text) for k, text in enumerate(comments) if text.strip()]):
        rows = _rows(re.sub("^# +", "#\xa0", text) if separator == " " else text, separator, line)
        if not rows or rows[0].extent != width or (text.startswith("# ") and rows[0].has_numbers):
            break
        found = rows + found
    return found


def _cells(line: str, separator: str) -> list[str]:
    """Split a line above the header, unless it is prose."""
    if line.startswith("#") or separator in (" ", DOUBLE_COLON):
        return [line.strip()]
    return [cell for row in _rows(line, separator, 0) for cell in row.cells[: row.extent]]


def _rows(text: str, separator: str, lines_above: int) -> list[_Row]:
    text = text.replace("::", DOUBLE_COLON) if separator == DOUBLE_COLON else text
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    rows, end = [], lines_above
    for cells in itertools.islice(reader, HEAD_ROWS):
        start, end = end + 1, lines_above + reader.line_num
        if any(cells := [clean(cell) for cell in cells]):
            rows.append(_Row(cells, start, end))
    return rows


def _likeliest(heads: Mapping[str, list[_Row]], min_columns: int) -> _Split:
    """Count lines, not rows: a wrong separator breaks a quoted field of several lines into rows."""
    splits = []
    for separator, rows in heads.items():
        counts = Counter(len(row.cells) for row in rows if len(row.cells) >= min_columns)
        length = max(counts, key=counts.__getitem__, default=0)
        end = min((row.first_line for row in rows), default=0) + HEAD_ROWS - 1
        usual = (row for row in rows if len(row.cells) == length)
        lines = sum(len(range(row.first_line, min(row.last_line, end) + 1)) for row in usual)
        splits.append(_Split(separator, rows, length, lines))
    return max(splits, key=lambda s: (s.support / (2 if s.separator == " " else 1), s.length > 1))


def _is_series(text: str, heads: Mapping[str, list[_Row]]) -> bool:
    """Tell whether there are just 2 columns, even if the spaces in a date would make 3."""
    two, three = _likeliest(heads, 2), _likeliest(heads, 3)
    if two.support <= three.support:
        return False
    if (three.separator, two.separator) == (" ", ",") and three.support > 1:  # or decimal commas?
        top = next(row for row in two.rows if len(row.cells) > 1)
        return not _is_datum(top.cells[-1]) and ", " not in text[:4096]
    return three.separator == " " != two.separator or len(three.rows[-1].cells) < 3


def _row_with(names: Collection[str], rows: Sequence[_Row]) -> _Row | None:
    """Find the row with these names, unless there is data above it, which would be lost."""
    wanted = set(map(name_key, names))
    for row in rows:
        if wanted and wanted <= set(map(name_key, _names(row))):
            return row
        if row.has_numbers:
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


def _is_header(row: _Row, below: Sequence[_Row], wide: bool) -> bool:
    """Weigh a row's labels against its last cell; where they disagree, the user must say."""
    *labels, last = cells = row.cells[: row.extent]
    others = [r.cells for r in below if r.cells != row.cells and len(r.cells) >= len(cells)]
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
