"""Tables: long, with a row per entry, or wide, with a column per index of the last mode."""

import functools
import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._data.axes import Axes
from trmanifold._data.notation import is_number, stamp_form, to_number
from trmanifold._data.repeats import find_repeats
from trmanifold._io.entries import Entries
from trmanifold._io.labelled.indexes import coordinate_of, distinct
from trmanifold._io.source import Stored
from trmanifold._io.tables import clock
from trmanifold._io.tables.columns import Column, Selector, find, listing, name_key
from trmanifold._io.tables.delimited import TextTable
from trmanifold._io.tables.frame import FrameTable
from trmanifold._io.tables.labels import index_labels
from trmanifold._io.tables.layout import HEAD_ROWS, Layout, detect_layout
from trmanifold._io.tables.rows import Margins

Table: TypeAlias = TextTable | FrameTable

_UNIX_TIMES = (6e8, 4e9)  # seconds, from 1989 to 2096
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average|gesamt|summe)\W*", re.IGNORECASE)
_MOST_MODES = 12  # that are assumed without being asked for
_FEWEST_WIDE_CELLS = 50  # a smaller table can look wide by chance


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


def read_delimited(text: bytes, request: Request) -> Stored:
    """Read a table in CSV, TSV or a like form."""
    table = TextTable(text, layout := request.layout(text))
    return _read(table, request, layout._replace(above=[*layout.above, *table.comments]))


def read_cells(cells: Any, request: Request) -> Stored:
    """Read the table that lies among the cells of a sheet."""
    comments = int(cells.iloc[:, 0].astype(str).str.startswith("#").cummin().sum())
    head = cells[: comments + HEAD_ROWS].map(
        lambda cell: re.sub(r"[\r\n]", " ", str(cell)), na_action="ignore"
    )
    layout = request.layout(head.to_csv(sep="\t", header=False, index=False).encode())
    body = cells.iloc[layout.lines_above :, : len(layout.names)].dropna(how="all").infer_objects()
    table = FrameTable(body.set_axis(layout.names, axis=1), body.index.tolist())
    return _read(table, request, layout)


def read_frame(frame: Any, request: Request) -> Stored:
    """Read a DataFrame. As in pandas, a number picks the column of that name if there is one."""
    if frame.index.names == [None] and _is_only_key(frame, request):
        frame = frame.rename_axis("index")
    table = FrameTable(frame)

    def label(key: Any) -> Any:
        return str(key) if key is not None and str(key) in table.names else key

    index, value = request.index and [*map(label, request.index)], [*map(label, request.value)]
    return _read(table, request._replace(index=index, value=value, weight=label(request.weight)))


def _is_only_key(frame: Any, request: Request) -> bool:
    """Tell whether an unnamed index labels the rows, because the first column cannot."""
    if request.index is not None or frame.empty or frame.shape[1] == 1:
        return frame.shape[1] == 1 or "index" in {*(request.index or ())}.difference(frame)
    first, counts_rows = frame.iloc[:, 0], frame.index.tolist() == [*range(len(frame))]
    is_key = first.is_unique and (counts_rows or first.is_monotonic_increasing)
    return request.wide and first.dtype.kind in "iuf" and (first.hasnans or not is_key)


