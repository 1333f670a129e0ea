"""The rows of a pandas DataFrame."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as arrow

from trmanifold._base.arrays import HostArray
from trmanifold._io.tables.columns import Column, clean
from trmanifold._io.tables.numbers import Spelling, to_numbers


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
        """Return the place of a row: as `iloc` counts, unless the rows' numbers were given."""
        return f"row {self._rows[row]}"

    def column(self, position: int) -> Column:
        """Read a column of labels."""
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

    def numbers(self, positions: Sequence[int], spelling: Spelling, fix: str) -> HostArray:
        """Read columns of numbers as the rows of a masked matrix."""
        return np.ma.stack([self._numbers(k, spelling, fix) for k in positions])

    def _numbers(self, position: int, spelling: Spelling, fix: str) -> HostArray:
        if (series := self._series[position]).dtype.kind in "biufc":
            dtype = getattr(series.dtype, "numpy_dtype", getattr(series.dtype, "subtype", None))
            values = series.copy().to_numpy(dtype, na_value=False)  # which may write into it
            return np.ma.array(values, mask=series.isna())
        column = self.column(position)
        texts = [arrow.array(column.texts, "string")]
        return to_numbers(texts, column.locate, spelling, ".", fix)[column.codes]
