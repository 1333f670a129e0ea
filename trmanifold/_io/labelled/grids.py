"""The DataArray and the Dataset of xarray."""

import copy
import dataclasses
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from trmanifold._base import arrays, optional
from trmanifold._base.arrays import Array, HostArray
from trmanifold._base.checks import warn
from trmanifold._base.checks.entries import numeric_array
from trmanifold._data.axes import Axes, Coordinate
from trmanifold._io.codes import Codes
from trmanifold._io.labelled import cf
from trmanifold._io.labelled.indexes import axes_from, index_of, numbered
from trmanifold._io.labelled.plain import Unpacked, merged, observed


def gaps_of(array: Any, codes: Codes) -> Any:
    """Tell where a DataArray has no value. If Dask backs it, the answer is a Dask array too."""
    storage = cf.Storage.of(array)

    def gaps(values: HostArray) -> HostArray:
        return codes.gaps(numeric_array("data", values)) | storage.gaps(values)

    return array.data.map_blocks(gaps, dtype=bool) if array.chunks else gaps(array.to_numpy())


def measured(dataset: Any) -> list[Hashable]:
    """Name the variables that hold numbers, and are no flags, ids or bounds of cells."""
    bounds = {array.attrs.get("bounds") for array in dataset.variables.values()}
    return [
        name
        for name, array in dataset.data_vars.items()
        if array.dtype.kind in "iufc" and array.ndim
        if name not in bounds and not array.attrs.keys() & {"flag_meanings", "cf_role"}
    ]


def axes_for(data: Any, names: Sequence[Hashable] = ()) -> Axes:
    """Describe the modes of a DataArray, or of some variables of a Dataset, which come last."""
    dims = data[names[0]].dims if names else data.dims
    indexes = [data.get_index(dim) for dim in dims]
    if names:
        indexes.append(optional.require("pandas", "A Dataset").Index(names, name="variable"))
        variables = {name: cf.unpacked_attributes(data[name]) for name in names}
        fields = {"variables": variables, "attributes": copy.deepcopy(data.attrs), "is_wide": True}
    else:
        fields = {"name": data.name, "attributes": cf.unpacked_attributes(data)}
    axes = axes_from([*dims, "variable"][: len(indexes)], indexes, **fields)
    coordinates = {}
    for name, array in (data[names] if names else data).coords.items():
        if name in dims or name not in data.xindexes:  # the levels of a MultiIndex come with it
            other = Coordinate(tuple(map(str, array.dims)), array.to_numpy().copy())
            held = axes.coordinates.get(str(name), other)
            coordinates[str(name)] = held._replace(attributes=copy.deepcopy(array.attrs))
    return dataclasses.replace(axes, coordinates={**axes.coordinates, **coordinates})


class Grid:
    """A DataArray, or the variables of a Dataset that are fitted together as its last mode."""

    def __init__(self, data: Any, names: Sequence[Hashable], codes: Codes) -> None:
        self._data, self._names = data, names
        self.parts = [data[name].transpose(*data[names[0]].dims) for name in names] or [data]
        self.gaps = [gaps_of(part, codes) for part in self.parts]

    def stacked(self, tensors: Sequence[Any]) -> Any:
        """Join a tensor for each part."""
        return np.stack(tensors, -1) if self._names else tensors[0]

    def refilled(self, tensor: Any, filled: Callable[[Any, Any, Any], Any]) -> Any:
        """Replace each part by what `filled` makes of it, its gaps, and its slice of `tensor`."""
        if not self._names:
            return filled(self._data, self.gaps[0], tensor)
        news = map(filled, self.parts, self.gaps, np.moveaxis(tensor, -1, 0))
        held = {new.name: new.variable.transpose(*self._data[new.name].dims) for new in news}
        return self._data.assign(held)


def groups_of(dataset: Any, codes: Codes, keeps_empty: bool = False) -> list[list[Hashable]]:
    """Group the measured variables by their dimensions, and return the groups that have gaps.

    If none has, it is the largest one. A DataArray is one group without names.
    """
    if not hasattr(dataset, "data_vars"):
        return [[]]
    groups: dict[frozenset[Hashable], list[Hashable]] = {}
    lost = {name: int(gaps_of(dataset[name], codes).sum()) for name in measured(dataset)}
    for name, count in lost.items():
        if count == dataset[name].size and not keeps_empty:
            warn(f"Variable {name!r} has no observed value, so it is left as it is.")
        else:
            groups.setdefault(frozenset(dataset[name].dims), []).append(name)
    if not groups:
        raise ValueError("data has no variable with observed numbers. Check the Dataset.")
    gappy = [names for names in groups.values() if any(map(lost.get, names))]
    return gappy or [max(groups.values(), key=lambda names: dataset[names[0]].size)]


def unpack_grid(data: Any, codes: Codes, keeps_empty: bool) -> Unpacked:
    """Take a DataArray, or the one group of a Dataset's variables that has gaps."""
    names, *others = groups_of(data, codes, keeps_empty)
    if others:
        raise ValueError(
            f"data has gaps in variables with different dimensions: {[names, *others]}. Choose "
            f"one group, as in data[{names}], or use fill, which fits each group in turn."
        )
    grid, axes = Grid(data, names, codes), axes_for(data, names)
    for part in grid.parts:
        cf.warn_of_a_lost_range(part)
    values = grid.stacked([part.to_numpy() for part in grid.parts])
    axes = dataclasses.replace(axes, is_wide=axes.is_wide or values.ndim == 2)
    found, shape = observed(values, grid.stacked(grid.gaps), axes), values.shape

    def restore(tensor: Array) -> Any:
        return grid.refilled(arrays.to_host(tensor).reshape(shape), _filled)

    if not names:
        return Unpacked(found, shape, restore)
    aside = tuple(str(name) for name in measured(data) if name not in names)
    whole = tuple(part.dtype.kind in "iu" for part in grid.parts)
    return Unpacked(found, shape, restore, len(shape) - 1, aside, whole)


def _filled(array: Any, gaps: HostArray, fills: HostArray) -> Any:
    """Put in the fills, so that they read back when the result is saved."""
    result, storage = array.copy(), cf.Storage.of(array)
    fills = np.array(fills if array.dtype.kind == "c" else fills.real)
    if array.dtype.kind == "f" and storage.overflows(fills[gaps]):
        result.attrs, result.encoding = cf.unpacked_attributes(array), {}
        storage = cf.Storage(array.dtype, (), *np.array(storage.limits, array.dtype).tolist())
    fills[gaps] = storage.settled(fills[gaps])
    result.data = merged(array.to_numpy(), gaps, fills)
    is_known = ~(gaps & np.isnan(fills))
    result.attrs = cf.true_of(result.data[is_known], result.attrs, "dtype" not in result.encoding)
    return result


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
    variables = axes.variables or {axes.name: axes.attributes}
    for k, (name, attributes) in enumerate(variables.items()):
        for key, host in hosts.items():
            label = key if name is None else name if key == "value" else f"{name}_{key}"
            label = f"{label}_" if label in result.coords else label
            values = host[..., k] if axes.variables else host
            result[label] = dims, values, cf.true_of(values, attributes)
    return result if axes.variables or len(hosts) > 1 else result[label].rename(axes.name)
