"""Tables of labels without values: the entries that a model is asked for."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._data import order
from trmanifold._data.notation import to_number
from trmanifold._io import formats
from trmanifold._io.errors import naming, quoted
from trmanifold._io.tables.columns import (
    Column,
    Selector,
    clean,
    find,
    listing,
    mode_names,
    name_key,
)
from trmanifold._io.tables.dates import with_dates
from trmanifold._io.tables.delimited import TextTable
from trmanifold._io.tables.labels import cleaned
from trmanifold._io.tables.layout import detect_layout
from trmanifold._io.text import read_text

_MAYBE_GROUPED = re.compile(r"[.,]\d{3}\s*$")


def read_queries(
    path: Path,
    shape: Sequence[int],
    labels: Mapping[str, Sequence[str]] | None,
    *,
    index: Sequence[Selector] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    base: int = 0,
) -> HostArray:
    """Return the (m, d) indices of a table's rows, in its order, for a model of this shape.

    The table holds the model's `labels`, or if it has none, indices that count from `base`. A row
    with the names of the modes, or those in `index`, is the header. Among labels, any other row
    counts as one only with ``header=True``, because it looks the same as a row of unknown labels.
    """
    modes = mode_names(labels, len(shape))
    with naming(path):
        if (form := formats.format_of(path)) not in (formats.TEXT, formats.TNS):
            raise ValueError(f"queries must be a text table, not {form.name}. Save them as CSV.")
        names = [name for name in index or modes if isinstance(name, str) and header is not False]
        text, header = read_text(path, encoding), bool(header) if labels else header
        table = TextTable(text, detect_layout(text, names, header, min_columns=len(modes)))
        if index is None:
            named = set(map(name_key, modes)) & set(map(name_key, table.names))
            index = modes if named else range(len(table.names))
        if len(index) != len(modes):
            raise ValueError(
                f"the model's modes are {', '.join(modes)}. Name them in a header, or choose "
                f"{len(modes)} columns with " + option("index", ...) + f". {listing(table.names)}"
            )
        positions = [find("index", selector, table.names) for selector in index]
        if len(set(positions)) < len(positions):
            raise ValueError(option("index") + f" asks for a column twice. {listing(table.names)}")
        columns = list(map(table.column, positions))
        if labels is None:
            return np.stack([_indices(c, n, base) for c, n in zip(columns, shape, strict=True)], 1)
        fix = f" If this is a header, name the modes {', '.join(modes)} in it, or pass "
        fix = "" if any(table.names) else fix + option("header", True) + "."
        pairs = zip(columns, labels.values(), strict=False)
        return np.stack([_matched(column, known, fix) for column, known in pairs], 1)


def _matched(column: Column, labels: Sequence[str], fix: str) -> HostArray:
    """Find each row's label by its text, or else by its time: spreadsheets respell dates."""
    known = {clean(label): k for k, label in enumerate(labels)}
    found = [known.get(text, -1) for text in cleaned(column)]
    if -1 in found and (times := _times(labels)):
        at = dict(zip(times, range(len(times)), strict=True))
        found = [at.get(time, -1) for time in _times(cleaned(with_dates(column)))] or found
    if -1 in found:
        code = found.index(-1)
        raise ValueError(
            f"{column.locate(code)}: the label {quoted(column.texts[code])} is unknown. Labels "
            f"must match as text, and known ones look like {quoted(labels[0])}." + fix
        )
    return np.array(found, np.int32)[column.codes]


def _times(labels: Sequence[str]) -> list[object]:
    """Return the times that the labels stand for beyond doubt, or none."""
    texts = np.array(labels, object)
    times = order.times(texts, None)
    return [] if times is None or order.may_be_dayfirst_or_not(texts) else list(times)


def _indices(column: Column, size: int, base: int) -> HostArray:
    # In "1.000" and "1,000" the mark may or may not group digits.
    numbers = [None if _MAYBE_GROUPED.search(text) else to_number(text) for text in column.texts]
    for code, number in enumerate(numbers):
        if number is None or not (number.is_integer() and base <= number < size + base):
            raise ValueError(
                f"{column.locate(code)}: {quoted(column.texts[code])} is not an index from {base} "
                f"to {size + base - 1}. The model has no labels; "
                + option("base", ...)
                + " says where indices start."
            )
    return np.array(numbers, np.float64).astype(np.int32)[column.codes] - base
