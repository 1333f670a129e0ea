"""Long tables: a row per entry, with a column of labels per mode and a column of values."""

import math
from collections.abc import Sequence

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._data.notation import is_number, to_number
from trmanifold._data.observations import _may_repeat
from trmanifold._io.entries import Entries
from trmanifold._io.tables.columns import Column, Selector, find, listing, name_key
from trmanifold._io.tables.delimited import TextTable
from trmanifold._io.tables.frame import FrameTable
from trmanifold._io.tables.labels import index_labels

_UNIX_TIMES = (6e8, 4e9)  # seconds, from 1989 to 2096
_MOST_MODES = 12  # that are assumed without being asked for
_FEWEST_WIDE_CELLS = 50  # a smaller table can look wide by chance


def read_table(
    table: TextTable | FrameTable,
    index: Sequence[Selector] | None,
    value: Selector | None,
    decimal: str | None,
    dayfirst: bool | None,
) -> Entries:
    """Read the entries. By default the column "value", or the last, holds the values."""
    choose = f"Choose with index= and value=. {listing(table.names)}"
    modes, measured = _choose_columns(table.names, index, value, choose)
    fix = f" If this is the wrong column, pass value=. {listing(table.names)}"
    columns, values = table.read(modes, measured, decimal, fix if value is None else "")
    if index is None:
        if any(table.names) and modes and not table.names[modes[0]] and _numbers_rows(columns[0]):
            del columns[0]
        if value is None:
            if name_key(table.names[measured]) != "value" and _is_wide(columns):
                raise ValueError(
                    "the table looks wide, with several values in a row. Give each entry a row, as "
                    f"pandas.melt does, or confirm which columns are modes. {choose}"
                )
            _refuse_doubtful_defaults(columns, values, choose)
    if len(columns) < 2:
        raise ValueError(f"a tensor needs at least 2 columns of labels. {choose}")
    if len({column.name for column in columns}) < len(columns):
        raise ValueError(f"two modes have the same name. Rename one. {listing(table.names)}")
    labels, indices = zip(*(index_labels(c, decimal, dayfirst) for c in columns), strict=True)
    named = {column.name: texts for column, texts in zip(columns, labels, strict=True)}
    return Entries(np.stack(indices, 1), values, tuple(map(len, labels)), table.locate, named)


def _choose_columns(
    names: Sequence[str], index: Sequence[Selector] | None, value: Selector | None, choose: str
) -> tuple[list[int], int]:
    modes = [find("index", selector, names) for selector in index or ()]
    others = [k for k in range(len(names)) if k not in modes]
    if value is None and index is not None and len(others) != 1:
        raise ValueError(f"index leaves {len(others)} columns that may hold the values. {choose}")
    likely = [k for k in others if name_key(names[k]) == "value"] or others
    measured = likely[-1] if value is None else find("value", value, names)
    if index is None:
        modes = [k for k in others if k != measured]
    if len({*modes, measured}) <= len(modes):
        raise ValueError(f"index and value use a column twice. {choose}")
    return modes, measured


def _numbers_rows(column: Column) -> bool:
    """Recognize the row numbers that pandas and R write, in a column without a name."""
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
            and not _may_repeat(np.stack([column.codes for column in key], 1))
        ):
            return True
    return False


def _holds_measurements(column: Column) -> bool:
    texts = column.texts
    return len(texts) > 1 and all(is_number(text) or to_number(text) is not None for text in texts)


def _refuse_doubtful_defaults(columns: Sequence[Column], values: HostArray, choose: str) -> None:
    earliest, latest = _UNIX_TIMES
    if ((values > earliest) & (values < latest) & (values == np.floor(values))).all():
        raise ValueError(f"the last column looks like time stamps, not values. {choose}")
    for column in columns:
        texts = column.texts
        seldom_repeats = len(texts) > max(len(column.codes) / 2, 3)
        if seldom_repeats and all(map(is_number, texts)) and set("".join(texts)) & set(".,"):
            raise ValueError(
                f"column {column.name} looks like values, not labels; a table must have one row "
                f"per entry. {choose}"
            )
