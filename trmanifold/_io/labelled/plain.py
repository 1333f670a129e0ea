"""Arrays without labels: dense or masked."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations, axes_of, with_axes
from trmanifold._data.samples import Observed


@dataclass(frozen=True)
class Unpacked:
    """Samples, and the way back to what they came in."""

    observations: Observed
    shape: tuple[int, ...]  # the user's: (n,) for a series, whose observations have (n, 1)
    # From the filled tensor of `shape`, where NaN stays a gap. A list of samples has no way back.
    restore: Callable[[Array], Any] | None = None

    @property
    def axes(self) -> Axes | None:
        """The names and coordinates of the observations' modes."""
        return axes_of(self.observations) if isinstance(self.observations, Observations) else None


def observed(values: Array, gaps: HostArray | None, axes: Axes | None = None) -> Observations:
    """Collect the samples of a dense array. A series gets a second mode of size 1."""
    shape = (*values.shape, 1) if values.ndim == 1 else values.shape
    seen = None if gaps is None else ~gaps.reshape(shape)
    found = Observations.from_dense(arrays.namespace(values).reshape(values, shape), seen)
    return with_axes(found, axes)


def in_dtype(fills: HostArray, dtype: np.dtype[Any]) -> HostArray:
    """Convert fills; to whole numbers by rounding, within the type's range."""
    if dtype.kind not in "biu":
        return fills.astype(dtype)
    low, high = (0, 1) if dtype.kind == "b" else (np.iinfo(dtype).min, np.iinfo(dtype).max)
    inside = np.nextafter(high + 1.0, 0)  # the largest int64 is no float
    return np.array(np.clip(np.rint(np.nan_to_num(fills), dtype=np.float64), low, inside), dtype)


def merged(values: HostArray, gaps: HostArray, fills: HostArray) -> HostArray:
    """Return a copy of `values` with its gaps taken from `fills`, unless those are NaN."""
    return np.where(gaps & ~np.isnan(fills), in_dtype(fills, values.dtype), values)


def unpack_dense(data: Any) -> Unpacked:
    """Take an array of any library, or nested lists."""
    array, hidden = checks.unmasked("data", data)
    array = checks.real_array("data", array)

    def restore(tensor: Array) -> Array:
        if arrays.is_foreign(array):
            xp, given = arrays.namespace(array), arrays.detached(array)
            gaps = xp.isnan(given) if hidden is None else arrays.from_host(hidden, given)
            return xp.where(gaps | xp.isnan(given), xp.astype(tensor, given.dtype), given)
        fills = arrays.to_host(tensor).reshape(array.shape)
        values = merged(array, np.isnan(array) | (hidden is not None and hidden), fills)
        if hidden is None:
            return values
        fill_value = data.fill_value if np.ma.isMaskedArray(data) else None
        return np.ma.array(values, mask=hidden & np.isnan(fills), fill_value=fill_value)

    return Unpacked(observed(array, hidden), tuple(array.shape), restore)
