"""Writing NetCDF files and Zarr stores: the input is copied, and its gaps are filled in place."""

import contextlib
import datetime
import posixpath
import shutil
import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._data.axes import Axes
from trmanifold._io.atomic import drafting
from trmanifold._io.formats.netcdf import Original, form_of, opened
from trmanifold._io.labelled.cf import Storage
from trmanifold._io.labelled.indexes import numbered
from trmanifold._io.labelled.plain import in_dtype
from trmanifold._io.labelled.times import clocks
from trmanifold._io.plan import Plan, Tensors
from trmanifold._version import __version__

# Takes where a block lies; and its "value", where that was "filled", and perhaps "low" and "high".
Put: TypeAlias = Callable[[tuple[slice, ...], Tensors], None]

_FLAG = {"flag_values": np.array([0, 1], "i1"), "flag_meanings": "not_filled filled"}
_BLANKS = {"b": False, "S": b"", "U": "", "T": "", "O": ""}  # for the kinds that have no NaN
_LARGE = 2**27  # bytes of a variable, above which it is converted in pieces if Dask is there


def _own(plan: Plan) -> Plan:
    """Forget an original of another format."""
    return plan if isinstance(plan.original, Original) else plan._replace(original=None)


def _is_copy(draft: Path, plan: Plan) -> bool:
    """Tell whether the input's bytes can serve."""
    if not plan.original or plan.moves or plan.original.path.is_dir() != draft.is_dir():
        return False
    if draft.is_dir():
        return True
    with opened(plan.original.path) as groups:  # netCDF reads other HDF5, but cannot edit it
        return not any("phony_dim_" in str(d) for group in groups.values() for d in group.dims)


def rehearse(path: Path, plan: Plan, tensors: int = 1) -> int:
    """Convert a corner of each variable, to find what the format cannot hold. Return its bytes."""
    plan = _own(plan)
    with drafting(path, commit=False) as draft:
        try:
            if not _is_copy(draft, plan):
                _convert(draft, plan, slice(2))
        except (TypeError, ValueError, AttributeError, RuntimeError, KeyError) as error:
            raise ValueError(
                f"this format cannot hold all of the input ({error}). Write another, such as the "
                "input's own without inserted times, or change that in the input."
            ) from error
    files = [plan.original.path, *plan.original.path.rglob("*")] if plan.original else []
    kept = sum(file.stat().st_size for file in files if file.is_file())
    return kept + int(np.prod(plan.shape)) * plan.dtype.itemsize * tensors


def write(draft: Path, tensors: Tensors, plan: Plan) -> None:
    """Write a store if `draft` is a folder, and else a file."""
    is_new = ~np.isnan(tensors["value"])
    is_new[tuple(np.asarray(plan.observed).T[: is_new.ndim])] = False
    with filling(draft, plan) as put:
        put(tuple(map(slice, is_new.shape)), {**tensors, "filled": is_new})


@contextlib.contextmanager
def filling(draft: Path, plan: Plan) -> Iterator[Put]:
    """Make the copy, and yield what puts a block into it. One thread at a time may call that."""
    plan = _own(plan)
    try:
        if _is_copy(draft, plan):
            origin = plan.original.path
            for file in (origin, *sorted(origin.rglob("*"))):  # but not their permissions
                copy = draft / file.relative_to(origin)
                copy.mkdir(exist_ok=True) if file.is_dir() else shutil.copyfile(file, copy)
        else:
            _convert(draft, plan, slice(None))
        name = plan.original.name if plan.original else "value"
        with contextlib.closing(_Store(draft, name) if draft.is_dir() else _File(draft)) as target:
            yield from _filling(target, plan)
    except RuntimeError as error:
        if "NetCDF" not in str(error) and "File too large" not in str(error):
            raise
        raise OSError(None, str(error)) from None  # as the library reports a full disk


