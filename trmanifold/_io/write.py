"""A filled tensor or some of its entries, in the format that a file's extension names."""

import codecs
import math
import os
import re
import shutil
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from trmanifold._base import checks, optional
from trmanifold._base.arrays import HostArray
from trmanifold._data.axes import Axes
from trmanifold._data.observations import axes_of, local_samples, stored_dtype
from trmanifold._io.atomic import drafting, replacing
from trmanifold._io.formats import images, netcdf, sheets
from trmanifold._io.labelled.indexes import distinct, index_of, numbered
from trmanifold._io.read import Source
from trmanifold._io.tables.columns import mode_names
from trmanifold._io.tables.formulas import guarded

TABLE_FORMATS = (".csv", ".parquet", ".xlsx")
_SINGLE_FORMATS = (".npy", ".tns", ".png", ".tif", ".tiff")  # which hold one tensor
TENSOR_FORMATS = (*_SINGLE_FORMATS, ".npz", ".mat", ".nc", ".zarr", *TABLE_FORMATS)

_MAT_LIMIT = 2**31  # bytes in a variable, before v7.3
_SHEET_LIMITS = 2**20, 2**14
_ROWS_AT_ONCE = 2**16
_NEEDS_QUOTES = re.compile(r'[\s",;|]')
_NEEDS = {
    ".parquet": ["pandas"],
    ".xlsx": ["openpyxl", "pandas"],
    ".nc": ["netCDF4", "xarray"],
    ".zarr": ["zarr", "xarray"],
    ".png": ["PIL"],
    **dict.fromkeys([".tif", ".tiff"], ("tifffile",)),
}


def check_libraries(path: Path) -> None:
    """Name the extra that writing this file needs, if it is absent."""
    for module in _NEEDS.get(path.suffix.lower(), ()):
        optional.require(module, f"Writing {path}")


def interval_files(path: Path) -> dict[str, Path]:
    """Return the files for the ends of an interval, if `path` cannot hold them."""
    ends = ("low", "high") if path.suffix.lower() in _SINGLE_FORMATS else ()
    return {end: path.with_stem(f"{path.stem}_{end}") for end in ends}


def check_room(path: Path, source: Source, tensors: int, fix: str) -> None:
    """Refuse tensors that `write_tensors` could not hold in memory, in the format or on disk."""
    shape, axes, data = source.shape, axes_of(source.observations), source.observations
    what, count = f"{path}: the filled tensor of shape {shape}", math.prod(shape)
    size, suffix = count * data.values.itemsize, path.suffix.lower()
    checks.fits_in_memory(what, 2 * size * tensors, fix)  # filling and writing each make a copy
    if suffix == ".mat" and size >= _MAT_LIMIT:
        raise ValueError(f"{what} is over the 2 GiB limit of a .mat file. Write a .npy file. {fix}")
    width = shape[-1] if axes and axes.is_wide else 1
    if (
        suffix == ".xlsx"
        and np.greater([count / width + 1, width * tensors + len(shape)], _SHEET_LIMITS).any()
    ):
        raise ValueError(f"{what} is too large for a sheet. Write a .csv or a .parquet file.")
    if suffix == ".png" and not images.fits_png(shape, stored_dtype(data)):
        raise ValueError(f"{what} is no image of 8 bits, or grey one of 16. Write a .tif file.")
    if suffix in (".csv", ".tns"):
        widths = [len(str(n)) + 1.0 for n in shape]
        if axes and suffix == ".csv":
            widths = [len("".join(mode).encode()) / len(mode) + 1 for mode in axes.labels.values()]
        size = int(count * sum(widths) / width / tensors + 2.5 * size)
    if size * tensors > (free := shutil.disk_usage(Path(os.path.realpath(path)).parent).free):
        raise ValueError(
            f"{what} needs about {size * tensors / 2**30:.3g} GiB of disk, and "
            f"{free / 2**30:.3g} GiB is free. {fix}"
        )


