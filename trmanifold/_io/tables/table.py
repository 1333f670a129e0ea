"""Tables: long, with a row per entry, or wide, with a column per index of the last mode."""

import functools
import math
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._data.axes import Axes
from trmanifold._data.notation import is_number, stamp_form, to_number
from trmanifold._io.entries import Entries
from trmanifold._io.errors import quoted
from trmanifold._io.labelled.frames import are_key
from trmanifold._io.labelled.indexes import coordinate_of, distinct
from trmanifold._io.tables import clock
from trmanifold._io.tables.columns import Column, Selector, Table, find, listing, name_key
from trmanifold._io.tables.dates import TIME_NAME, with_dates
from trmanifold._io.tables.labels import index_labels
from trmanifold._io.tables.layout import Layout, detect_layout
from trmanifold._io.tables.rows import Margins

_UNIX_TIMES = (6e8, 4e9)  # seconds, from 1989 to 2096
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|gesamt|summe)\W*", re.IGNORECASE)
_MOST_MODES = 12  # that are assumed without being asked for
_FEWEST_WIDE_CELLS = 50  # a smaller table can look wide by chance
_WIDE = option("wide", True)


class Request(NamedTuple):
    """The options of `read_observations` that say how a table is laid out."""

    index: Sequence[Selector] | None  # type: ignore[assignment]
    value: Sequence[Selector]
    weight: Selector | None
    wide: bool
    decimal: str | None
    dayfirst: bool | None
    missing: Sequence[str]
    header: bool | None = None

    def layout(self, text: bytes) -> Layout:
        """Find the table in a text, with the help of the columns that are named."""
        keys = () if self.header is False else (*(self.index or ()), *self.value, self.weight)
        names = [key for key in keys if isinstance(key, str)]
        return detect_layout(text, names, self.header, self.wide, missing=self.missing)


def read_table(
    table: Table,
    request: Request,
    above: Sequence[Sequence[str]] = (),
    below: Sequence[Sequence[str]] = (),
) -> Entries:
    """Read the entries. The rows `above` and `below` the header are kept for the output."""
    roles, names = _Roles(table, request), table.names
    columns, time = roles.wide() if request.wide else (roles.long(), None)
    if not columns:
        raise ValueError("the table needs a column of labels. " + roles.choose)
    last = columns[0].codes[-1]  # beside other labels, a total has empty ones
    if len(columns) == 1 and _TOTAL.fullmatch(columns[0].texts[last].strip()):
        raise ValueError(
            f"{columns[0].locate(last)} looks like a summary of the others. Remove it."
        )
    values = roles.numbers()
    series = [names[k] or str(k) for k in roles.values]
    if len({column.name for column in columns}) < len(columns) or len(set(series)) < len(series):
        raise ValueError(f"two columns have the same name. Rename one. {listing(names)}")
    if not (request.wide or request.value) and request.index is None:
        _refuse_doubtful_defaults(columns, series[0], np.ma.filled(values[0], 0).real, roles.choose)
    weights = None
    if roles.weights:
        weights = table.numbers(roles.weights, request.decimal, request.missing).astype(float)
        weights = np.tile(np.ma.filled(weights[0], np.nan), len(series))
    axes, positions = _indexed(columns, series, request)
    shape = tuple(map(len, axes.labels.values()))[: positions.shape[1]]
    notes = [dict(zip(names, row, strict=False)) for row in below]
    margins = Margins(above, notes, series, time)
    unused = tuple(names[k] for k in roles.free() if names[k])

    def locate(entry: int) -> str:
        return table.locate(entry % values.shape[1])

    return Entries(values.ravel(), shape, positions, locate, axes, weights, margins, unused)


def _indexed(
    columns: Sequence[Column], series: Sequence[str], request: Request
) -> tuple[Axes, HostArray]:
    """Return the modes, and the position of each value: column by column, and then row by row."""
    labels, coordinates, indices = {}, {}, []
    keeps_rows = request.wide and len(columns) == 1
    for column in columns:
        texts, of_code = index_labels(column, request.decimal, request.dayfirst, keeps_rows)
        labels[column.name] = tuple(texts)
        indices.append(of_code.take(column.codes))
        if column.typed is not None:
            typed = column.typed[np.unique(of_code, return_index=True)[1]]
            coordinates[column.name] = coordinate_of(column.name, typed)
    if request.wide or len(columns) == 1:
        labels[distinct([*labels, "series"])[-1]] = tuple(series)
    if request.wide:
        indices.append(np.arange(len(series), dtype=np.int32)[:, None])
    axes = Axes(labels, coordinates, is_wide=request.wide, dayfirst=request.dayfirst)
    return axes, np.stack(np.broadcast_arrays(*indices), -1).reshape(-1, len(indices))