def _read(table: Table, request: Request, layout: Layout | None = None) -> Stored:
    """Read the entries. By default the column "value", or the last, holds the values."""
    names, listed, column = table.names, listing(table.names), functools.cache(table.column)
    choose = "Choose with " + option("index", ...) + " and " + option("value", ...) + f". {listed}"
    modes, measured, weighing = _choose_columns(names, request, choose)
    columns, taken, time = _labels(names, column, modes, measured, request)
    measured = [k for k in measured if k not in taken] or measured
    wide = "" if request.wide else "; for several, pass " + option("wide", True)
    fix = "" if request.value else " Or the values are in another column" + wide + ". " + choose
    values = table.numbers(measured, spelling := (request.decimal, request.missing), fix)
    weights = table.numbers(weighing, spelling, "")[0] if weighing else None
    if request.wide and not time and any(names) and not names[modes[0] if modes else 0]:
        columns[:1] = [replace(column, name="index") for column in columns[:1]]
    if request.index is None and not request.wide:
        if any(names) and modes and not names[modes[0]] and _numbers_rows(columns[0]):
            del columns[0]
        if not request.value:
            if name_key(names[measured[0]]) != "value" and _is_wide(columns):
                hint = "Pass " + option("wide", True) + ", or confirm which columns are modes. "
                raise ValueError(
                    "the table looks wide, with several values in a row. " + hint + choose
                )
            _refuse_doubtful_defaults(columns, np.ma.filled(values[0], 0).real, choose)
    if not columns:
        raise ValueError("the table needs a column of labels. " + choose)
    if len(columns) == 1:  # with more, the other labels of such a row are empty
        _refuse_a_total(columns[0])
    series = [names[k] or str(k) for k in measured]
    if len({column.name for column in columns}) < len(columns) or len(set(series)) < len(series):
        raise ValueError(f"two columns have the same name. Rename one. {listed}")
    notes = [dict(zip(names, row, strict=False)) for row in (layout.below if layout else ())]
    notes = [note | {"": note.get(series[0], "")} for note in notes]  # that of the values
    margins = Margins(layout.above if layout else (), notes, time)
    unused = [name for k, name in enumerate(names) if name and k not in taken + measured + weighing]
    return Stored(_entries(table, request, columns, series, values, weights), margins, (*unused,))


def _labels(
    names: Sequence[str],
    column: Callable[[int], Column],
    modes: list[int],
    measured: Sequence[int],
    request: Request,
) -> tuple[list[Column], list[int], clock.Clock | None]:
    """Read the labels, with the parts of a time as one. Also tell which columns that took."""
    is_open = request.wide and request.index is None
    free = [k for k in range(len(names)) if not (request.value and k in measured)]
    tried = {k: names[k] for k in (free if is_open else modes)}
    parts = clock.find_parts(tried, column, not is_open, request.dayfirst)
    if not request.wide and {"%Y", "%m", "%d"} <= parts.keys() and any(names):
        warn(
            "Year, month and day are three modes, in which every month has the same days. "
            "For one mode of time, pass " + option("wide", True) + "."
        )
    taken = [*modes, *parts.values()]
    if is_open:
        is_unique, is_part = len(column(0).texts) == len(column(0).codes), 0 in parts.values()
        if clock.is_time(column(0)) and clock.CLOCK not in parts and (is_unique or not is_part):
            has_end = 1 in free and all(stamp_form(column(k).texts[0]) for k in (0, 1))
            return [column(0)], [0, 1][: 1 + has_end], None  # of an interval, beside its start
        is_counter = _numbers_rows(column(0)) or name_key(names[0]) in ("", "unnamed: 0")
        if not parts or (is_unique and not is_part and not is_counter):
            return [column(0)], [0], None
        modes = [*([] if is_part or is_counter else [0]), *parts.values()]
    if not (request.wide and parts):
        return [*map(column, modes)], taken, None
    name = distinct([*(names[k] for k in modes if k not in parts.values()), "time"])[-1]
    joined, time = clock.joined({p: column(k) for p, k in parts.items()}, name, request.dayfirst)
    first, *others = parts.values()
    return [joined if k == first else column(k) for k in modes if k not in others], taken, time


