"""Small statistics of samples, wherever those are held."""

import functools

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._data.repeats import hashes
from trmanifold._data.samples import LocalSamples, Samples

_ORDERED = 0.83  # of neighbours' differences to strangers'; stations along a line reach 0.9
_FEWEST_PAIRS = 8


def at_home(samples: Samples, most: int = 200_000) -> LocalSamples:
    """Return all samples, or an even spread of `most`, in this process and as NumPy's float64."""
    parts = samples.collect(functools.partial(_thinned, most / len(samples)))
    positions, values, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    home = LocalSamples(positions, values, samples.shape)
    return home if (weights == weights[0]).all() else home.with_weights(weights)


def _thinned(share: float, part: LocalSamples) -> tuple[HostArray, HostArray, HostArray]:
    rows: slice | HostArray = slice(None)
    if share < 1:  # at random, as a stride could fall in step with a mode
        rows = np.flatnonzero(np.random.default_rng(0).random(len(part)) < share)
    values = arrays.to_host(part.values)[rows].astype(np.float64)
    weights = np.ones_like(values) if part.weights is None else arrays.to_host(part.weights)[rows]
    return part.positions[rows], values, weights


def robust_spread(misses: HostArray) -> float:
    """Estimate the standard deviation of errors of which up to a quarter are wild."""
    sizes = np.abs(misses)
    return float(np.quantile(sizes, 0.75) / 1.15 or sizes.mean())


def is_ordered(home: LocalSamples, mode: int, places: HostArray | None = None) -> bool:
    """Tell whether, along the fibres of a mode, samples are more like the next than any other."""
    fibres, column = hashes(np.delete(home.positions, mode, axis=1), 0), home.positions[:, mode]
    if places is not None:
        column = np.argsort(np.argsort(places))[column]
    order = np.argsort(fibres << np.uint64(32) | column.astype(np.uint64))  # quicker than lexsort
    same = np.diff(fibres[order]) == 0
    jitter = np.random.default_rng(0).random(len(order))
    shuffled = order[np.argsort(np.r_[0, np.cumsum(~same)] + jitter)]
    # Roots keep a few large values from deciding.
    near, far = (np.sqrt(np.abs(np.diff(home.values[o])[same])).sum() for o in (order, shuffled))
    return bool(same.sum() >= _FEWEST_PAIRS and near < _ORDERED * far)


def along(vector: HostArray, mode: int, order: int) -> HostArray:
    """Shape a value per index of `mode` so that it broadcasts against the tensor."""
    return vector.reshape([-1 if k == mode else 1 for k in range(order)])


def dense(samples: LocalSamples, values: HostArray | bool) -> HostArray:
    """Return the host tensor that has `values` at the samples."""
    tensor = np.zeros(samples.shape, np.asarray(values).dtype)
    tensor[tuple(samples.positions.T)] = values
    return tensor


def at(tensor: HostArray, positions: HostArray | None) -> HostArray:
    """Look up a tensor that broadcasts to the grid. Without positions, return it as it is."""
    if positions is None:
        return tensor
    columns = zip(positions.T, tensor.shape, strict=True)
    return np.asarray(tensor[tuple(column * (size > 1) for column, size in columns)])
