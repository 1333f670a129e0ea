"""The rows of a pandas DataFrame."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._io.tables.columns import Column, clean
from trmanifold._io.tables.numbers import to_numbers


class FrameTable:
    """A DataFrame, whose named index levels count as its first columns."""

    def __init__(self, frame: Any) -> None:
        if frame.empty:
            raise ValueError("it is empty. Give it a row per observed entry.")
        levels = [
            frame.index.get_level_values(k)
            for k, name in enumerate(frame.index.names)
            if name is not None and name not in frame.columns
        ]
        self._series = levels + [series for _, series in frame.items()]
        self.names = [clean(str(series.name)) for series in self._series]

    def selector(self, key: Any) -> Any:
        """Prefer a column's label to a position, as pandas does."""
        return str(key) if str(key) in self.names else key

    def locate(self, row: int) -> str:
        """Return the place of a row, counted as `iloc` counts."""
        return f"row {row}"

    def read(
        self, index: Sequence[int], value: int, decimal: str | None, fix: str
    ) -> tuple[list[Column], HostArray]:
        """Read the columns of labels, and one of numbers."""
        labels, series = [self._column(k) for k in index], self._series[value]
        if series.dtype.kind in "biuf":
            single = series.dtype.kind == "f" and getattr(series.dtype, "itemsize", 8) <= 4
            return labels, series.to_numpy(np.float32 if single else np.float64, na_value=np.nan)
        column = self._column(value)
        numbers = to_numbers(
            [column.texts], column.locate, decimal=decimal, usual_mark=".", fix=fix
        )
        return labels, numbers[column.codes]

    def _column(self, position: int) -> Column:
        series, name = self._series[position], self.names[position] or str(position)
        has_order = series.dtype.kind in "biufmM" or bool(getattr(series.dtype, "ordered", False))
        try:
            codes, distinct = series.factorize(sort=has_order)
        except TypeError as error:
            raise ValueError(f"column {name} must hold text, numbers or dates ({error}).") from None
        texts = list(distinct.astype(str))
        if (absent := codes < 0).any():
            codes, texts = np.where(absent, len(texts), codes), [*texts, ""]
        return Column(name, texts, codes, self.locate, is_sorted=has_order)