def _filling(target: "_File | _Store", plan: Plan) -> Iterator[Put]:
    modes, level = numbered(plan.shape, plan.axes).names[: len(plan.shape)], plan.level or 0
    _, name, storage, dims = plan.original or (None, "value", None, modes)
    bare = posixpath.basename(name)
    if storage is None:
        target.create(name, dims, plan.shape, plan.dtype, {})
    variable, old = target.root[name], target.attributes(name)
    if storage and variable.dtype.kind == "f" != storage.dtype.kind:  # for inserted times
        storage = replace(storage, dtype=variable.dtype)
    shared = {key: old[key] for key in ("coordinates", "grid_mapping") if key in old}
    extras = {"filled": {"long_name": f"whether {bare} was filled in", **_FLAG}}
    for end in ("low", "high") if level else ():
        extras[end] = {"long_name": f"{end} end of the {100 * level:g}% interval of {bare}"}
        extras[end] |= {"level": level} | {key: old[key] for key in ("units",) if key in old}
    added = {}
    for suffix, attributes in extras.items():
        label = f"{name}_{suffix}"
        while target.has(label):
            label += "_"
        dtype = np.dtype("i1") if suffix == "filled" else plan.dtype
        added[suffix] = label, target.create(label, dims, plan.shape, dtype, shared | attributes)
    ends: list[float] = []

    def put(place: tuple[slice, ...], tensors: Tensors) -> None:
        values, is_new = tensors["value"], tensors["filled"]
        if storage:
            stored = np.array(variable[place])
            stored[is_new] = (packed := storage.packed(values[is_new])).astype(stored.dtype)
            for held in packed * storage.scale + storage.offset, values[~is_new]:
                ends.extend([np.fmin.reduce(held), np.fmax.reduce(held)] if len(held) else [])
        variable[place] = stored if storage else values
        for suffix, (_, extra) in added.items():
            extra[place] = tensors[suffix].astype(extra.dtype)

    yield put
    names = [*str(old.get("ancillary_variables", "")).split()]
    names += [posixpath.basename(label) for label, _ in added.values()]
    news: dict[str, Any] = {"ancillary_variables": " ".join(names)}
    if storage and "actual_range" in old:
        span = np.array([np.nanmin(ends), np.nanmax(ends)])
        if storage.is_packed:
            news["actual_range"] = span.astype(np.result_type(old.get("scale_factor", 1.0)))
        else:  # unsigned numbers may be stored as signed ones
            news["actual_range"] = span.astype(storage.dtype).astype(variable.dtype.str[1:])
    target.annotate(name, news)
    now, past = datetime.datetime.now(datetime.UTC), target.attributes("").get("history", "")
    line = f"{now:%Y-%m-%dT%H:%M:%SZ}: trmanifold {__version__} filled the gaps of {name}"
    target.annotate("", {"history": "\n".join([*map(str, np.ravel(past)), line]).lstrip("\n")})


class _File:
    """A NetCDF file that is open for changes to its stored numbers."""

    def __init__(self, path: Path) -> None:
        self.root = optional.require("netCDF4", "Writing NetCDF").Dataset(path, "r+")
        self.root.set_auto_maskandscale(False)
        self.close = self.root.close

    def has(self, name: str) -> bool:
        group, bare = posixpath.split(name)
        return bare in self._node(group).variables

    def attributes(self, name: str) -> dict[str, Any]:
        return dict(vars(self._node(name)))

    def annotate(self, name: str, attributes: dict[str, Any]) -> None:
        self._node(name).setncatts(attributes)

    def create(self, name: str, dims: Any, shape: Any, dtype: Any, attributes: Any) -> Any:
        gap = np.nan if dtype.kind == "f" else None
        made = self.root.createVariable(name, dtype, dims, zlib=True, complevel=1, fill_value=gap)
        made.setncatts(attributes)
        return made

    def _node(self, name: str) -> Any:
        return self.root[name] if name else self.root


class _Store:
    """The same for a Zarr store."""

    def __init__(self, path: Path, name: str) -> None:
        self._zarr, self._path = optional.require("zarr", "Writing Zarr"), path
        self.root = self._zarr.open_group(path, mode="r+", use_consolidated=False)
        self.has = self.root.__contains__
        self._chunks = self.root[name].chunks if self.has(name) else "auto"

    def close(self) -> None:
        with warnings.catch_warnings(action="ignore"):  # that this is not yet in the specification
            self._zarr.consolidate_metadata(self._path)

    def attributes(self, name: str) -> dict[str, Any]:
        return dict((self.root[name] if name else self.root).attrs)

    def annotate(self, name: str, attributes: dict[str, Any]) -> None:
        plain = {key: np.asarray(item).tolist() for key, item in attributes.items()}
        (self.root[name] if name else self.root).attrs.update(plain)

    def create(self, name: str, dims: Any, shape: Any, dtype: Any, attributes: Any) -> Any:
        is_old = self.root.metadata.zarr_format == 2
        form = {"chunks": self._chunks, "dimension_names": None if is_old else dims}
        gap = np.nan if dtype.kind == "f" else None
        made = self.root.create_array(name, shape=shape, dtype=dtype, fill_value=gap, **form)
        self.annotate(name, attributes | ({"_ARRAY_DIMENSIONS": dims} if is_old else {}))
        return made