def write_tensors(path: Path, tensors: Mapping[str, HostArray], source: Source) -> None:
    """Write "value", and perhaps "low" and "high", in one of the `TENSOR_FORMATS`."""
    suffix, axes, tensor = path.suffix.lower(), axes_of(source.observations), tensors["value"]
    if suffix in (".nc", ".zarr"):
        is_new = ~np.isnan(tensor)
        is_new[tuple(local_samples(source.observations).positions.T[: tensor.ndim])] = False
        original = (source.path, source.variable, source.moves or {}) if source.variable else None
        with drafting(path, is_store=suffix == ".zarr") as draft:
            netcdf.write_grid(draft, tensors, is_new, numbered(tensor.shape, axes), original)
    elif suffix in TABLE_FORMATS and axes and axes.is_wide:
        names = [
            f"{n}_{key}" if key != "value" else n
            for n in axes.labels[axes.names[-1]]
            for key in tensors
        ]
        cells = np.stack(list(tensors.values()), -1).reshape(-1, len(names))
        rows = np.argwhere(np.ones(tensor.shape[:-1], bool))
        write_entries(path, rows, dict(zip(distinct(names), cells.T, strict=True)), axes)
    elif suffix in TABLE_FORMATS:
        exists = ~np.isnan(tensor)
        write_entries(path, np.argwhere(exists), {k: t[exists] for k, t in tensors.items()}, axes)
    elif suffix in _SINGLE_FORMATS:
        for key, values in tensors.items():
            with replacing(interval_files(path).get(key, path)) as file:
                _write_single(file, suffix, values, stored_dtype(source.observations))
    else:
        from scipy.io import savemat  # slow to import

        named: dict[str, Any] = {
            "filled" if key == "value" else key: values for key, values in tensors.items()
        }
        with replacing(path) as file:
            savemat(file, named) if suffix == ".mat" else np.savez(file, **named)


def _write_single(
    file: IO[bytes], suffix: str, tensor: HostArray, dtype: np.dtype[np.generic]
) -> None:
    if suffix == ".npy":
        # numpy.save does not notice when the disk fills up within its last buffer.
        tensor = np.ascontiguousarray(tensor)
        npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(tensor))
        file.write(tensor.data)
    elif suffix == ".tns":
        tensor = tensor[:, None] if tensor.ndim == 1 else tensor
        exists = ~np.isnan(tensor)
        _write_text(file, np.argwhere(exists) + 1, [tensor[exists]], separator=" ")
    else:
        (images.write_png if suffix == ".png" else images.write_tiff)(file, tensor, dtype)


def write_entries(
    path: Path, indices: HostArray, values: Mapping[str, HostArray], axes: Axes | None
) -> None:
    """Write a row per row of `indices`, with their labels if any, in one of the `TABLE_FORMATS`."""
    order, labels = indices.shape[1], axes.labels if axes else None
    header = [*mode_names(labels, order)[:order], *values]
    with replacing(path) as file:
        if path.suffix.lower() == ".csv":
            texts = list(labels.values())[:order] if labels else None
            _write_text(file, indices, list(values.values()), header=header, labels=texts)
            return
        modes = [index_of(axes, k)[i] if axes else i for k, i in enumerate(indices.T)]
        columns = dict(zip(distinct(header), [*modes, *values.values()], strict=True))
        frame = optional.require("pandas", f"Writing {path}").DataFrame(columns)
        if path.suffix.lower() == ".xlsx":
            sheets.write_excel(file, frame)
        else:
            frame.astype({k: str for k in frame if frame[k].dtype == object}).to_parquet(file)


def _write_text(
    file: IO[bytes],
    indices: HostArray,
    values: Sequence[HostArray],
    *,
    header: Sequence[str] = (),
    labels: Sequence[Sequence[str]] | None = None,
    separator: str = ",",
) -> None:
    """Write a line per row of `indices`. NaN becomes an empty field."""
    top, *cells = [list(map(_cell, texts)) for texts in (header, *(labels or ()))]
    if not all("".join(texts).isascii() for texts in (top, *cells)):
        file.write(codecs.BOM_UTF8)  # without it, Excel assumes a code page
    file.write(f"{separator.join(top)}\n".encode() if top else b"")
    for part in (slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(indices), _ROWS_AT_ONCE)):
        spellings = [texts.__getitem__ for texts in cells] or [str] * indices.shape[1]  # type: ignore[list-item]
        modes = map(map, spellings, indices[part].T.tolist())
        rows = zip(*modes, *(_numbers(column[part]) for column in values), strict=True)
        file.write(("\n".join(map(separator.join, rows)) + "\n").encode())


def _cell(label: str) -> str:
    text = guarded(label)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _numbers(values: HostArray) -> Iterator[str]:
    # Both give the shortest text that reads back as the same number; Python's is quicker.
    texts = map(str, values.tolist() if values.dtype == np.float64 else values)
    return (text.replace("nan", "") for text in texts) if np.isnan(values).any() else texts
