"""Reading NetCDF files and Zarr stores, through xarray."""

import contextlib
import posixpath
import warnings
from collections.abc import Iterator
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import numpy as np

from trmanifold._base import optional
from trmanifold._io.codes import Codes
from trmanifold._io.entries import Entries, from_tensor
from trmanifold._io.errors import check_memory, parsing
from trmanifold._io.formats.variables import Variable, choose_variable
from trmanifold._io.labelled import cf, grids

_KIND = "NetCDF or Zarr"


class Original(NamedTuple):
    """A variable in its file."""

    path: Path
    name: str  # with its group, as in "ocean/sst"
    storage: cf.Storage
    dims: tuple[str, ...]


@contextlib.contextmanager
def opened(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the Dataset of each group, by its path, as it is stored."""
    engine = "zarr" if path.is_dir() else "netCDF4"
    _, xarray = (optional.require(module, f"Reading {path}") for module in (engine, "xarray"))
    raw = dict.fromkeys(["mask_and_scale", "concat_characters", "cache"], False)
    raw |= {f"decode_{what}": False for what in ("times", "timedelta", "coords")}
    with warnings.catch_warnings(action="ignore"), contextlib.ExitStack() as stack:
        with parsing(_KIND):
            groups = xarray.open_groups(path, engine=engine.lower(), **raw)
            groups = {name: stack.enter_context(group) for name, group in groups.items()}
            if form_of(path) in ("NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET"):
                # netCDF4 reads zeros past the end of such a file
                xarray.open_dataset(path, engine="scipy", decode_cf=False).close()
        for variable in (v for group in groups.values() for v in group.variables.values()):
            _declare(variable.attrs, variable.encoding.get("fill_value"))
        yield groups


def form_of(path: Path) -> Any:
    """Return the data model of a NetCDF file, or the version of a Zarr store."""
    if path.is_dir():
        return 3 if (path / "zarr.json").exists() else 2
    with optional.require("netCDF4", f"Reading {path}").Dataset(path) as file:
        return file.data_model


def _declare(attributes: dict[str, Any], fill_value: Any) -> dict[str, Any]:
    """Let Zarr's fill value mark gaps, unless it is the default, 0."""
    if fill_value and np.asarray(fill_value).dtype.kind in "iuf" and fill_value == fill_value:
        attributes.setdefault("_FillValue", fill_value)
    return attributes


@contextlib.contextmanager
def open_variable(
    path: Path, name: str | None, lazy: bool = False
) -> Iterator[tuple[Any, Original | None, tuple[str, ...]]]:
    """Yield the DataArray `name`, or the only likely one; its origin; and the other likely ones."""
    if path.is_dir() and (plain := _plain_array(path, name, lazy)) is not None:
        yield plain, None, ()
        return
    with opened(path) as groups:
        variables = {}
        for key, group in groups.items():
            likely = _likely(group)
            for bare, held in group.data_vars.items():
                is_numeric = held.dtype.kind in "biuf" and held.ndim > 0
                found = Variable(held.dtype.name, held.shape, is_numeric, bare in likely)
                variables[f"{key}/{bare}".lstrip("/")] = found
        name = choose_variable(variables, name)
        with parsing(_KIND):
            array = _decoded(groups, *posixpath.split(f"/{name}"))
            original = Original(path, name, cf.Storage.of(array), array.dims)
        others = tuple(key for key, item in variables.items() if item.is_likely and key != name)
        yield array, original, others


def _likely(group: Any) -> list[Any]:
    """Name the variables that are no times, and describe no other variable."""
    notes = [group.attrs, *(variable.attrs for variable in group.variables.values())]
    keys = "coordinates", "ancillary_variables", "climatology"
    named = " ".join(str(attributes.get(key)) for attributes in notes for key in keys).split()
    return [
        name
        for name in grids.measured(group)
        if name not in named and " since " not in str(group[name].attrs.get("units"))
    ]


def _decoded(groups: dict[str, Any], key: str, name: str) -> Any:
    """Decode a variable and each of its coordinates apart, so that no other can spoil them."""
    xarray, raw = optional.require("xarray", "Reading NetCDF"), groups[key][name].variable

    def decoded(variable: Any, times: bool) -> Any:
        alone = xarray.Dataset({"it": variable})
        found = xarray.decode_cf(alone, decode_times=times, decode_timedelta=False)["it"].variable
        return found.load() if times else found

    array = xarray.DataArray(variable := decoded(raw, False), name=name)
    array.encoding = variable.encoding
    places = [groups[str(p)].variables for p in (PurePosixPath(key), *PurePosixPath(key).parents)]
    for label in [*raw.dims, *str(raw.attrs.get("coordinates", "")).split()]:
        if (found := next((held[label] for held in places if label in held), None)) is not None:
            for times in False, True:  # "months since 1960" stay numbers
                with contextlib.suppress(ValueError, OverflowError, TypeError):
                    array.coords[label] = decoded(found, times)
    return array


@parsing("Zarr")
def _plain_array(path: Path, name: str | None, lazy: bool) -> Any:
    """Return the array of a store that names no dimensions, which xarray would refuse."""
    zarr, xarray = (optional.require(module, f"Reading {path}") for module in ("zarr", "xarray"))
    with warnings.catch_warnings(action="ignore"):
        root = zarr.open(path, mode="r")
        nodes = {"value": root} if hasattr(root, "shape") else dict(root.members(max_depth=None))
    arrays = {key: node for key, node in nodes.items() if getattr(node, "ndim", 0)}
    if not hasattr(root, "shape") and all(
        getattr(node.metadata, "dimension_names", None) or "_ARRAY_DIMENSIONS" in node.attrs
        for node in arrays.values()
    ):
        return None
    listed = {k: Variable(a.dtype.name, a.shape, a.dtype.kind in "biuf") for k, a in arrays.items()}
    node = arrays[choose_variable(listed, name)]
    check_memory(0 if lazy else 4 * node.nbytes)
    values = optional.require("dask.array", "Streaming").from_zarr(node) if lazy else node[...]
    dims = [f"mode_{k}" for k in range(node.ndim)]
    held = xarray.Dataset({"value": (dims, values, _declare({**node.attrs}, node.fill_value))})
    return _decoded({"/": held}, "/", "value")


def read(path: Path, variable: str | None) -> Entries:
    """Read a variable. Unless it is packed, its values get the type in which they are stored."""
    with open_variable(path, variable) as (array, original, others):
        storage, axes = cf.Storage.of(array), grids.axes_for(array) if original else None
        values = _loaded(array).astype(array.dtype if storage.is_packed else storage.dtype)
    return from_tensor(values, axes=axes, original=original, unused=others)


def read_mask(path: Path, variable: str | None) -> Any:
    """Tell where a variable is neither 0 nor missing; under its labels, if it has any."""
    with open_variable(path, variable) as (array, original, _):
        mask = _loaded(array).data != 0
        return array.copy(data=mask).squeeze(drop=True) if original else mask


def _loaded(array: Any) -> Any:
    """Return a masked array that has 0 in its gaps."""
    check_memory(32 * array.size)
    with parsing(_KIND):
        array = array.compute()
    if array.dtype == object:
        raise ValueError(f"variable {array.name!r} has rows of varying length. Choose another.")
    gaps = grids.gaps_of(array, Codes())
    return np.ma.array(np.where(gaps, 0, array.data), mask=gaps)
