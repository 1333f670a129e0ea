"""Arrays without labels: dense or masked."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._base.checks.entries import numeric_array
from trmanifold._data.axes import Attributes, Axes
from trmanifold._data.observations import Observations, axes_of, local_samples, with_axes
from trmanifold._data.samples import Observed
from trmanifold._io.codes import Codes
from trmanifold._io.labelled.times import clocks


@dataclass(frozen=True)
class Unpacked:
    """Samples, and the way back to what they came in."""

    observations: Observed
    shape: tuple[int, ...]  # the user's: (n,) for a series, whose observations have (n, 1)
    # From the filled tensor of `shape`, where NaN stays a gap. A list of samples has no way back.
    restore: Callable[[Array], Any] | None = None
    variable_mode: int | None = None  # the mode of a table's columns or a Dataset's variables
    covariates: tuple[str, ...] = ()  # the columns or variables that were left aside
    whole: tuple[bool, ...] = ()  # for each variable, whether `restore` rounds its fills

    @property
    def axes(self) -> Axes | None:
        """The names and coordinates of the observations' modes."""
        return axes_of(self.observations) if isinstance(self.observations, Observations) else None

    @property
    def variables(self) -> dict[Hashable, Attributes]:
        """The attributes of each variable of `variable_mode`, or else of the whole, by name."""
        if (axes := self.axes) is None:
            return {None: {}}
        if self.variable_mode is None:
            return {axes.name: axes.attributes}
        return dict(axes.variables or {name: {} for name in axes.labels[axes.names[-1]]})

    @property
    def unused(self) -> tuple[str, ...]:
        """The names of the coordinates and covariates that the fit does not see."""
        held = self.axes.coordinates.items() if self.axes else ()
        others = [name for name, c in held if c.modes != (name,) and np.size(c.values) > 1]
        return (*others, *self.covariates)

    def times(self, mode: int) -> tuple[HostArray, HostArray] | None:
        """Return a mode's times in UTC and on the local clock, or None if it has none."""
        return clocks(self.axes, mode) if self.axes else None


def observed(values: Array, gaps: HostArray | None, axes: Axes | None = None) -> Observations:
    """Collect the samples of a dense array. A series gets a second mode of size 1."""
    shape = (*values.shape, 1) if values.ndim == 1 else values.shape
    seen = None if gaps is None else ~gaps.reshape(shape)
    if (lost := np.isnan(host := arrays.to_host(values)) | (gaps is not None and gaps)).all():
        return listed(np.argwhere(~lost), host[~lost], host.shape, axes)
    found = Observations.from_dense(arrays.namespace(values).reshape(values, shape), seen)
    return with_axes(found, axes)


def listed(
    positions: HostArray, values: HostArray, shape: tuple[int, ...], axes: Axes | None, **more: Any
) -> Observations:
    """Do the same for a list of samples."""
    if not len(values):  # which Observations refuses, though a fit may be applied to such data
        lone = listed(np.zeros((1, len(shape)), int), np.zeros(1, values.dtype), shape, axes)
        return lone._holding(local_samples(lone).take(np.arange(0)))
    if len(shape) == 1:
        positions, shape = np.c_[positions, np.zeros_like(positions)], (*shape, 1)
    return with_axes(
        Observations(positions, values, checks.shape(shape, "the array"), **more), axes
    )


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


def unpack_dense(data: Any, codes: Codes) -> Unpacked:
    """Take an array of any library, or nested lists."""
    array, hidden = checks.unmasked("data", data)
    array = numeric_array("data", array)
    gaps = hidden
    if codes.numbers:
        gaps = codes.gaps(arrays.to_host(array)) | (hidden is not None and hidden)

    def restore(tensor: Array) -> Array:
        if arrays.is_foreign(array):
            xp, given = arrays.namespace(array), arrays.detached(array)
            taken = xp.isnan(given) if gaps is None else arrays.from_host(gaps, given)
            return xp.where(taken | xp.isnan(given), xp.astype(tensor, given.dtype), given)
        fills = arrays.to_host(tensor).reshape(array.shape)
        values = merged(array, np.isnan(array) | (gaps is not None and gaps), fills)
        if hidden is None:
            return values
        fill_value = data.fill_value if np.ma.isMaskedArray(data) else None
        return np.ma.array(values, mask=hidden & np.isnan(fills), fill_value=fill_value)

    return Unpacked(observed(array, gaps), tuple(array.shape), restore)
