"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from trmanifold._io.entries import Entries, from_tensor
from trmanifold._io.errors import ContentError, check_memory, parsing
from trmanifold._io.formats.variables import Variable, choose_variable
from trmanifold._io.plan import Plan, Tensors, named


@parsing(".npy")
def read_npy(path: Path) -> Entries:
    """Read the array of a .npy file."""
    with path.open("rb") as file:
        return _load(file)


@parsing(".npz")
def read_npz(path: Path, variable: str | None) -> Entries:
    """Read one array of a .npz file."""
    with zipfile.ZipFile(path) as archive:
        names = [name[:-4] for name in archive.namelist() if name.endswith(".npy")]
        variables = {name: _describe(archive.open(f"{name}.npy")) for name in names}
        return _load(archive.open(f"{choose_variable(variables, variable)}.npy"))


def write_npy(draft: Path, tensors: Tensors, plan: Plan) -> None:
    """Write the array. numpy.save does not notice when the disk fills up within its last buffer."""
    tensor = np.ascontiguousarray(tensors["value"])
    with draft.open("wb") as file:
        npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(tensor))
        file.write(tensor.data)


def write_npz(draft: Path, tensors: Tensors, plan: Plan) -> None:
    """Write the arrays under their names."""
    with draft.open("wb") as file:
        np.savez(file, **named(tensors))


def _describe(stream: IO[bytes]) -> Variable:
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return Variable(dtype.name, shape, dtype.kind in "biufc")


def _load(stream: IO[bytes]) -> Entries:
    kind, shape, is_numeric, _ = _describe(stream)
    if not is_numeric:
        raise ContentError(
            f"the array holds {kind}, not numbers; pickled objects are never loaded. "
            "Save it as floats, with NaN where missing."
        )
    check_memory(math.prod(shape) * np.dtype(kind).itemsize)
    stream.seek(0)
    return from_tensor(npy.read_array(stream, allow_pickle=False))
