"""Small statistics of samples, wherever those are held."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._data.samples import LocalSamples, Samples

_LONG_ROW = 150  # entries, from which a loop over rows beats `accumulate`, which uses no SIMD


def at_home(samples: Samples, most: int = tuning.AT_HOME) -> LocalSamples:
    """Return all samples, or about `most` with some of every slice, on the host in full width."""
    share, rates = most / len(samples) if len(samples) else 1, {}
    for mode, counts in enumerate(samples.summary.slice_counts if share < 1 else ()):
        if (least := most / (4 * len(counts) * counts.clip(1))).max() > share:
            rates[mode] = least
    return gathered(samples, functools.partial(_at_random, share, rates))


def _at_random(share: float, rates: Mapping[int, HostArray], part: LocalSamples) -> HostArray:
    if share >= 1:
        return np.ones(len(part), bool)
    draws = np.random.default_rng(0).random(len(part))  # a stride could fall in step with a mode
    rare = (draws < rate[part.positions[:, mode]] for mode, rate in rates.items())
    return np.asarray(functools.reduce(np.logical_or, rare, draws < share))


def gathered(samples: Samples, choose: Callable[[LocalSamples], HostArray]) -> LocalSamples:
    """Return on the host the samples that `choose` picks in each shard."""
    parts = samples.collect(functools.partial(_chosen, choose))
    positions, values, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    home = LocalSamples(positions, values.astype(np.result_type(values, float)), samples.shape)
    return home if (weights == weights[:1]).all() else home.with_weights(weights)


def _chosen(choose: Callable[[LocalSamples], HostArray], part: LocalSamples) -> list[HostArray]:
    rows = np.flatnonzero(choose(part))
    weights = np.ones(len(rows)) if part.weights is None else arrays.to_host(part.weights)[rows]
    return [part.positions[rows], arrays.to_host(part.values)[rows], weights]


def variables(positions: HostArray, mode: int | None) -> HostArray:
    """Return the variable of each position. Without a mode of them, there is one."""
    return np.zeros(len(positions), int) if mode is None else positions[:, mode].astype(int)


def robust_spread(misses: HostArray) -> float:
    """Estimate the standard deviation of errors of which up to a quarter are wild."""
    sizes = np.abs(misses)
    return float(np.quantile(sizes, 0.75) / 1.15 or sizes.mean())


def nearest(seen: HostArray, mode: int) -> tuple[HostArray, HostArray]:
    """Return the index of the nearest sample along a mode, at or before each entry and after it.

    Where there is none, the index lies the mode's length beyond its end.
    """
    size = seen.shape[mode]
    steps = along(np.arange(size, 2 * size, dtype=np.min_scalar_type(-4 * size)), mode, seen.ndim)
    before, after = (_running_greatest(x * steps, mode) for x in (seen, np.flip(seen, mode)))
    return before - size, np.flip(2 * size - 1 - after, mode)


def _running_greatest(tensor: HostArray, mode: int) -> HostArray:
    if math.prod(tensor.shape[mode + 1 :]) < _LONG_ROW:
        return np.maximum.accumulate(tensor, mode)
    for last, row in itertools.pairwise(tensor.swapaxes(0, mode)):
        np.maximum(last, row, out=row)
    return tensor


def readings(tensor: HostArray, mode: int) -> tuple[list[HostArray], list[HostArray]]:
    """Return the indices and the values of the nearest samples before and after; NaN for none."""
    indices = [x.astype(int).clip(0, x.shape[mode] - 1) for x in nearest(~np.isnan(tensor), mode)]
    return indices, [np.take_along_axis(tensor, x, mode) for x in indices]


def distances(seen: HostArray, mode: int, positions: HostArray | None = None) -> HostArray:
    """Return the logarithm of the distance to a sample along a mode, of some entries or of all.

    It is the harmonic mean over both sides, to which a random walk's variance is proportional. So
    it doubles where samples lie on one side only. In an empty fibre it is twice the length.
    """
    size = seen.shape[mode]
    here = at(along(np.arange(size, dtype=np.float32), mode, seen.ndim), positions)
    sides = []
    for index in nearest(seen, mode):
        steps = at(index, positions).astype(np.float32)  # in place from here on, for speed
        np.abs(np.subtract(steps, here, out=steps), out=steps)
        sides.append(np.divide(steps < size, steps.clip(1, out=steps), out=steps))
    near = np.add(sides[0], sides[1], out=sides[0]).clip(1 / size, out=sides[0])
    return np.asarray(np.log(np.divide(2, near, out=near), out=near))


def slice_sums(samples: Samples, mode: int) -> HostArray:
    """Return the weighted sum of each slice's values, and the sum of their weights."""
    return np.asarray(sum(samples.collect(functools.partial(_slice_sums, mode))))


def _slice_sums(mode: int, part: LocalSamples) -> HostArray:
    values, totals = arrays.to_host(part.values), part.summary.slice_counts[mode]
    if part.weights is not None:
        weights = arrays.to_host(part.weights)
        totals = np.bincount(part.positions[:, mode], weights, len(totals))
        values = weights * values
    sums = np.zeros(len(totals), np.result_type(values, float))
    np.add.at(sums, part.positions[:, mode], values.astype(sums.dtype, copy=False))
    return np.stack([sums, totals])


def along(vector: HostArray, mode: int, order: int) -> HostArray:
    """Shape a value per index of `mode` so that it broadcasts against the tensor."""
    return vector.reshape([-1 if k == mode else 1 for k in range(order)])


def dense(samples: Samples, values: HostArray | bool) -> HostArray:
    """Return the host tensor that has `values` at the samples."""
    assert isinstance(samples, LocalSamples)
    tensor = np.zeros(samples.shape, np.asarray(values).dtype)
    tensor[tuple(samples.positions.T)] = values
    return tensor


def with_gaps(samples: Samples, vector: Array = None) -> HostArray:
    """Return the host tensor of the samples' values, or of `vector`, with NaN in its gaps."""
    assert isinstance(samples, LocalSamples)
    tensor, vector = np.full(samples.shape, np.nan), samples.values if vector is None else vector
    tensor[tuple(samples.positions.T)] = arrays.to_host(vector)
    return tensor


def at(tensor: HostArray, positions: HostArray | None) -> HostArray:
    """Look up a tensor that broadcasts to the grid. Without positions, return it as it is."""
    if positions is None:
        return tensor
    columns = zip(positions.T, tensor.shape, strict=True)
    return np.asarray(tensor[tuple(column * (size > 1) for column, size in columns)])


def by_variable(
    vector: HostArray, mode: int | None, positions: HostArray | None, order: int
) -> HostArray:
    """Look up a value per variable at some positions, or shape it to broadcast to a tensor."""
    if positions is None or mode is None:
        return along(vector, mode or 0, order if positions is None else 1)
    return np.asarray(vector[positions[:, mode]])
