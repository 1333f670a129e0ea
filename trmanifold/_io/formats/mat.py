"""MATLAB's .mat files: through SciPy up to v7, and through h5py for v7.3."""

import math
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import IO, Any

import numpy as np
import scipy.sparse

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._io.entries import Entries, declared_shape, from_subscripts, from_tensor
from trmanifold._io.errors import check_memory, parsing
from trmanifold._io.formats.mat_tags import check_tags
from trmanifold._io.formats.variables import Variable, choose_variable
from trmanifold._io.plan import Plan, Tensors, named

_LIMIT = 2**31  # bytes in a variable, before v7.3
_TOOLBOX_FIELDS = {"tensor": ("data", "size"), "sptensor": ("subs", "vals", "size")}
_OTHER_KINDS = {"U": "char", "O": "cell", "V": "struct or object"}
_NUMERIC_CLASSES = {"double", "single", "logical"}
_NUMERIC_CLASSES |= {f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)}


@parsing("MATLAB")
def read(path: Path, variable: str | None) -> Entries:
    """Read an array, a sparse matrix, or a Tensor Toolbox tensor or sptensor."""
    from scipy.io import loadmat, matlab  # slow to import

    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):  # of tables and such
        if (version := matlab.matfile_version(file)[0]) == 1:
            check_tags(file)
        stored = _from_hdf5(file, variable) if version == 2 else _chosen(loadmat(file), variable)
    if isinstance(stored, Mapping):
        shape = declared_shape(stored["size"], "the tensor")
        if "data" in stored:  # of which MATLAB drops trailing modes of size 1
            return from_tensor(stored["data"].reshape(shape, order="F"))
        values = stored["vals"].ravel()
        subscripts = stored["subs"].reshape(len(values), len(shape))
        return from_subscripts(subscripts, values, _locate, base=1, shape=shape)
    if not scipy.sparse.issparse(stored):
        return from_tensor(stored)
    if stored.format == "csc":
        stored.check_format()  # compiled code trusts the pointers
    matrix, shape = stored.tocoo(), declared_shape(np.array(stored.shape), "the sparse matrix")
    return from_subscripts(np.stack(matrix.coords, 1), matrix.data, _locate, base=0, shape=shape)


def check(path: Path, plan: Plan, tensors: int) -> None:
    """Refuse a tensor that the format cannot hold."""
    if math.prod(plan.shape) * plan.dtype.itemsize >= _LIMIT:
        raise ValueError("the tensor is over the 2 GiB limit of a .mat file. Write a .npy file.")


def write(draft: Path, tensors: Tensors, plan: Plan) -> None:
    """Write the arrays under their names."""
    from scipy.io import savemat

    with draft.open("wb") as file:
        savemat(file, named(tensors))


def _locate(row: int) -> str:
    return f"stored entry {row + 1}"


def _chosen(loaded: Mapping[str, Any], name: str | None) -> Any:
    contents, variables = {key: item for key, item in loaded.items() if key[:2] != "__"}, {}
    for key, item in contents.items():
        if (kind := getattr(item, "classname", None)) in _TOOLBOX_FIELDS and item.size == 1:
            contents[key] = {field: item[field].item() for field in _TOOLBOX_FIELDS[kind]}
            variables[key] = Variable(kind, (*map(int, contents[key]["size"].flat),), True)
        else:
            contents[key] = item = item if scipy.sparse.issparse(item) else np.asarray(item)
            kind = _OTHER_KINDS.get(item.dtype.kind, item.dtype.name)
            variables[key] = Variable(kind, item.shape, item.dtype.kind in "biufc")
    return contents[choose_variable(variables, name)]


def _from_hdf5(file: IO[bytes], name: str | None) -> Any:
    with optional.require("h5py", "Reading a MATLAB v7.3 file").File(file, "r") as root:
        variables = {key: _describe(root[key]) for key in root if not key.startswith("#")}
        name = choose_variable(variables, name)
        node, (kind, shape, *_) = root[name], variables[name]
        if kind in _TOOLBOX_FIELDS:
            return {field: _load(node[field]) for field in _TOOLBOX_FIELDS[kind]}
        if "MATLAB_sparse" in node.attrs:
            parts = tuple(_load(node[part]).ravel() for part in ("data", "ir", "jc"))
            return scipy.sparse.csc_array(parts, shape=shape)
        return _load(node)


def _describe(node: Any) -> Variable:
    kind = node.attrs.get("MATLAB_class", "unknown class")
    kind = kind.decode() if isinstance(kind, bytes) else str(kind)
    if hasattr(node, "shape"):
        shape = (0, 0) if node.attrs.get("MATLAB_empty") else node.shape[::-1]
        return Variable(kind, shape, kind in _NUMERIC_CLASSES)
    if kind in _TOOLBOX_FIELDS:
        return Variable(kind, (*map(int, _load(node["size"]).flat),), True)
    if "MATLAB_sparse" in node.attrs:
        return Variable(kind, (int(node.attrs["MATLAB_sparse"]), node["jc"].size - 1), True)
    return Variable(kind, (), is_numeric=False)


def _load(dataset: Any) -> HostArray:
    if dataset.attrs.get("MATLAB_empty"):  # it holds its sizes in place of values
        return np.empty((0, 0))
    check_memory(math.prod(dataset.shape) * dataset.dtype.itemsize)
    values = np.asarray(dataset[()])
    values = values["real"] + 1j * values["imag"] if values.dtype.names else values
    return values.T  # HDF5 lists MATLAB's axes in reverse
