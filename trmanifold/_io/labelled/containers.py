"""One way in for every kind of data, and for masks that go with it."""

import math
import os
from collections.abc import Callable
from typing import Any

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._base.checks import option
from trmanifold._base.optional import is_instance
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations
from trmanifold._data.samples import Observed
from trmanifold._io.codes import Codes
from trmanifold._io.labelled import arrow, frames, grids
from trmanifold._io.labelled.indexes import index_of
from trmanifold._io.labelled.lookalikes import warn_of_lookalikes
from trmanifold._io.labelled.plain import Unpacked, unpack_dense
from trmanifold._io.labelled.times import warn_of_absent_times


def unpack(
    data: Any, *, fold: bool = False, missing: Any = None, may_lack_samples: bool = False
) -> Unpacked:
    """Take data apart, and warn of what its owner may not expect.

    A DataFrame is a matrix, unless `fold` makes a mode of each level of a MultiIndex.
    """
    if isinstance(data, Unpacked):
        return data
    if isinstance(data, str | os.PathLike):
        raise TypeError(f"data is a name, {data!r}. Read the file with read_observations first.")
    if 0 in (shape := tuple(getattr(data, "shape", ()))):
        raise ValueError(f"data is empty: it has the shape {shape}. Check how it was selected.")
    unpacked = _unpack(data, fold, Codes.of(missing), may_lack_samples)
    if not (may_lack_samples or len(unpacked.observations)):
        raise ValueError("data has no samples: every entry is missing. Observe at least one.")
    if unpacked.axes:
        is_indexed = _library(data) != "pandas" or data.index.dtype.kind == "M"
        warn_of_absent_times(unpacked.axes, _library(data) if is_indexed else "table")
    if unpacked.axes and _library(data):  # a reader has warned of its own labels
        warn_of_lookalikes(unpacked.axes)
    return unpacked


def refill(data: Any, fill: Callable[..., Array], *, missing: Any = None) -> Any:
    """Return a copy of `data` with the gaps taken from the tensor that `fill` computes.

    It is called for each group of a Dataset's variables, with the group's share of the entries that
    are still to be fitted, and not at all where nothing is missing.
    """
    if is_instance(data, "xarray", "Dataset"):
        groups = grids.groups_of(data := data.compute(), Codes.of(missing))
        groups.sort(key=lambda names: data[names].nbytes)  # the largest inherits the spare time
        sizes = [len(names) * data[names[0]].size for names in groups]
        for k, names in enumerate(groups):
            part = unpack(data[names], missing=missing)
            data = data.assign(_refilled(part, fill, sizes[k] / sum(sizes[k:])).data_vars)
        return data.copy(deep=True)
    return _refilled(unpack(data, fold=True, missing=missing), fill, 1.0)


def _refilled(unpacked: Unpacked, fill: Callable[..., Array], share: float) -> Any:
    data = unpacked.observations
    if not (unpacked.restore and isinstance(data, Observations)):
        raise TypeError("data lists only its samples, so it has no gaps to fill. Use complete.")
    if len(data) < math.prod(data.shape):
        return unpacked.restore(fill(unpacked, share))
    return unpacked.restore(arrays.from_host(_dense(unpacked), like=data.values))


def _library(data: object) -> str:
    if is_instance(data, "xarray", "DataArray", "Dataset"):
        return "xarray"
    if is_instance(data, "pandas", "DataFrame", "Series"):
        return "pandas"
    return "arrow" if arrow.is_table(data) or arrow.is_column(data) else ""


def _unpack(data: Any, fold: bool, codes: Codes, may_lack_samples: bool = False) -> Unpacked:
    data = Observations.from_sparse(data) if arrays.is_sparse(data) else data
    match _library(data):
        case "pandas":
            return frames.unpack_pandas(data, fold, codes)
        case "arrow":
            return arrow.unpack_arrow(data, codes)
        case "xarray":
            return grids.unpack_grid(data.compute(), codes, may_lack_samples)
    return _unpack_samples(data, codes) if isinstance(data, Observed) else unpack_dense(data, codes)


