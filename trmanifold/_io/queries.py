"""Tables of labels without values: the entries that a model is asked for."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._data.notation import to_number
from trmanifold._io.errors import naming, quoted
from trmanifold._io.tables.columns import (
    Column,
    Labels,
    Selector,
    find,
    listing,
    mode_names,
    name_key,
)
from trmanifold._io.tables.delimited import TextTable
from trmanifold._io.tables.labels import match_labels
from trmanifold._io.tables.layout import detect_layout
from trmanifold._io.text import read_text

_MAYBE_GROUPED = re.compile(r"[.,]\d{3}\s*$")


def read_queries(
    path: Path,
    shape: Sequence[int],
    labels: Labels | None,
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
    modes = mode_names(labels, len(shape))[: len(shape)]
    with naming(path):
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
        fix += option("header", True) + "."
        pairs = zip(columns, labels.values(), strict=False)
        fix = "" if any(table.names) else fix
        return np.stack([match_labels(column, known, fix) for column, known in pairs], 1)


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
