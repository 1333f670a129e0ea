"""The file format of rings and fits. docs/files.md defines it; old versions must always load."""

import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.lib.npyio import NpzFile

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import HostArray
from trmanifold._complete.fit import Fit, Model, Trial
from trmanifold._data.observations import Observations, local_samples
from trmanifold._io.atomic import replacing
from trmanifold._io.errors import naming, parsing
from trmanifold._ring.ring import TensorRing

_VERSION_KEY, _VERSION = "trmanifold_format", 1
_SCALARS: dict[str, type] = {
    "model": np.str_,
    "regularization": np.float64,
    "smoothness_order": np.int64,
    "validation_error": np.float64,
    "mean_error": np.float64,
    "samples": np.int64,
    "validation_samples": np.int64,
    "interrupted": np.bool_,
    "timed_out": np.bool_,
    "time": np.float64,
}


def save(path: str | os.PathLike[str], ring_or_fit: TensorRing | Fit) -> None:
    """Write a ring or a fit to a ``.npz`` file that NumPy alone can read.

    A write that fails or is killed leaves an earlier file of that name whole.

    Parameters
    ----------
    path : str or path
        The file's name, used as given.
    ring_or_fit : TensorRing or Fit
        Of any array library. A fit is saved with its observations and their labels.

    See Also
    --------
    load
    """
    file_name = _as_path(path)
    if not isinstance(ring_or_fit, TensorRing | Fit):
        raise TypeError(
            f"ring_or_fit must be a TensorRing or a Fit, got {type(ring_or_fit).__name__}. "
            "For a solver's result, save manifold.to_ring(result.point)."
        )
    if isinstance(ring_or_fit, Fit):
        stored = {"kind": "fit", **_ring_arrays(ring_or_fit.ring), **_fit_arrays(ring_or_fit)}
    else:
        stored = {"kind": "ring", **_ring_arrays(ring_or_fit)}
    stored[_VERSION_KEY] = np.int64(_VERSION)
    with replacing(file_name) as file:
        np.savez(file, **stored)


def load(path: str | os.PathLike[str]) -> TensorRing | Fit:
    """Read a file that `save` wrote. Nothing is unpickled.

    Parameters
    ----------
    path : str or path
        The file.

    Returns
    -------
    TensorRing or Fit
        Whichever was saved, with NumPy arrays of the same precision.

    Raises
    ------
    ValueError
        If the file is damaged, was not written by `save`, or has a newer format.
    """
    with _as_path(path).open("rb") as file, naming(os.fspath(path)):
        with parsing("trmanifold model"):
            archive = NpzFile(file, allow_pickle=False)
            version = _field(archive, _VERSION_KEY, np.int64) if _VERSION_KEY in archive else 0
        if version < 1:
            raise ValueError(
                "this is not a trmanifold model. Those come from save or --model; for data, use "
                "read_observations."
            )
        if version > _VERSION:
            raise ValueError(
                f"the file has format version {version}, and this trmanifold reads up to version "
                f"{_VERSION}. Install a newer trmanifold."
            )
        with parsing("trmanifold model"):
            kind = checks.choice("kind", _field(archive, "kind", np.str_), ("ring", "fit"))
            ring = _read_ring(archive)
            return ring if kind == "ring" else _read_fit(archive, ring)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's path, got {type(path).__name__}. It comes first.")
    return Path(path)


def _ring_arrays(ring: TensorRing) -> dict[str, Any]:
    cores = {f"core_{k}": arrays.to_host(core) for k, core in enumerate(ring.cores)}
    return {"shape": np.array(ring.shape, np.int64), **cores}


def _fit_arrays(fit: Fit) -> dict[str, Any]:
    order, data = len(fit.rank), fit.observations
    # JSON, because NumPy's strings drop trailing NULs and are all as wide as the longest.
    labels = json.dumps(fit.labels and list(fit.labels.items()))
    return {
        **{name: kind(getattr(fit, name)) for name, kind in _SCALARS.items()},
        "smoothness": np.array(fit.smoothness, np.float64),
        "path_rank": np.array([trial.rank for trial in fit.path], np.int64).reshape(-1, order),
        "path_regularization": np.array([t.regularization for t in fit.path], np.float64),
        "path_validation_error": np.array([t.validation_error for t in fit.path], np.float64),
        # Empty rather than absent, so that a lost array is noticed.
        "indices": np.empty((0, order), np.int32)
        if data is None
        else local_samples(data).positions,
        "values": np.empty(0) if data is None else arrays.to_host(data.values),
        "labels": np.bytes_(labels),
    }


def _field(archive: Mapping[str, HostArray], name: str, kind: type, ndim: int = 0) -> Any:
    array = archive[name]
    if array.ndim != ndim or not np.issubdtype(array.dtype, kind):
        raise ValueError(f"{name} has shape {array.shape} and type {array.dtype}")
    return array.tolist()


def _read_ring(archive: Mapping[str, HostArray]) -> TensorRing:
    shape = tuple(_field(archive, "shape", np.int64, 1))
    ring = TensorRing([archive[f"core_{k}"] for k in range(len(shape))])
    if ring.shape != shape:
        raise ValueError(f"the cores have shape {ring.shape}, not {shape}")
    return ring


def _read_fit(archive: Mapping[str, HostArray], ring: TensorRing) -> Fit:
    scalars = {name: _field(archive, name, kind) for name, kind in _SCALARS.items()}
    checks.choice("model", scalars["model"], get_args(Model))
    trials = zip(
        map(tuple, _field(archive, "path_rank", np.int64, 2)),
        _field(archive, "path_regularization", np.float64, 1),
        _field(archive, "path_validation_error", np.float64, 1),
        strict=True,
    )
    observations = None
    if len(indices := archive["indices"]):
        pairs = json.loads(_field(archive, "labels", np.bytes_))
        labels = None if pairs is None else dict(pairs)
        observations = Observations(indices, archive["values"], ring.shape, labels=labels)
    return Fit(
        ring=ring,
        smoothness=tuple(_field(archive, "smoothness", np.float64, 1)),
        path=tuple(Trial(*trial) for trial in trials),
        observations=observations,
        **scalars,
    )
