"""Small statistics of samples, wherever those are held."""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._data.repeats import hashes
from trmanifold._data.samples import LocalSamples, Samples

_LONG_ROW = 150  # entries, from which a loop over rows beats `accumulate`, which uses no SIMD


def at_home(samples: Samples, most: int = tuning.AT_HOME) -> LocalSamples:
    """Return all samples, or about `most` with some of every slice, on the host in full width."""
    share, rates = most / len(samples), {}
    for mode, counts in enumerate(samples.summary.slice_counts if share < 1 else ()):
        if (least := most / (4 * len(counts) * counts.clip(1))).max() > share:
            rates[mode] = least
    return _gathered(samples, functools.partial(_at_random, share, rates))


def patches(samples: Samples, places: Sequence[HostArray | None]) -> LocalSamples:
    """Like `at_home`, but the samples on runs of neighbouring indices, where an order shows."""
    long = [mode for mode, size in enumerate(samples.shape) if size > 2 * tuning.RUN]
    share, kept = (tuning.AT_HOME / len(samples)) ** (1 / max(len(long), 1)), {}
    for mode in long if share < 1 else ():
        runs = ranks(samples.shape[mode], places[mode]) // tuning.RUN
        counts = np.bincount(runs, samples.summary.slice_counts[mode])
        turns = np.argsort(np.random.default_rng(mode).random(len(counts)) / (counts + 1e-9))
        kept[mode] = np.isin(
            runs, turns[np.cumsum(counts[turns]) - counts[turns] < share * len(samples)]
        )
    found = _gathered(samples, functools.partial(_within, kept)) if kept else samples
    return at_home(found if len(found) > tuning.AT_HOME / 100 else samples, 2 * tuning.AT_HOME)


def _at_random(share: float, rates: Mapping[int, HostArray], part: LocalSamples) -> HostArray:
    if share >= 1:
        return np.ones(len(part), bool)
    draws = np.random.default_rng(0).random(len(part))  # a stride could fall in step with a mode
    rare = (draws < rate[part.positions[:, mode]] for mode, rate in rates.items())
    return np.asarray(functools.reduce(np.logical_or, rare, draws < share))


def _within(kept: Mapping[int, HostArray], part: LocalSamples) -> HostArray:
    return np.asarray(np.all([runs[part.positions[:, k]] for k, runs in kept.items()], axis=0))


def _gathered(samples: Samples, choose: Callable[[LocalSamples], HostArray]) -> LocalSamples:
    parts = samples.collect(functools.partial(_chosen, choose))
    positions, values, weights = (np.concatenate(column) for column in zip(*parts, strict=True))
    home = LocalSamples(positions, values.astype(np.result_type(values, float)), samples.shape)
    return home if (weights == weights[:1]).all() else home.with_weights(weights)


def _chosen(choose: Callable[[LocalSamples], HostArray], part: LocalSamples) -> list[HostArray]:
    rows = np.flatnonzero(choose(part))
    weights = np.ones(len(rows)) if part.weights is None else arrays.to_host(part.weights)[rows]
    return [part.positions[rows], arrays.to_host(part.values)[rows], weights]


class Extent(NamedTuple):
    """For each variable and from all samples: the extremes of the values within some limits."""

    low: HostArray
    high: HostArray
    counts: HostArray  # of the values strictly within the limits
    at_low: HostArray  # how many equal the lower limit

    @classmethod
    def of(cls, samples: Samples, mode: int | None, inside: "Extent | None" = None) -> "Extent":
        """Measure all values, or those strictly between the extremes of another extent."""
        low, high, counts, at_low = np.swapaxes(
            samples.collect(functools.partial(_extent, mode, inside)), 0, 1
        )
        return cls(low.min(axis=0), high.max(axis=0), counts.sum(axis=0), at_low.sum(axis=0))


def _extent(mode: int | None, inside: Extent | None, part: LocalSamples) -> HostArray:
    size, ids = 1 if mode is None else part.shape[mode], variables(part.positions, mode)
    values, at_low = arrays.to_host(part.values).astype(float, copy=False), np.zeros(size)
    if inside:
        at_low += np.bincount(ids[is_low := values == inside.low[ids]], minlength=size)
        between = ~is_low & (values < inside.high[ids])
        ids, values = ids[between], values[between]
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(low, ids, values)
    np.maximum.at(high, ids, values)
    return np.stack([low, high, np.bincount(ids, minlength=size), at_low])