def _entries(
    table: Table,
    request: Request,
    columns: Sequence[Column],
    series: Sequence[str],
    values: HostArray,
    weights: HostArray | None,
) -> Entries:
    labels, coordinates, indices, (width, height) = {}, {}, [], values.shape
    keeps_rows = request.wide and len(columns) == 1
    for column in columns:
        texts, of_code = index_labels(column, request.decimal, request.dayfirst, keeps_rows)
        labels[column.name] = tuple(texts)
        indices.append(np.broadcast_to(of_code.take(column.codes), values.shape))
        if column.typed is not None:
            typed = column.typed[np.unique(of_code, return_index=True)[1]]
            coordinates[column.name] = coordinate_of(column.name, typed)
    shape = tuple(map(len, labels.values())) + (width,) * request.wide
    if request.wide or len(columns) == 1:
        labels[distinct([*labels, "series"])[-1]] = tuple(series)
        indices.append(np.broadcast_to(np.arange(width, dtype=np.int32)[:, None], values.shape))
    return Entries(
        np.stack(indices, -1).reshape(values.size, -1),
        values.ravel(),
        shape,
        lambda entry: table.locate(entry % height),
        Axes(labels, coordinates, is_wide=request.wide, dayfirst=request.dayfirst),
        None if weights is None else np.tile(np.ma.filled(weights.astype(float), np.nan), width),
    )


def _choose_columns(
    names: Sequence[str], request: Request, choose: str
) -> tuple[list[int], list[int], list[int]]:
    index = [0] if request.wide and request.index is None else request.index
    modes = [find("index", selector, names) for selector in index or ()]
    measured = [find("value", selector, names) for selector in request.value]
    weighing = [] if request.weight is None else [find("weight", request.weight, names)]
    others = [k for k in range(len(names)) if k not in modes + weighing]
    is_open = index is not None and len(others) > 1 and not request.wide
    if not measured and (is_open or not others):
        raise ValueError(
            option("index") + f" leaves {len(others)} columns that may hold the values. " + choose
        )
    likely = [k for k in others if name_key(names[k]) == "value"] or others
    measured = measured or (others if request.wide else likely[-1:])
    modes = [k for k in others if k not in measured] if index is None else modes
    if len(set(used := modes + measured + weighing)) < len(used):
        raise ValueError("a column is used twice. " + choose)
    return modes, measured, weighing


def _numbers_rows(column: Column) -> bool:
    """Recognize row numbers, such as pandas and R write."""
    return len(column.texts) == len(column.codes) and all(map(str.isdecimal, column.texts))


def _is_wide(columns: Sequence[Column]) -> bool:
    """Recognize too many columns, or a grid of labels with one row each and numbers beside it."""
    if len(columns) > _MOST_MODES:
        return True
    for count in range(1, len(columns) - 1):
        key, rest, rows = columns[:count], columns[count:], len(columns[0].codes)
        if (
            rows * len(rest) >= _FEWEST_WIDE_CELLS
            and rows <= math.prod(len(column.texts) for column in key) <= 2 * rows
            and all(map(_holds_measurements, rest))
            and not len(find_repeats(np.stack([column.codes for column in key], 1))[0])
        ):
            return True
    return False


def _holds_measurements(column: Column) -> bool:
    texts = column.texts
    return len(texts) > 1 and all(is_number(text) or to_number(text) is not None for text in texts)


def _refuse_a_total(column: Column) -> None:
    if _TOTAL.fullmatch(column.texts[last := column.codes[-1]].strip()):
        raise ValueError(f"{column.locate(last)} looks like a summary of the others. Remove it.")


def _refuse_doubtful_defaults(columns: Sequence[Column], values: HostArray, choose: str) -> None:
    earliest, latest = _UNIX_TIMES
    if ((values > earliest) & (values < latest) & (values == np.floor(values))).all():
        raise ValueError("the last column looks like time stamps, not values. " + choose)
    for column in columns:
        texts = column.texts
        seldom_repeats = len(texts) > max(len(column.codes) / 2, 3)
        if seldom_repeats and all(map(is_number, texts)) and set("".join(texts)) & set(".,"):
            raise ValueError(
                f"column {column.name} looks like values, not labels; a table must have one row "
                "per entry. " + choose
            )