def _convert(draft: Path, plan: Plan, part: slice) -> None:
    """Write this part of every dimension of the input, or if that is no such file, its labels."""
    xarray = optional.require("xarray", "Writing NetCDF or Zarr")
    axes = numbered(plan.shape, plan.axes)
    origin, form = plan.original and plan.original.path, None
    with contextlib.ExitStack() as stack:
        groups = stack.enter_context(opened(origin)) if origin else {}
        if not origin:
            labels = {axes.names[k]: _coordinate(axes, k) for k in range(len(plan.shape))}
            groups["/"] = xarray.Dataset(coords=labels)
        elif origin.is_dir() == draft.is_dir():
            form = form_of(origin)
        for key, group in groups.items():
            for mode, places in plan.moves.items() if origin else ():
                if group.sizes.get(axes.names[mode]) == len(places):
                    group = _stretched(group, axes.names[mode], places, axes.places(mode))
            _save(draft, key, group.isel(dict.fromkeys(group.dims, part)), form)


def _coordinate(axes: Axes, mode: int) -> Any:
    """Return a mode's labels in their own type; dates that start with the year as times."""
    values, texts = axes.coordinate(mode).values, axes.labels[axes.names[mode]]
    if values.dtype != object:
        return values
    times = texts[0][:4].isdecimal() and clocks(axes, mode)
    return times[0] if times else list(texts)


def _save(draft: Path, key: str, group: Any, form: Any) -> None:
    for name, variable in list(group.variables.items()):
        if variable.dtype == "S1" and variable.ndim and not draft.is_dir():
            # xarray gives every text a dimension of characters, so it must get them joined.
            *dims, last = variable.dims
            texts = np.ascontiguousarray(variable).view(f"S{variable.shape[-1]}")[..., 0]
            group[name] = dims, texts, variable.attrs, {"char_dim_name": last}
        elif variable.nbytes > _LARGE and not form and optional.has("dask"):
            variable.data = variable.chunk("auto").data
        if "_FillValue" not in variable.attrs:
            # Zarr knows nothing of netCDF's default mark, and xarray is not to add one of its own.
            marks = Storage.of(variable).marks[-1:] if draft.is_dir() else ()
            if marks and (variable == marks[0]).any():
                variable.attrs["_FillValue"] = marks[0]
            else:
                variable.encoding["_FillValue"] = None
    with warnings.catch_warnings(action="ignore"):  # about the drafts of Zarr's specification
        if draft.is_dir():
            group.to_zarr(draft, mode="a", group=key, zarr_format=form or 3)
        else:
            mode, inner = ("w", None) if key == "/" else ("a", key)
            group.to_netcdf(draft, mode, form or "NETCDF4", inner, "netcdf4")


def _stretched(raw: Any, dim: str, places: HostArray, times: Any) -> Any:
    """Make room for inserted times, where every variable is missing."""
    order, marks = places.argsort(), {}
    for name, variable in raw.variables.items():
        other = variable.attrs.get("missing_value", _BLANKS.get(variable.dtype.kind, np.nan))
        marks[name] = np.ravel(variable.attrs.get("_FillValue", other))[0].item()
    grown = raw.assign_coords({dim: places}).reindex({dim: range(len(times))}, fill_value=marks)
    for variable in grown.variables.values():
        if variable.dtype.kind == "f":  # integers that have no mark for a gap now hold NaN
            variable.encoding.pop("dtype", None)
    if dim not in raw.variables:  # a parent group has it
        return grown.drop_vars(dim)
    old = raw[dim].variable
    values = np.interp(times, times[places[order]], old.data[order])
    return grown.assign_coords({dim: (dim, in_dtype(values, old.dtype), old.attrs)})
