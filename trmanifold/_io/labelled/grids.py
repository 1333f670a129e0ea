"""The DataArray and the Dataset of xarray."""

import copy
import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from trmanifold._base import arrays, checks, optional
from trmanifold._base.arrays import Array, HostArray
from trmanifold._base.checks import warn
from trmanifold._data.axes import Axes, Coordinate
from trmanifold._io.labelled.indexes import axes_from, index_of, numbered
from trmanifold._io.labelled.plain import Unpacked, merged, observed


def marks_of(array: Any) -> list[Any]:
    """Return the values that stand for a gap in an array that was opened without decoding."""
    return [
        x for key in ("_FillValue", "missing_value") for x in np.ravel(array.attrs.get(key, []))
    ]


def gaps_of(array: Any) -> HostArray:
    """Tell where a DataArray has no value."""
    values = checks.real_array("data", array.to_numpy())
    return np.asarray(np.isnan(values) | np.isin(values, marks_of(array)))


def measured(dataset: Any) -> list[Hashable]:
    """Name the variables that hold numbers, and are no flags, ids or bounds of cells."""
    bounds = {array.attrs.get("bounds") for array in dataset.variables.values()}
    return [
        name
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "iuf" and array.ndim
        if name not in bounds and not array.attrs.keys() & {"flag_meanings", "cf_role"}
    ]


def axes_for(array: Any, is_wide: bool = False) -> Axes:
    """Describe the modes of a DataArray."""
    return _axes(array, array.dims, [], name=array.name, is_wide=is_wide)


def unpack_array(data: Any) -> Unpacked:
    """Take a DataArray."""
    gaps = gaps_of(data := data.compute())
    axes = axes_for(data, is_wide=data.ndim == 2)

    def restore(tensor: Array) -> Any:
        return _filled(data, gaps, arrays.to_host(tensor).reshape(data.shape))

    return Unpacked(observed(data.to_numpy(), gaps, axes), data.shape, restore)


def groups_of(dataset: Any) -> list[list[Hashable]]:
    """Group the measured variables by their dimensions, and return the groups that have gaps.

    If none has, it is the largest one.
    """
    groups: dict[frozenset[Hashable], list[Hashable]] = {}
    for name in measured(dataset):
        if gaps_of(dataset[name]).all():
            warn(f"Variable {name!r} has no observed value, so it is left as it is.")
        else:
            groups.setdefault(frozenset(dataset[name].dims), []).append(name)
    if not groups:
        raise ValueError("data has no variable with observed numbers. Check the Dataset.")
    gappy = [names for names in groups.values() if any(gaps_of(dataset[n]).any() for n in names)]
    return gappy or [max(groups.values(), key=lambda names: dataset[names[0]].size)]


def unpack_variables(dataset: Any, names: Sequence[Hashable]) -> Unpacked:
    """Take variables that have the same dimensions. They make up the last mode."""
    dims = dataset[names[0]].dims
    parts = [dataset[name].transpose(*dims) for name in names]
    values, gaps = (np.stack(list(map(get, parts)), -1) for get in (np.asarray, gaps_of))
    variables = {name: copy.deepcopy(dataset[name].attrs) for name in names}
    listed = optional.require("pandas", "A Dataset").Index(names, name="variable")
    axes = _axes(dataset[names], dims, [listed], variables=variables, is_wide=True)

    def restore(tensor: Array) -> Any:
        result, fills = dataset.copy(deep=True), arrays.to_host(tensor)
        for k, (name, part) in enumerate(zip(names, parts, strict=True)):
            filled = _filled(part, gaps[..., k], fills[..., k])
            result[name] = filled.transpose(*dataset[name].dims).variable
        return result

    return Unpacked(observed(values, gaps, axes), values.shape, restore)


def _filled(array: Any, gaps: HostArray, fills: HostArray) -> Any:
    result = array.copy(data=merged(array.to_numpy(), gaps, fills))
    packing = result.encoding
    if np.dtype(packing.get("dtype", float)).kind in "iu":
        stored = (fills[gaps] - packing.get("add_offset", 0)) / packing.get("scale_factor", 1)
        limits = np.iinfo(packing["dtype"])
        if ((stored < limits.min + 2) | (stored > limits.max - 2)).any():
            result.encoding = {}  # or saving would wrap these fills round, or mark them as missing
    return result


def _axes(data: Any, dims: Sequence[Hashable], more: list[Any], **fields: Any) -> Axes:
    indexes = [data.get_index(dim) for dim in dims] + more
    names = [*dims, *(index.name for index in more)]
    axes = axes_from(names, indexes, attributes=copy.deepcopy(data.attrs), **fields)
    coordinates = {}
    for name, array in data.coords.items():
        if name in dims or name not in data.xindexes:  # the levels of a MultiIndex come with it
            other = Coordinate(tuple(map(str, array.dims)), array.to_numpy().copy())
            held = axes.coordinates.get(str(name), other)
            coordinates[str(name)] = held._replace(attributes=copy.deepcopy(array.attrs))
    return dataclasses.replace(axes, coordinates={**axes.coordinates, **coordinates})


def to_xarray(axes: Axes | None, tensors: Mapping[str, Array]) -> Any:
    """Label the tensor "value". With "low" and "high", the result is a Dataset of all three."""
    xarray = optional.require("xarray", "to_xarray")
    hosts = {key: arrays.to_host(tensor) for key, tensor in tensors.items()}
    axes = copy.deepcopy(numbered(hosts["value"].shape, axes))
    dims = axes.names[: hosts["value"].ndim - (axes.variables is not None)]
    result = xarray.Dataset(attrs=axes.attributes if axes.variables else {})
    for mode, dim in enumerate(dims):
        if (index := index_of(axes, mode)).nlevels > 1:
            result = result.assign_coords(xarray.Coordinates.from_pandas_multiindex(index, dim))
        else:
            result.coords[dim] = dim, index.rename(dim), axes.coordinate(mode).attributes
    others = {name: c[:3] for name, c in axes.coordinates.items() if name not in axes.names}
    result = result.assign_coords(others)
    for k, (name, attributes) in enumerate(
        (axes.variables or {axes.name: axes.attributes}).items()
    ):
        for key, host in hosts.items():
            label = key if name is None else name if key == "value" else f"{name}_{key}"
            label = f"{label}_" if label in result.coords else label
            result[label] = dims, host[..., k] if axes.variables else host, attributes
    return result if axes.variables or len(hosts) > 1 else result[label].rename(axes.name)
