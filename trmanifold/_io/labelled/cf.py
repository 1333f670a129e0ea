"""How a DataArray is stored, by the CF conventions: its packing, valid range and marks of gaps.

xarray decodes the packing and the declared marks. The rest is as netCDF4 reads it.
"""

import copy
from collections.abc import Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import warn
from trmanifold._io.labelled.plain import in_dtype

_RANGE = "valid_range", "valid_min", "valid_max"
_UNWRITTEN_FLOAT = 9.969209968386869e36


@dataclass(frozen=True)
class Storage:
    """A value is ``stored * scale + offset``. The marks and the valid range are stored numbers."""

    dtype: np.dtype[Any]
    marks: tuple[Any, ...] = ()
    low: float = -np.inf
    high: float = np.inf
    scale: float = 1.0
    offset: float = 0.0

    @classmethod
    def of(cls, array: Any) -> Self:
        """Describe a DataArray. Its valid range counts only while it has the file's encoding."""
        encoding = array.encoding
        dtype = np.dtype(encoding.get("dtype", array.dtype)).newbyteorder("=")
        if dtype.kind not in "iuf":
            return cls(array.dtype)
        marks = _marks(array)
        if is_unsigned := str(encoding.get("_Unsigned")).lower() == "true":
            dtype = np.dtype(f"u{dtype.itemsize}")
        scale, offset = (_numbers(encoding.get(key)) for key in ("scale_factor", "add_offset"))
        with np.errstate(all="ignore"):  # 1e20 marks no integer, but -1 marks an unsigned one
            is_float = dtype.kind == "f"
            kept = (x for x in marks if is_float or x.dtype.kind != "f" or x.astype(dtype) == x)
            marks = [x.astype(dtype) for x in kept]
        found = cls(dtype, (*marks,), scale=float([*scale, 1][0]), offset=float([*offset, 0][0]))
        ends = valid_range(array.attrs if "dtype" in encoding else {})
        if is_unsigned:
            ends = [x.astype(dtype) if x.dtype.kind == "i" and x < 0 else x for x in ends]
        if found.is_packed and _is_in_units(array, found, ends):
            ends = sorted(found.stored(np.array(ends, float)))
        with np.errstate(over="ignore"):
            low, high = np.array(ends, dtype if dtype.kind == "f" else float).tolist()
        return replace(found, low=low, high=high) if low <= high else found

    @property
    def is_packed(self) -> bool:
        """Whether the stored numbers differ from the values."""
        return (self.scale, self.offset) != (1, 0)

    @property
    def limits(self) -> list[float]:
        """The least and the greatest valid value."""
        return sorted(end * self.scale + self.offset for end in (self.low, self.high))

    def stored(self, values: HostArray) -> HostArray:
        """Return the numbers that would be stored, whether or not the type holds them."""
        if self.is_packed:
            values = (values.astype(float) - self.offset) / self.scale
        return np.rint(values) if self.dtype.kind in "iu" and values.dtype.kind == "f" else values

    def gaps(self, values: HostArray) -> HostArray:
        """Tell where values are marked as missing, or are not valid."""
        stored = self.stored(values)
        found = np.isin(stored, np.array(self.marks, self.dtype))
        if self.is_packed:  # unpacking has rounded it
            found |= np.isclose(stored, _UNWRITTEN_FLOAT)
        return np.asarray(found | (stored.real < self.low) | (stored.real > self.high))

    def packed(self, fills: HostArray) -> HostArray:
        """Return the nearest stored numbers that read back as valid."""
        ends = np.ceil(self.low), np.floor(self.high)
        low, high = (self.low, self.high) if self.dtype.kind == "f" else ends
        stored = in_dtype(np.clip(self.stored(fills), low, high), self.dtype)
        if self.dtype.kind in "iu":
            low, high = max(low, np.iinfo(self.dtype).min), min(high, np.iinfo(self.dtype).max)
        inwards = np.where(stored > (max(low, -1e30) + min(high, 1e30)) / 2, -1, 1)
        while (taken := np.isin(stored, np.array(self.marks, self.dtype))).any():
            unit = np.abs(np.spacing(stored[taken])) if self.dtype.kind == "f" else 1
            stored[taken] += (inwards[taken] * unit).astype(self.dtype)
        return stored

    def settled(self, fills: HostArray) -> HostArray:
        """Move the fills that would not read back after saving."""
        if self.dtype.kind not in "iuf":
            return fills
        packed, stored = self.packed(fills), self.stored(fills)
        same = packed == (stored.astype(self.dtype) if self.dtype.kind == "f" else stored)
        return np.where(same | np.isnan(fills), fills, packed * self.scale + self.offset)

    def overflows(self, fills: HostArray) -> bool:
        """Tell whether valid fills lie beyond the range of the stored integers."""
        if self.dtype.kind not in "iu":
            return False
        stored, held = np.clip(self.stored(fills), self.low, self.high), np.iinfo(self.dtype)
        return bool(((stored < held.min) | (stored > held.max)).any())


