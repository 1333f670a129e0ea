"""NetCDF files and Zarr stores, through xarray.

They are opened without decoding, so that all but the gaps is written back as it was stored.
"""

import contextlib
import dataclasses
import posixpath
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from trmanifold._base import checks, optional
from trmanifold._base.arrays import HostArray
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations, local_samples
from trmanifold._io.entries import Entries
from trmanifold._io.errors import parsing
from trmanifold._io.formats.variables import Variable, choose_variable
from trmanifold._io.labelled import grids
from trmanifold._io.labelled.plain import in_dtype

_CLASSIC = {b"CDF\x01": "NETCDF3_CLASSIC", b"CDF\x02": "NETCDF3_64BIT"}
_UNWRITTEN = {"f4": np.float32(9.969209968386869e36), "f8": 9.969209968386869e36, "i4": -2147483647}
_FLAG = {"flag_values": np.int8([0, 1]), "flag_meanings": "not_filled filled"}  # type: ignore[arg-type]


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[dict[str, Any]]:
    """Yield the Dataset of each group, by its path."""
    engine = "zarr" if path.is_dir() else "netCDF4"
    _, xarray = (optional.require(module, f"Reading {path}") for module in (engine, "xarray"))
    raw = {"mask_and_scale": False, "decode_times": False, "decode_coords": False}
    with warnings.catch_warnings(action="ignore"), contextlib.ExitStack() as stack:
        with parsing("NetCDF or Zarr"):
            groups = xarray.open_groups(path, engine=engine.lower(), **raw)
            groups = {name: stack.enter_context(group) for name, group in groups.items()}
            if _start(path) in _CLASSIC:  # netCDF4 reads zeros past the end of such a file
                xarray.open_dataset(path, engine="scipy", decode_cf=False).close()
        yield groups


def _start(path: Path) -> bytes:
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(4)
    return b""


def _decoded(raw: Any) -> Any:
    decode = optional.require("xarray", "Reading NetCDF").decode_cf
    with contextlib.suppress(ValueError, OverflowError):
        return decode(raw, decode_timedelta=False)
    return decode(raw, decode_timedelta=False, decode_times=False)  # as for "months since 1960"


def _stored(raw: Any) -> tuple[HostArray, Any, Any]:
    """Return a variable's stored numbers, and the least and the greatest valid one."""
    values, attributes = raw.to_numpy(), raw.attrs
    ends = attributes.get("valid_range", [attributes.get(f"valid_{end}") for end in ("min", "max")])
    # A range of another kind than the variable's is in unpacked units, against the conventions.
    ends = [end if np.asarray(end).dtype.kind == values.dtype.kind else None for end in ends]
    if str(attributes.get("_Unsigned")).lower() == "true":
        values = values.view(f"u{values.itemsize}")
        ends = [None if end is None else np.asarray(end).astype(values.dtype) for end in ends]
    return values, -np.inf if ends[0] is None else ends[0], np.inf if ends[-1] is None else ends[-1]


def read_variables(path: Path, names: Sequence[str]) -> tuple[Any, list[str]]:
    """Return a Dataset of the variables `names`, or of the only likely one, and their paths."""
    with _opened(path) as groups:
        with parsing("NetCDF or Zarr"):
            decoded = {key: _decoded(group) for key, group in groups.items()}
        variables = {
            f"{key}/{name}".lstrip("/"): Variable(
                array.dtype.name, array.shape, array.dtype.kind in "biuf", name in measured
            )
            for key, group in decoded.items()
            for measured in [grids.measured(group)]
            for name, array in group.data_vars.items()
        }
        chosen = [choose_variable(variables, name) for name in dict.fromkeys(names) or [None]]
        keys, bare = zip(*(posixpath.split(f"/{name}") for name in chosen), strict=True)
        if len({(k, frozenset(decoded[k][n].dims)) for k, n in zip(keys, bare, strict=True)}) > 1:
            raise ValueError(f"{', '.join(chosen)} differ in dimensions or group. Fill each alone.")
        dataset = decoded[keys[0]][list(bare)]
        checks.fits_in_memory(f"reading {', '.join(chosen)}", 8 * dataset.nbytes, "Save a part.")
        with parsing("NetCDF or Zarr"):
            for name in bare:
                values, low, high = _stored(raw := groups[keys[0]][name])
                unwritten = _UNWRITTEN.get(values.dtype.str[1:], np.nan)
                valid = (values >= low) & (values <= high) & (values != unwritten)
                is_packed = {"scale_factor", "add_offset"} & set(raw.attrs)
                dataset[name] = dataset[name].where(valid)
                dataset[name].encoding["dtype"] = dataset[name].dtype if is_packed else values.dtype
            return dataset.load(), chosen


