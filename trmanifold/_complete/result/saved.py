"""The file format of rings and fits. docs/saving.md defines it; old versions must always load."""

import dataclasses
import json
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any, get_args

import numpy as np
from numpy.lib.npyio import NpzFile

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import HostArray
from trmanifold._complete import stored
from trmanifold._complete.result.estimate import Estimate
from trmanifold._complete.result.fit import Fit, HeldOut, Model, Trial
from trmanifold._complete.uncertainty.intervals import Widths
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations, local_samples, with_axes
from trmanifold._io.atomic import replacing
from trmanifold._io.errors import naming, parsing
from trmanifold._io.labelled.plain import listed
from trmanifold._ring.ring import TensorRing

_VERSION_KEY, _VERSION = "trmanifold_format", 3
_RING_VERSION = 1  # rings have not changed, so older releases still read them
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
        Of any array library. A fit is saved with its observations, coordinates and intervals.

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
        parts = {"kind": "fit", **_ring_arrays(ring_or_fit.ring), **_fit_arrays(ring_or_fit)}
    else:
        parts = {"kind": "ring", **_ring_arrays(ring_or_fit)}
    parts[_VERSION_KEY] = np.int64(_VERSION if isinstance(ring_or_fit, Fit) else _RING_VERSION)
    with replacing(file_name) as file:
        np.savez(file, **parts)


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
            return ring if kind == "ring" else _read_fit(archive, ring, version)


def _as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be a file's path, got {type(path).__name__}. It comes first.")
    return Path(path)


def _ring_arrays(ring: TensorRing) -> dict[str, Any]:
    cores = {f"core_{k}": arrays.to_host(core) for k, core in enumerate(ring.cores)}
    return {"shape": np.array(ring.shape, np.int64), **cores}


def _fit_arrays(fit: Fit) -> dict[str, Any]:
    order, data = len(fit.rank), fit.observations
    weights = None if data is None else data.weights
    # JSON, because NumPy's strings drop trailing NULs and are all as wide as the longest.
    labels = json.dumps(fit.labels and list(fit.labels.items()))
    kept = fit._learned, fit._scope, fit._order, fit._held_out
    return {
        **{name: kind(getattr(fit, name)) for name, kind in _SCALARS.items()},
        "smoothness": np.array(fit.smoothness, np.float64),
        "path_rank": np.array([trial.rank for trial in fit.path], np.int64).reshape(-1, order),
        "path_regularization": np.array([t.regularization for t in fit.path], np.float64),
        "path_validation_error": np.array([t.validation_error for t in fit.path], np.float64),
        # Empty rather than absent, so that a lost array is noticed.
        "indices": np.empty((0, order), "i4") if data is None else local_samples(data).positions,
        "values": np.empty(0) if data is None else arrays.to_host(data.values),
        "weights": np.empty(0) if weights is None else arrays.to_host(weights),
        "labels": np.bytes_(labels),
        "expected_error": np.float64(fit.expected_error),
        **(fit._axes.to_arrays() if fit._axes else {}),
        **_estimate_arrays(fit._estimate),
        **stored.to_arrays("models", (fit._estimate.units, fit._estimate.kinds, *kept)),
    }


def _estimate_arrays(estimate: Estimate) -> dict[str, Any]:
    parts = {"blend": estimate.blend, "exists": estimate.exists}
    if estimate.bounds:
        parts["bounds"] = np.stack(estimate.bounds)
    if widths := estimate.widths:
        parts |= {f"width_{k}": term for k, term in enumerate(widths.terms)}
        parts["width_law"] = np.array([widths.offset, widths.power])
        parts["width_quantiles"] = np.stack([widths.levels, widths.scores])
    present = {name: array for name, array in parts.items() if array is not None}
    notes = {
        "arrays": list(present),  # listed, so that a lost one is noticed
        "series": estimate.is_series,
        "rows": estimate.rows,
        "remarks": estimate.remarks,
    }
    return {"notes": np.bytes_(json.dumps(notes)), **present}


def _read_estimate(archive: Mapping[str, HostArray], shape: tuple[int, ...]) -> Estimate:
    notes = json.loads(_field(archive, "notes", np.bytes_))
    parts = {name: archive[name] for name in notes["arrays"]}
    law, quantiles = parts.pop("width_law", None), parts.pop("width_quantiles", None)
    bounds = parts.pop("bounds", None)
    for tensor in *parts.values(), *(() if bounds is None else bounds):
        if tensor.ndim != len(shape) or np.broadcast_shapes(tensor.shape, shape) != shape:
            raise ValueError(f"an array of shape {tensor.shape} does not fit the shape {shape}")
    blend, exists, widths = parts.pop("blend", None), parts.pop("exists", None), None
    if law is not None and quantiles is not None:
        (offset, power), (levels, scores) = law.tolist(), quantiles
        widths = Widths(tuple(parts.values()), offset, power, scores, levels)
    ends = None if bounds is None else (bounds[0], bounds[1])
    texts = notes["rows"], tuple(notes["remarks"])
    return Estimate(blend, ends, exists, widths, notes["series"], *texts)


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


def _read_fit(archive: Mapping[str, HostArray], ring: TensorRing, version: int) -> Fit:
    scalars = {name: _field(archive, name, kind) for name, kind in _SCALARS.items()}
    checks.choice("model", scalars["model"], get_args(Model))
    trials = zip(
        map(tuple, _field(archive, "path_rank", np.int64, 2)),
        _field(archive, "path_regularization", np.float64, 1),
        _field(archive, "path_validation_error", np.float64, 1),
        strict=True,
    )
    observations = weights = None
    if version > 1:
        scalars["expected_error"] = _field(archive, "expected_error", np.float64)
        scalars["_estimate"] = _read_estimate(archive, ring.shape)
        weights = archive["weights"] if len(archive["weights"]) else None
    if version > 2:
        units, kinds, learned, scope, order, held_out = stored.from_arrays("models", archive)
        scalars |= {"_learned": learned, "_scope": scope, "_order": order}
        scalars["_held_out"] = held_out and HeldOut(*held_out)
        scalars["_estimate"] = dataclasses.replace(scalars["_estimate"], units=units, kinds=kinds)
    if len(indices := archive["indices"]):
        pairs = json.loads(_field(archive, "labels", np.bytes_))
        labels = None if pairs is None else dict(pairs)
        observations = Observations(indices, archive["values"], ring.shape, weights, labels=labels)
        if labels and version > 1:
            observations = with_axes(observations, Axes.from_arrays(archive))
    elif not scalars["samples"]:  # it was applied to data without any
        axes = Axes.from_arrays(archive) if "axes" in archive else None
        observations = listed(indices, archive["values"], ring.shape, axes)
    return Fit(
        ring=ring,
        smoothness=tuple(_field(archive, "smoothness", np.float64, 1)),
        path=tuple(Trial(*trial) for trial in trials),
        observations=observations,
        **scalars,
    )
