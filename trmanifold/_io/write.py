"""A filled tensor or some of its entries, in the format that a file's extension names."""

import codecs
import math
import os
import re
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, TypeAlias

import numpy as np
from numpy.lib import format as npy

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._io.atomic import replacing
from trmanifold._io.tables.columns import Labels, mode_names
from trmanifold._io.tables.formulas import guarded

TENSOR_FORMATS = (".npy", ".npz", ".mat", ".tns", ".csv")

_Batches: TypeAlias = Iterable[tuple[Sequence[HostArray], HostArray]]  # index columns, and values
_ROWS_AT_ONCE = 2**16
_MAT_LIMIT = 2**31  # bytes in a variable, before v7.3
_NEEDS_QUOTES = re.compile(r'[\s",;|]')


def check_room(
    path: Path, shape: tuple[int, ...], itemsize: int, labels: Labels | None, fix: str
) -> None:
    """Refuse a tensor that `write_tensor` could not hold in memory, in the format or on disk."""
    what, count = f"{path}: the filled tensor of shape {shape}", math.prod(shape)
    size, suffix = count * itemsize, path.suffix.lower()
    checks.fits_in_memory(what, 2 * size, fix)  # filling and writing each make a copy
    if suffix == ".mat" and size >= _MAT_LIMIT:
        raise ValueError(f"{what} is over the 2 GiB limit of a .mat file. Write a .npy file. {fix}")
    if suffix in (".csv", ".tns"):
        widths = [len(str(n)) + 1.0 for n in shape]
        if labels and suffix == ".csv":
            widths = [len("".join(mode).encode()) / len(mode) + 1 for mode in labels.values()]
        size = int(count * (sum(widths) + 2.5 * itemsize))
    if size > (free := shutil.disk_usage(Path(os.path.realpath(path)).parent).free):
        raise ValueError(
            f"{what} needs about {size / 2**30:.3g} GiB of disk, and {free / 2**30:.3g} GiB is "
            f"free. {fix}"
        )


def write_tensor(path: Path, tensor: HostArray, labels: Labels | None) -> None:
    """Write every entry, in one of the `TENSOR_FORMATS`."""
    suffix = path.suffix.lower()
    with replacing(path) as file:
        if suffix == ".npy":
            # numpy.save does not notice when the disk fills up within its last buffer.
            tensor = np.ascontiguousarray(tensor)
            npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(tensor))
            file.write(tensor.data)
        elif suffix == ".npz":
            np.savez(file, filled=tensor)
        elif suffix == ".mat":
            from scipy.io import savemat  # slow to import

            savemat(file, {"filled": tensor})
        elif suffix == ".tns":
            _write_rows(file, _every_entry(tensor), None, base=1, separator=" ")
        else:
            _write_csv(file, _every_entry(tensor), labels, tensor.ndim, base=0)


def write_entries(
    path: Path, indices: HostArray, values: HostArray, labels: Labels | None, base: int = 0
) -> None:
    """Write a CSV table of some entries. Without labels, its indices count from `base`."""
    parts = (slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(values), _ROWS_AT_ONCE))
    batches = ((list(indices[part].T), values[part]) for part in parts)
    with replacing(path) as file:
        _write_csv(file, batches, labels, indices.shape[1], base)


def _every_entry(tensor: HostArray) -> Iterator[tuple[Sequence[HostArray], HostArray]]:
    for start in range(0, tensor.size, _ROWS_AT_ONCE):
        stop = min(start + _ROWS_AT_ONCE, tensor.size)
        columns = np.unravel_index(np.arange(start, stop), tensor.shape)
        yield columns, tensor[columns]


def _write_csv(
    file: IO[bytes], batches: _Batches, labels: Labels | None, order: int, base: int
) -> None:
    header = ",".join(map(_cell, [*mode_names(labels, order), "value"]))
    cells = [list(map(_cell, mode)) for mode in (labels or {}).values()]
    if not all("".join(texts).isascii() for texts in [[header], *cells]):
        file.write(codecs.BOM_UTF8)  # without it, Excel assumes a code page
    file.write(f"{header}\n".encode())
    _write_rows(file, batches, cells, base=base, separator=",")


def _cell(label: str) -> str:
    text = guarded(label)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _write_rows(
    file: IO[bytes], batches: _Batches, cells: list[list[str]] | None, *, base: int, separator: str
) -> None:
    for columns, values in batches:
        texts = [
            map(cells[k].__getitem__, column.tolist())
            if cells
            else map(str, (column + base).tolist())
            for k, column in enumerate(columns)
        ]
        # Both give the shortest text that reads back as the same number; Python's is quicker.
        numbers = map(str, values.tolist() if values.dtype == np.float64 else values)
        rows = map(separator.join, zip(*texts, numbers, strict=True))
        file.write(("\n".join(rows) + "\n").encode())