def to_entries(dataset: Any) -> Entries:
    """List the samples of `read_variables`. Several variables make up the last mode."""
    names = list(dataset)
    if all(dataset[name].isnull().all() for name in names):
        raise ValueError("no entry is observed: every value is missing. Check the data.")
    joint = len(names) > 1
    found = (
        grids.unpack_variables(dataset, names) if joint else grids.unpack_array(dataset[names[0]])
    )
    assert isinstance(found.observations, Observations)
    assert found.axes
    samples = local_samples(found.observations)
    values = samples.values.astype(np.result_type(*(dataset[n].encoding["dtype"] for n in names)))
    axes = dataclasses.replace(found.axes, is_wide=joint)
    return Entries(samples.positions, values, found.shape, "sample {}".format, axes)


def write_grid(
    draft: Path,
    tensors: Mapping[str, HostArray],
    is_new: HostArray,
    axes: Axes,
    original: tuple[Path, Sequence[str], Mapping[int, HostArray]] | None,
) -> None:
    """Write a store if `draft` is a folder, and else a file. `is_new` is true where filled.

    `original` has the file to copy, its fitted variables, and how its modes have grown.
    """
    xarray = optional.require("xarray", "Writing NetCDF or Zarr")
    dims = axes.names[: is_new.ndim - bool(axes.variables)]
    path, names, moves = original or (Path(), ["value"], {})
    with contextlib.ExitStack() as stack:
        groups = stack.enter_context(_opened(path)) if original else {}
        if not original:
            typed = {dim: axes.coordinate(k).values for k, dim in enumerate(dims)}
            labels = {d: list(axes.labels[d]) if v.dtype == object else v for d, v in typed.items()}
            groups["/"] = xarray.Dataset({"value": (dims, tensors["value"])}, labels)
        key = posixpath.dirname(f"/{names[0]}")
        for mode, places in moves.items():
            groups[key] = _stretched(groups[key], dims[mode], places, axes.places(mode))
        for k, name in enumerate(map(posixpath.basename, names)):
            part = (..., k) if axes.variables else (...,)
            raw = groups[key][name].variable
            new, *ends = (
                xarray.Variable(dims, t[part]).transpose(*raw.dims)
                for t in (is_new, *tensors.values())
            )
            groups[key][name] = raw.copy(data=_packed(raw, new.data, ends[0].data))
            shared = {a: raw.attrs[a] for a in ("coordinates", "grid_mapping") if a in raw.attrs}
            unit = {a: raw.attrs[a] for a in ("units",) if a in raw.attrs}
            extras = [("filled", new.data.astype("i1"), _FLAG)]
            extras += [(end, v.data, unit) for end, v in zip(tensors, ends, strict=True)][1:]
            for suffix, values, attributes in extras:
                label = f"{name}_{suffix}"
                while label in groups[key].variables:
                    label += "_"
                groups[key][label] = raw.dims, values, shared | attributes, {"zlib": True}
        _save(draft, groups, path)


def _stretched(raw: Any, dim: str, places: HostArray, times: Any) -> Any:
    """Make room for inserted times. Other variables are missing there."""
    order, old = places.argsort(), raw[dim].variable
    marks = {name: v.attrs.get("_FillValue", np.nan) for name, v in raw.variables.items()}
    grown = raw.assign_coords({dim: places}).reindex({dim: range(len(times))}, fill_value=marks)
    values = np.interp(times, times[places[order]], old.data[order])
    return grown.assign_coords({dim: (dim, in_dtype(values, old.dtype), old.attrs)})


def _packed(raw: Any, is_new: HostArray, tensor: HostArray) -> HostArray:
    """Put the fills among the stored numbers, within the valid range and off the marks of gaps."""
    values, low, high = _stored(raw)
    scale, offset = raw.attrs.get("scale_factor", 1), raw.attrs.get("add_offset", 0)
    fills = in_dtype(np.clip((tensor[is_new] - offset) / scale, low, high), values.dtype)
    marks = np.array(grids.marks_of(raw)).astype(raw.dtype).view(values.dtype)
    inwards = np.where(
        fills > (np.iinfo(fills.dtype).max / 2 if fills.dtype.kind != "f" else 0), -1, 1
    )
    while (taken := np.isin(fills, marks)).any():
        unit = np.abs(np.spacing(fills[taken])) if fills.dtype.kind == "f" else 1
        fills[taken] = fills[taken] + inwards[taken] * unit
    (values := values.copy())[is_new] = fills
    return np.asarray(values.view(raw.dtype))


def _save(draft: Path, groups: Mapping[str, Any], original: Path) -> None:
    for key, group in groups.items():
        for variable in group.variables.values():
            variable.encoding |= {} if "_FillValue" in variable.attrs else {"_FillValue": None}
        with warnings.catch_warnings(action="ignore"):  # about the drafts of Zarr's specification
            if draft.is_dir():
                version = 2 if (original / ".zgroup").exists() else 3
                group.to_zarr(draft, mode="a", group=key, zarr_format=version)
                continue
            mode, form = "w" if key == "/" else "a", _CLASSIC.get(_start(original), "NETCDF4")
            try:
                group.to_netcdf(draft, mode, form, key if key != "/" else None, "netcdf4")
            except RuntimeError as error:  # as the library reports a full disk
                raise OSError(None, str(error)) from None
