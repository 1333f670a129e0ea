"""NetCDF files and Zarr stores, through xarray.

They are opened without decoding, so that all but the gaps is written back as it was stored.
"""

import contextlib
import posixpath
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from trmanifold._base import checks, optional
from trmanifold._base.arrays import HostArray
from trmanifold._data.axes import Axes
from trmanifold._io.entries import Entries
from trmanifold._io.errors import parsing
from trmanifold._io.formats.variables import Variable, choose_variable
from trmanifold._io.labelled import cf, grids
from trmanifold._io.labelled.plain import in_dtype

_CLASSIC = {b"CDF\x01": "NETCDF3_CLASSIC", b"CDF\x02": "NETCDF3_64BIT"}
_UNWRITTEN = {"f4": np.float32(9.969209968386869e36), "f8": 9.969209968386869e36, "i4": -2147483647}
_BLANKS = {"b": False, "S": b"", "U": "", "O": ""}  # for the kinds that have no NaN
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


def read_variable(path: Path, name: str | None) -> tuple[Any, str]:
    """Return the DataArray `name`, or the only likely one, and its path within the file."""
    with _opened(path) as groups:
        with parsing("NetCDF or Zarr"):
            decoded = {key: _decoded(group) for key, group in groups.items()}
        variables = {
            f"{key}/{bare}".lstrip("/"): Variable(
                array.dtype.name,
                array.shape,
                array.dtype.kind in "biuf" and array.ndim > 0,
                bare in measured,
            )
            for key, group in decoded.items()
            for measured in [grids.measured(group)]
            for bare, array in group.data_vars.items()
        }
        name = choose_variable(variables, name)
        key, bare = posixpath.split(f"/{name}")
        raw, array = groups[key][bare], decoded[key][bare]
        checks.fits_in_memory(f"reading {name}", 8 * array.nbytes, "Save a part.")
        with parsing("NetCDF or Zarr"):
            values, low, high = _stored(raw)
            unwritten = _UNWRITTEN.get(values.dtype.str[1:], np.nan)
            array = array.where((values >= low) & (values <= high) & (values != unwritten)).load()
        is_packed = {"scale_factor", "add_offset"} & set(raw.attrs)
        array.encoding["dtype"] = array.dtype if is_packed else values.dtype
        return array, name


def to_entries(array: Any) -> Entries:
    """List the samples of `read_variable`."""
    values = array.to_numpy()
    seen = ~np.isnan(values)
    positions = np.argwhere(seen[:, None] if seen.ndim == 1 else seen)
    stored = values[seen].astype(array.encoding["dtype"])

    def locate(sample: int) -> str:
        return f"entry {tuple(positions[sample, : values.ndim].tolist())}"

    return Entries(positions, stored, values.shape, locate, grids.axes_for(array))


def write_grid(
    draft: Path,
    tensors: Mapping[str, HostArray],
    is_new: HostArray,
    axes: Axes,
    original: tuple[Path, str, Mapping[int, HostArray]] | None,
) -> None:
    """Write a store if `draft` is a folder, and else a file. `is_new` is true where filled.

    `original` has the file to copy, its fitted variable, and how its modes have grown.
    """
    dims = axes.names[: is_new.ndim]
    path, variable, moves = original or (Path(), "value", {})
    key, name = posixpath.split(f"/{variable}")
    with contextlib.ExitStack() as stack:
        groups = stack.enter_context(_opened(path)) if original else {}
        if not original:
            xarray = optional.require("xarray", "Writing NetCDF or Zarr")
            typed = {dim: axes.coordinate(k).values for k, dim in enumerate(dims)}
            labels = {d: list(axes.labels[d]) if v.dtype == object else v for d, v in typed.items()}
            groups[key] = xarray.Dataset({name: (dims, tensors["value"])}, labels)
        for mode, places in moves.items():
            groups[key] = _stretched(groups[key], dims[mode], places, axes.places(mode))
        raw = groups[key][name].variable
        groups[key][name] = raw.copy(data=_packed(raw, is_new, tensors["value"]))
        shared = {a: raw.attrs[a] for a in ("coordinates", "grid_mapping") if a in raw.attrs}
        unit = {a: raw.attrs[a] for a in ("units",) if a in raw.attrs}
        extras = [("filled", is_new.astype("i1"), _FLAG)]
        extras += [(end, values, unit) for end, values in tensors.items() if end != "value"]
        for suffix, values, attributes in extras:
            label = f"{name}_{suffix}"
            while label in groups[key].variables:
                label += "_"
            groups[key][label] = raw.dims, values, shared | attributes, {"zlib": True}
        _save(draft, groups, path)


def _stretched(raw: Any, dim: str, places: HostArray, times: Any) -> Any:
    """Make room for inserted times, where every variable is missing."""
    order, old = places.argsort(), raw[dim].variable
    marks = {
        name: np.ravel(
            variable.attrs.get(
                "_FillValue",
                variable.attrs.get("missing_value", _BLANKS.get(variable.dtype.kind, np.nan)),
            )
        )[0].item()
        for name, variable in raw.variables.items()
    }
    grown = raw.assign_coords({dim: places}).reindex({dim: range(len(times))}, fill_value=marks)
    for variable in grown.variables.values():
        if variable.dtype.kind == "f":  # integers that have no mark for a gap now hold NaN
            variable.encoding.pop("dtype", None)
    values = np.interp(times, times[places[order]], old.data[order])
    return grown.assign_coords({dim: (dim, in_dtype(values, old.dtype), old.attrs)})


def _packed(raw: Any, is_new: HostArray, tensor: HostArray) -> HostArray:
    """Put the fills among the stored numbers, within the valid range and off the marks of gaps."""
    values, low, high = _stored(raw)
    scale, offset = raw.attrs.get("scale_factor", 1), raw.attrs.get("add_offset", 0)
    fills = in_dtype(np.clip((tensor[is_new] - offset) / scale, low, high), values.dtype)
    marks = np.array(cf.marks_of(raw)).astype(raw.dtype).view(values.dtype)
    middle = np.iinfo(fills.dtype).max / 2 if fills.dtype.kind in "iu" else 0
    inwards = np.where(fills > middle, -1, 1)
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
