"""Tables whose columns have types: those of pandas, Polars and Arrow, and Parquet files."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._io.entries import Entries
from trmanifold._io.errors import check_memory, parsing
from trmanifold._io.labelled import arrow
from trmanifold._io.labelled.frames import numbers_of
from trmanifold._io.tables.columns import Column, clean
from trmanifold._io.tables.rows import Rows
from trmanifold._io.tables.table import Request, read_table


class FrameTable:
    """A DataFrame, whose named index levels count as its first columns."""

    def __init__(self, frame: Any, rows: Sequence[int] | None = None) -> None:
        if frame.empty:
            raise ValueError("it is empty. Give it a row per observed entry.")
        levels = [
            frame.index.get_level_values(k)
            for k, name in enumerate(frame.index.names)
            if name is not None and name not in frame.columns
        ]
        self._series = levels + [series for _, series in frame.items()]
        self._rows = rows or range(len(frame))
        self.names = [clean(str(series.name)) for series in self._series]

    def locate(self, row: int) -> str:
        """Count as `iloc` does, unless the rows' numbers were given."""
        return f"row {self._rows[row]}"

    def column(self, position: int) -> Column:
        """Keep the order and the type of labels that are no text."""
        series, name = self._series[position], self.names[position] or str(position)
        has_order = series.dtype.kind in "biufmM" or bool(getattr(series.dtype, "ordered", False))
        try:
            codes, distinct = series.factorize(sort=has_order)
        except TypeError as error:
            raise ValueError(f"column {name} must hold text, numbers or dates ({error}).") from None
        texts = list(distinct.astype(str))
        if (absent := codes < 0).any():
            codes, texts = np.where(absent, len(texts), codes), [*texts, ""]
        typed = None if distinct.inferred_type == "string" else distinct.rename(name)
        return Column(name, texts, codes, self.locate, has_order, typed)

    def numbers(
        self, positions: Sequence[int], decimal: str | None, words: Sequence[str], fix: str = ""
    ) -> HostArray:
        """Keep the columns' own types, and mask their gaps."""
        from trmanifold._io.tables.numbers import to_numbers  # Arrow is slow to import

        def read(position: int) -> HostArray:
            if self._series[position].dtype.kind in "biufc":
                return numbers_of(self._series[position])
            column = self.column(position)
            return to_numbers([column.texts], column.locate, decimal, words, ".", fix)[column.codes]

        return np.ma.stack([*map(read, positions)])


def read(frame: Any, **options: Any) -> Entries:
    """Read a table in memory. As in pandas, a number picks the column of that name, if any."""
    frame, request = arrow.to_frame(frame) if arrow.is_table(frame) else frame, Request(**options)
    if frame.index.names == [None] and _is_only_key(frame, request):
        frame = frame.rename_axis("index")
    table = FrameTable(frame)

    def named(key: Any) -> Any:
        return str(key) if key is not None and str(key) in table.names else key

    index, value = request.index and [*map(named, request.index)], [*map(named, request.value)]
    request = request._replace(index=index, value=value, weight=named(request.weight))
    return read_table(table, request)


def _is_only_key(frame: Any, request: Request) -> bool:
    """Tell whether an unnamed index labels the rows, because the first column cannot."""
    if request.index is not None or frame.empty or frame.shape[1] == 1:
        return frame.shape[1] == 1 or "index" in {*(request.index or ())}.difference(frame)
    first, counts_rows = frame.iloc[:, 0], frame.index.tolist() == [*range(len(frame))]
    is_key = first.is_unique and (counts_rows or first.is_monotonic_increasing)
    return request.wide and first.dtype.kind in "iuf" and (first.hasnans or not is_key)


def read_parquet(path: Path, **options: Any) -> Entries:
    """Read a table. An index that does more than count the rows is its first column."""
    import pyarrow.parquet

    pandas = optional.require("pandas", "Reading a Parquet file")
    with path.open("rb") as file, parsing("Parquet"):
        held = pyarrow.parquet.read_metadata(file)
        check_memory(48 * held.num_rows * held.num_columns)
        frame = pandas.read_parquet(file)
    is_lost = frame.index.names == [None] and frame.index.dtype.kind != "i"
    return read(frame.rename_axis("index") if is_lost else frame, **options)


def save_parquet(draft: Path, rows: Rows) -> None:
    """Write labels as text, unless Parquet has their type."""
    frame = rows.frame()
    infer = optional.require("pandas", "Writing a Parquet file").api.types.infer_dtype
    texts = [
        k for k in frame if frame[k].dtype == object and infer(frame[k]) not in ("date", "time")
    ]
    with draft.open("wb") as file:
        frame.astype(dict.fromkeys(texts, str)).to_parquet(file)
