"""NumPy's .npy and .npz files. Nothing is ever unpickled."""

import math
import zipfile
from pathlib import Path
from typing import IO

import numpy as np
from numpy.lib import format as npy

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._io.errors import parsing
from trmanifold._io.formats.variables import Variable, choose_variable
from trmanifold._io.source import Output


def read_npy(path: Path) -> HostArray:
    """Read the array of a .npy file."""
    with path.open("rb") as file:
        with parsing(".npy"):
            variable = _describe(file)
        if not variable.is_numeric:
            raise ValueError(
                f"the array holds {variable.kind}, not numbers; pickled objects are never loaded. "
                "Save it as floats, with NaN where missing."
            )
        with parsing(".npy"):
            return _load(file, variable)


def read_npz(path: Path, variable: str | None) -> HostArray:
    """Read one array of a .npz file."""
    with path.open("rb") as file:
        with parsing(".npz"):
            archive, variables = zipfile.ZipFile(file), {}
            for member in archive.namelist():
                if member.endswith(".npy"):
                    with archive.open(member) as stream:
                        variables[member.removesuffix(".npy")] = _describe(stream)
        name = choose_variable(variables, variable)
        with parsing(".npz"), archive.open(f"{name}.npy") as stream:
            return _load(stream, variables[name])


def write_npy(draft: Path, output: Output) -> None:
    """Write the array. numpy.save does not notice when the disk fills up within its last buffer."""
    tensor = np.ascontiguousarray(output.tensors["value"])
    with draft.open("wb") as file:
        npy.write_array_header_1_0(file, npy.header_data_from_array_1_0(tensor))
        file.write(tensor.data)


def write_npz(draft: Path, output: Output) -> None:
    """Write the arrays under their names."""
    with draft.open("wb") as file:
        np.savez(file, **output.named)


def _describe(stream: IO[bytes]) -> Variable:
    is_first_version = npy.read_magic(stream) == (1, 0)
    read_header = npy.read_array_header_1_0 if is_first_version else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    return Variable(dtype.name, shape, dtype.kind in "biufc")


def _load(stream: IO[bytes], variable: Variable) -> HostArray:
    size = math.prod(variable.shape) * np.dtype(variable.kind).itemsize
    checks.fits_in_memory(f"an array of shape {variable.shape}", size, "Save a part of it.")
    stream.seek(0)
    return npy.read_array(stream, allow_pickle=False)