def _unpack_samples(data: Observed, codes: Codes) -> Unpacked:
    axes = Unpacked(data, data.shape).axes
    if codes.numbers:
        if not isinstance(data, Observations):
            raise TypeError(option("missing") + " cannot be applied to shards. Leave those out.")
        data = data.take(np.flatnonzero(~codes.gaps(arrays.to_host(data.values))))
    mode = len(data.shape) - 1 if axes and axes.is_wide else None
    return Unpacked(data, data.shape, variable_mode=mode)


def _dense(unpacked: Unpacked) -> HostArray:
    """Return the samples as a tensor of the user's shape, with 0 in the gaps."""
    data = unpacked.observations
    assert isinstance(data, Observations)
    values = arrays.to_host(data.values)
    dense = np.zeros(data.shape, values.dtype)
    dense[tuple(arrays.to_host(data.indices).T)] = values
    return dense.reshape(unpacked.shape)


def mask_on(name: str, value: Any, shape: tuple[int, ...], axes: Axes | None) -> HostArray:
    """Return the mask that the argument `name` gives, as a read-only array of the user's shape.

    A labelled mask is aligned with labelled data by name. Any other is broadcast; over a Dataset,
    it may leave out the mode of variables.
    """
    if is_instance(value, "xarray", "Dataset"):
        value = value.to_dataarray()
    if _library(value) in ("pandas", "xarray") and axes and value.ndim:
        mask = _aligned(name, _unpack(value, len(shape) > 2, Codes()), len(shape), axes)
    else:
        array, hidden = checks.unmasked(name, value)
        mask = arrays.to_host(array) if hidden is None else np.where(hidden, False, array)
        mask = mask[..., None] if axes and axes.variables and mask.ndim < len(shape) else mask
    if mask.dtype != bool and (mask.dtype.kind not in "iuf" or not np.isin(mask, (0, 1)).all()):
        raise ValueError(option(name) + " must hold only True and False, or 1 and 0.")
    try:
        return np.broadcast_to(mask.astype(bool), shape)
    except ValueError:
        raise ValueError(
            option(name) + f" has shape {mask.shape}, which does not broadcast to the data's "
            f"{shape}. Give it size 1 in the modes along which it repeats."
        ) from None


def _aligned(name: str, mask: Unpacked, order: int, axes: Axes) -> HostArray:
    assert mask.axes
    dense, known = _dense(mask), axes.names[:order]
    unnamed = {"index": known[0], "columns": known[-1]} if order <= 2 else {"columns": known[-1]}
    modes: list[int] = []
    for k, given in enumerate(mask.axes.names[: dense.ndim]):
        if (mode := given if given in known else unnamed.get(given)) is None:
            raise ValueError(
                option(name) + f" has the mode {given!r}, but those of the data are "
                f"{', '.join(map(repr, known))}. Rename it, or select one index of it."
            )
        modes.append(known.index(mode))
        ours, theirs, labels = index_of(axes, modes[-1]), index_of(mask.axes, k), axes.labels[mode]
        is_bare = theirs.equals(type(theirs)(range(len(ours)))) if theirs.dtype == int else False
        if theirs.equals(ours) or (is_bare and ours.dtype.kind not in "iu"):
            continue
        by_text = {text: i for i, text in enumerate(mask.axes.labels[given])}
        found = np.array([by_text.get(text, -1) for text in labels])
        found = theirs.get_indexer(ours) if found.min() < 0 and theirs.is_unique else found
        if found.min() < 0:
            raise ValueError(
                option(name) + f" lacks the label {labels[found.argmin()]!r} of mode {mode!r}. "
                "Give it the data's coordinates."
            )
        dense = dense.take(found, k)
    others = tuple(k for k in range(order) if k not in modes)
    return np.expand_dims(dense.transpose(np.argsort(modes)), others)