def variables(positions: HostArray, mode: int | None) -> HostArray:
    """Return the variable of each position. Without a mode of them, there is one."""
    return np.zeros(len(positions), int) if mode is None else positions[:, mode].astype(int)


def by_slice(ids: HostArray, size: int = 0) -> list[HostArray]:
    """Return the rows at which `ids` is 0, 1, and so on, for at least `size` numbers."""
    counts = np.bincount(ids, minlength=size)
    # NumPy sorts integers of up to 16 bits by radix, which is several times as fast.
    rows = np.argsort(ids.astype(np.min_scalar_type(len(counts))), kind="stable")
    return np.split(rows, counts.cumsum()[:-1])


def robust_spread(misses: HostArray) -> float:
    """Estimate the standard deviation of errors of which up to a quarter are wild."""
    sizes = np.abs(misses)
    return float(np.quantile(sizes, 0.75) / 1.15 or sizes.mean())


def ranks(size: int, places: HostArray | None) -> HostArray:
    """Return how many indices of a mode lie before each."""
    return np.arange(size) if places is None else np.argsort(np.argsort(places))


def neighbours(
    home: LocalSamples, mode: int, places: HostArray | None = None
) -> tuple[HostArray, HostArray]:
    """Return the rows in order along the fibres of a mode, and if each has the next one's fibre."""
    fibres = hashes(np.delete(home.positions, mode, axis=1), 0)
    column = home.positions[:, mode]
    column = column if places is None else ranks(len(places), places)[column]
    order = np.argsort(fibres << np.uint64(32) | column.astype(np.uint64))  # quicker than lexsort
    return order, np.diff(fibres[order]) == 0


def is_ordered(
    home: LocalSamples, mode: int, places: HostArray | None = None, by: int | None = None
) -> bool:
    """Tell whether, along the fibres of a mode, samples are more like the next than any other.

    One variable of the mode `by` is enough, if it shows that clearly.
    """
    order, same = neighbours(home, mode, places)
    jitter = np.random.default_rng(0).random(len(order))
    shuffled = order[np.argsort(np.r_[0, np.cumsum(~same)] + jitter)]
    ids = variables(home.positions, None if by == mode else by)[order[1:][same]]
    near, far = (  # roots keep a few large values from deciding
        np.bincount(ids, np.sqrt(np.abs(np.diff(home.values[rows])[same])))
        for rows in (order, shuffled)
    )
    alone = (near < tuning.ORDERED_ALONE * far) & (np.bincount(ids) >= tuning.PAIRS_ALONE)
    together = len(ids) >= tuning.FEWEST_PAIRS and near.sum() < tuning.ORDERED * far.sum()
    return bool(together or alone.any())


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
    near = np.add(*sides, out=sides[0]).clip(1 / size, out=sides[0])
    return np.asarray(np.log(np.divide(2, near, out=near), out=near))


def slice_sums(samples: Samples, mode: int) -> HostArray:
    """Return the weighted sum of each slice's values, and the sum of their weights."""
    return np.asarray(sum(samples.collect(functools.partial(_slice_sums, mode))))


def _slice_sums(mode: int, part: LocalSamples) -> HostArray:
    values, totals = arrays.to_host(part.values), part.summary.slice_counts[mode]
    if part.weights is not None:
        weights = arrays.to_host(part.weights)
        values, totals = (
            weights * values,
            np.bincount(part.positions[:, mode], weights, len(totals)),
        )
    sums = np.zeros(len(totals), np.result_type(values, float))
    np.add.at(sums, part.positions[:, mode], values.astype(sums.dtype, copy=False))
    return np.stack([sums, totals])


def along(vector: HostArray, mode: int, order: int) -> HostArray:
    """Shape a value per index of `mode` so that it broadcasts against the tensor."""
    return vector.reshape([-1 if k == mode else 1 for k in range(order)])


def dense(samples: LocalSamples, values: HostArray | bool) -> HostArray:
    """Return the host tensor that has `values` at the samples."""
    tensor = np.zeros(samples.shape, np.asarray(values).dtype)
    tensor[tuple(samples.positions.T)] = values
    return tensor


def with_gaps(samples: Samples, vector: Array = None) -> HostArray:
    """Return the host tensor of the samples' values, or of `vector`, with NaN in its gaps."""
    assert isinstance(samples, LocalSamples)
    tensor = np.full(samples.shape, np.nan)
    tensor[tuple(samples.positions.T)] = arrays.to_host(
        samples.values if vector is None else vector
    )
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