class _Roles:
    """The positions of the columns of labels, values and weights: as asked for, or by default."""

    def __init__(self, table: Table, request: Request) -> None:
        self._table, self._names, self._request = table, table.names, request
        self._column = functools.cache(lambda k: with_dates(table.column(k)))
        self.choose = "Choose with " + option("index", ...) + " and " + option("value", ...)
        self.choose += f". {listing(table.names)}"
        self.labels = [find("index", key, table.names) for key in request.index or ()]
        self.values = [find("value", key, table.names) for key in request.value]
        self.weights = [find("weight", k, table.names) for k in [request.weight] if k is not None]
        if len(set(used := self.labels + self.values + self.weights)) < len(used):
            raise ValueError("a column is used twice. " + self.choose)

    def free(self) -> list[int]:
        """Return the columns that have no role."""
        used = {*self.labels, *self.values, *self.weights}
        return [k for k in range(len(self._names)) if k not in used]

    def long(self) -> list[Column]:
        """Return the labels. By default the column "value", or the last, holds the values."""
        names, is_open = self._names, self._request.index is None
        likely = [k for k in self.free() if name_key(names[k]) == "value"] or self.free()
        self._choose_values(likely[-1:] if is_open or len(self.free()) == 1 else [])
        self.labels = self.free() if is_open else self.labels
        if any(names) and {"%Y", "%m", "%d"} <= self._parts(self.labels, True).keys():
            warn(
                "Year, month and day are three modes, in which every month has the same days. "
                "For one mode of time, pass " + _WIDE + "."
            )
        columns = [*map(self._column, self.labels)]
        is_unnamed = is_open and columns and any(names) and not names[self.labels[0]]
        return columns[1:] if is_unnamed and _numbers_rows(columns[0]) else columns

    def wide(self) -> tuple[list[Column], clock.Clock | None]:
        """Return the labels, with the parts of a time as one. All other columns hold values."""
        is_open = self._request.index is None
        parts = self._parts(self.free() if is_open else self.labels, not is_open)
        if is_open and len(parts) == len(self.free()) and not self.values:  # such as year, mm
            parts = {}
        modes, repeats = self._keys(parts) if is_open and self.free() else (self.labels, [])
        self.labels = modes + repeats
        self._choose_values([k for k in self.free() if self._names[k] or not self._is_blank(k)])
        columns = {k: self._column(k) for k in modes}
        if is_open and not modes:
            rows = np.arange(len((series := self._column(self.values[0])).codes), dtype=np.int32)
            return [Column("index", [*map(str, rows)], rows, series.locate_row, True)], None
        if not parts or not columns.keys() >= {*parts.values()}:
            if modes and any(self._names) and not self._names[modes[0]]:
                columns[modes[0]] = replace(columns[modes[0]], name="index")
            return [*columns.values()], None
        name = distinct([*(self._names[k] for k in modes if k not in parts.values()), "time"])[-1]
        first, *others = parts.values()
        pieces = {part: columns[k] for part, k in parts.items()}
        columns[first], time = clock.joined(pieces, name, self._request.dayfirst)
        return [column for k, column in columns.items() if k not in others], time

    def numbers(self) -> HostArray:
        """Read the values. By default, a wide table's columns of words are left out."""
        request, fix = self._request, " Or the values are in another column"
        fix += ". " if request.wide else "; for several, pass " + _WIDE + ". "
        fix = "" if request.value else fix + self.choose
        try:
            return self._table.numbers(self.values, request.decimal, request.missing, fix)
        except ValueError:
            wordy = [*filter(self._holds_words, self.values)] if request.wide else []
            if request.value or len(wordy) in (0, len(self.values)):
                raise
        listed = ", ".join(quoted(self._column(k).name) for k in wordy)
        warn(f"Columns without numbers are left out, also of any output: {listed}. " + self.choose)
        self.values = [k for k in self.values if k not in wordy]
        return self.numbers()

    def _holds_words(self, position: int) -> bool:
        words = {*map(str.strip, self._column(position).texts)}.difference(self._request.missing)
        has_numbers = any(re.match(r"\W*\d", word) for word in words)
        return not has_numbers and None in map(to_number, words)

    def _is_blank(self, position: int) -> bool:
        return any(self._names) and not "".join(self._column(position).texts).strip()

    def _choose_values(self, default: list[int]) -> None:
        if not (self.values or default):
            leaves = f" leaves {len(self.free())} columns that may hold the values. "
            raise ValueError(option("index") + leaves + self.choose)
        self.values = self.values or default

    def _parts(self, among: Sequence[int], is_chosen: bool) -> dict[str, int]:
        names = {k: self._names[k] for k in among}
        return clock.find_parts(names, self._column, is_chosen, self._request.dayfirst)

    def _keys(self, parts: dict[str, int]) -> tuple[list[int], list[int]]:
        """Find the columns that label a wide table's rows, and those that only say so again."""
        (start, *others), time = self.free(), [*parts.values()]
        first = self._column(start)
        if first.is_time and clock.CLOCK not in parts and (first.is_unique or start not in time):
            has_end = others and all(
                stamp_form(self._column(k).texts[0]) for k in (start, others[0])
            )
            return [start], others[:1] if has_end else []  # of an interval, beside its start
        if not (time or (self.values and first.is_unique)):
            named = (k for k in others if TIME_NAME.search(self._names[k]))
            time = [k for k in named if self._column(k).is_time][:1]
        if not time and _is_a_series(first, is_named=any(self._names)):
            return [], []
        if not time or start in time:
            return time or [start], []
        if _numbers_rows(first) or name_key(self._names[start]) in ("", "unnamed: 0"):
            return time, [start]
        if _holds_measurements(first) and are_key([self._column(k).codes for k in time]):
            return time, []
        return [start] if first.is_unique else [start, *time], []


