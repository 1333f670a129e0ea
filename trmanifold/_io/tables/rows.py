"""The table that is written: its columns, and the rows that stood around the input's header."""

import contextlib
import datetime
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._data.axes import Axes
from trmanifold._io.labelled.indexes import distinct, index_of
from trmanifold._io.plan import Plan
from trmanifold._io.tables.clock import Clock
from trmanifold._io.tables.columns import mode_names


class Margins(NamedTuple):
    """What a table's file holds besides labels and values."""

    above: Sequence[Sequence[str]] = ()  # titles and comments
    below: Sequence[Mapping[str, str]] = ()  # units and the like, by the name of their column
    series: Sequence[str] = ("",)  # the columns that held the values
    clock: Clock | None = None


class Rows(NamedTuple):
    """Columns of labels or indices, and then of values."""

    names: Sequence[str]
    modes: Sequence[int]  # of each column of labels
    texts: Sequence[Sequence[str] | None]  # of each index, if the column has labels
    indices: HostArray
    values: Sequence[HostArray]
    axes: Axes | None
    above: Sequence[Sequence[str]] = ()
    below: Sequence[Sequence[str]] = ()

    def frame(self) -> Any:
        """Return a DataFrame, with labels in the types that the input gave them."""
        columns = []
        for mode, texts in zip(self.modes, self.texts, strict=True):
            at: Any = self.indices[:, mode]
            if texts and self.modes.count(mode) > 1:  # a part of a time
                at = _typed(texts)[at]
            elif self.axes:
                at = index_of(self.axes, mode)[at]
            columns.append(at)
        named = dict(zip(distinct(self.names), [*columns, *self.values], strict=True))
        return optional.require("pandas", "Writing this table").DataFrame(named)


def _typed(texts: Sequence[str]) -> HostArray:
    for read in int, datetime.date.fromisoformat, datetime.time.fromisoformat:
        with contextlib.suppress(ValueError):
            return np.array([*map(read, texts)])
    return np.array(texts, object)


def rows_of(
    indices: HostArray,
    values: Mapping[str, HostArray],
    axes: Axes | None,
    clock: Clock | None = None,
) -> Rows:
    """Make a row of each row of `indices`. A time that came in several columns gets them back."""
    columns = []
    for mode, name in enumerate(mode_names(axes.labels if axes else None, indices.shape[1])):
        labels = axes.labels[axes.names[mode]] if axes else None
        parts = clock.columns(labels) if labels and clock and clock.mode == name else {name: labels}
        columns += [(part, mode, texts) for part, texts in parts.items()]
    names, modes, texts = zip(*columns, strict=True)
    return Rows([*names, *values], modes, texts, indices, [*values.values()], axes)


def table_of(tensors: Mapping[str, HostArray], plan: Plan) -> Rows:
    """Lay out a filled tensor: wide if its input was, and else with a row per entry."""
    axes, tensor = plan.axes, tensors["value"]
    margins = plan.original if isinstance(plan.original, Margins) else Margins()
    if axes and axes.is_wide:
        series = axes.labels[axes.names[-1]]
        names = [n if key == "value" else f"{n}_{key}" for n in series for key in tensors]
        cells = np.stack(list(tensors.values()), -1).reshape(-1, len(names))
        indices = np.argwhere(np.ones(tensor.shape[:-1], bool))
        values = dict(zip(distinct(names), cells.T, strict=True))
    else:
        exists = ~np.isnan(tensor)
        indices, values = np.argwhere(exists), {key: t[exists] for key, t in tensors.items()}
    rows = rows_of(indices, values, axes, margins.clock)
    origins = [*rows.names[: len(rows.modes)], *(name for name in margins.series for _ in tensors)]
    below = [[note.get(name, "") for name in origins] for note in margins.below]
    return rows._replace(above=margins.above, below=below)