def _marks(array: Any) -> list[Any]:
    """Return the stored numbers that stand for a gap."""
    said, dtype = array.encoding | array.attrs, np.dtype(array.encoding.get("dtype", array.dtype))
    marks = [*_numbers(said.get("_FillValue")), *_numbers(said.get("missing_value"))]
    marks += [x for x in _numbers(array.encoding.get("fill_value")) if x]  # Zarr's, by default 0
    if said.get("_FillValue") is None and "source" in array.encoding and "_Unsigned" not in said:
        # What netCDF leaves in cells that were never written. Bytes have no room for it.
        is_wide = dtype.kind in "iu" and dtype.itemsize > 1
        defaults = optional.require("netCDF4", "NetCDF data").default_fillvals if is_wide else {}
        marks += _numbers(defaults.get(dtype.str[1:]))
    return marks + _numbers(_UNWRITTEN_FLOAT if dtype.kind == "f" and dtype.itemsize > 2 else None)


def valid_range(attributes: Mapping[Hashable, Any]) -> list[Any]:
    """Return the two ends as they are written, infinite where there is none."""
    both, low, high = (_numbers(attributes.get(key)) for key in _RANGE)
    ends = [[*low, np.float64(-np.inf)][0], [*high, np.float64(np.inf)][0]]
    return both if len(both) == 2 else ends


def unpacked_attributes(array: Any) -> dict[Hashable, Any]:
    """Copy the attributes for an array that will be saved without this one's packing."""
    attributes: dict[Hashable, Any] = copy.deepcopy(array.attrs)
    if (storage := Storage.of(array)).is_packed or "_Unsigned" in array.encoding:
        low, high = np.array(storage.limits, array.dtype)
        ends = {"valid_range": np.array([low, high]), "valid_min": low, "valid_max": high}
        attributes |= {key: end for key, end in ends.items() if key in attributes}
    return attributes


def warn_of_a_lost_range(array: Any) -> None:
    """Say so if a few values lie outside a range that may no longer be meant for them."""
    low, high = valid_range({} if "dtype" in array.encoding else array.attrs)
    if np.isfinite([low, high]).any() and 0 < ((array < low) | (array > high)).mean() < 0.5:
        warn(
            f"Some values of {array.name or 'data'} lie outside its valid range. They count as "
            "observed, since it was not read straight from a file. If they are gaps, mask them."
        )


def true_of(values: HostArray, attributes: Mapping[Hashable, Any], check: bool = True) -> Any:
    """Refresh `actual_range`, and with `check`, drop a valid range that would hide some values."""
    found, values = dict(attributes), values[~np.isnan(values)].real
    if len(values) and "actual_range" in found:
        found["actual_range"] = np.array([values.min(), values.max()])
    low, high = valid_range(found)
    hides = check and ((values < low) | (values > high)).any()
    return {key: item for key, item in found.items() if not (hides and key in _RANGE)}


def _numbers(attribute: Any) -> list[Any]:
    found = np.ravel(attribute)
    return list(found) if found.dtype.kind in "iuf" else []


def _is_in_units(array: Any, storage: Storage, ends: list[Any]) -> bool:
    """Recognize a valid range of floats in unpacked units, which old reanalyses have."""
    if not any(end.dtype.kind == "f" and np.isfinite(end) for end in ends):
        return False
    values = array.variable[tuple(slice(0, n, n // 16 + 1) for n in array.shape)].to_numpy()
    inside = [np.sum((x >= ends[0]) & (x <= ends[1])) for x in (values, storage.stored(values))]
    return any(np.isfinite(end) and end % 1 for end in ends) or bool(inside[0] > 2 * inside[1])