def _numbers_rows(column: Column) -> bool:
    """Recognize row numbers, such as pandas and R write."""
    return column.is_unique and all(map(str.isdecimal, column.texts))


def _holds_measurements(column: Column) -> bool:
    texts = column.texts
    return len(texts) > 1 and all(is_number(text) or to_number(text) is not None for text in texts)


def _is_a_series(column: Column, is_named: bool) -> bool:
    """Recognize numbers that cannot be labels: they waver, with two of gaps, decimals, repeats."""
    if not _holds_measurements(column):
        return False
    numbers = np.array([to_number(text.replace(",", ".")) for text in column.texts], float)
    steps = np.diff(numbers[column.codes][np.isfinite(numbers[column.codes])])
    has_gaps, has_decimals = np.isnan(numbers).any(), (numbers > np.floor(numbers)).any()
    signs = [has_gaps, has_decimals, not (is_named and column.is_unique)]
    return bool((steps > 0).any() and (steps < 0).any() and sum(signs) > 1)


def _looks_wide(columns: Sequence[Column]) -> bool:
    """Recognize too many columns, or a grid of labels with one row each and numbers beside it."""
    rows = len(columns[0].codes)
    splits = ((columns[:count], columns[count:]) for count in range(1, len(columns) - 1))
    return len(columns) > _MOST_MODES or any(
        rows * len(rest) >= _FEWEST_WIDE_CELLS
        and rows <= math.prod(len(column.texts) for column in key) <= 2 * rows
        and all(map(_holds_measurements, rest))
        and are_key([column.codes for column in key])
        for key, rest in splits
    )


def _refuse_doubtful_defaults(
    columns: Sequence[Column], name: str, values: HostArray, choose: str
) -> None:
    if name_key(name) != "value" and _looks_wide(columns):
        hint = "Pass " + _WIDE + ", or confirm which columns are modes. "
        raise ValueError("the table looks wide, with several values in a row. " + hint + choose)
    earliest, latest = _UNIX_TIMES
    if ((values > earliest) & (values < latest) & (values == np.floor(values))).all():
        raise ValueError("the last column looks like time stamps, not values. " + choose)
    for column in columns:
        texts, half = column.texts, len(column.codes) / 2
        # Beside a column that tells all rows apart, a few dozen distinct numbers are enough.
        is_doubtful = len(texts) > max(min(half, 30) if columns[0].is_unique else half, 3)
        if is_doubtful and _holds_measurements(column) and set("".join(texts)) & set(".,"):
            raise ValueError(
                f"column {column.name} looks like values, not labels; a table must have one row "
                "per entry. If it has a column per series, pass " + _WIDE + ". " + choose
            )
