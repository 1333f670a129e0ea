"""What the samples show of each slice, and of each mode's order."""

import functools
from collections.abc import Mapping
from typing import NamedTuple, SupportsIndex

import numpy as np
import scipy

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.statistics import at_home, gathered, variables
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._data.repeats import hashes
from trmanifold._data.samples import LocalSamples, Samples


class Moments(NamedTuple):
    """Statistics of each slice that a few wild values do not decide."""

    centres: HostArray
    spreads: HostArray
    low: HostArray  # but for the outer 1%
    high: HostArray
    counts: HostArray

    @classmethod
    def of(cls, home: LocalSamples, mode: int | None) -> "Moments":
        ids, size = variables(home.positions, mode), 1 if mode is None else home.shape[mode]
        if not len(home):
            return cls(*np.zeros((5, size)))
        by_value, counts = np.argsort(home.values), np.bincount(ids, minlength=size)
        rows = by_value[_sorted(ids[by_value])]
        ends, outer = np.cumsum(counts), counts // 100 + (counts >= tuning.ENOUGH)
        picks = rows.take([ends - counts + outer, ends - 1 - outer], mode="clip")
        low, high = home.values[picks] * (counts > 0)
        reach = np.where(high > low, high - low, np.inf)[ids]
        above = (home.values - low[ids]).clip(-reach, 2 * reach)  # exactly 0 for a constant
        means = np.bincount(ids, above, size) / counts.clip(1)
        squares = np.bincount(ids, (above - means[ids]) ** 2, size)
        return cls(low + means, np.sqrt(squares / counts.clip(1)), low, high, counts)


class Extremes(NamedTuple):
    """Of each variable, from all its samples."""

    low: HostArray
    high: HostArray
    counts: HostArray
    at_low: HostArray  # how many samples have that value
    at_high: HostArray
    next_low: HostArray  # the extremes of the values in between; infinite without any
    next_high: HostArray

    @classmethod
    def of(cls, samples: Samples, mode: int | None) -> "Extremes":
        low, high, counts, _ = ranges(samples, mode)
        next_low, next_high, between, at_low = ranges(samples, mode, (low, high))
        return cls(low, high, counts, at_low, counts - between - at_low, next_low, next_high)


def ranges(
    samples: Samples, mode: int | None, limits: tuple[HostArray, HostArray] | None = None
) -> list[HostArray]:
    """Return each variable's least and greatest value within open limits, and two counts.

    They are of the values within the limits, and of those at the lower one.
    """
    shards = samples.collect(functools.partial(_ranges, mode, limits))
    low, high, counts, at_low = np.swapaxes(shards, 0, 1)
    return [low.min(axis=0), high.max(axis=0), counts.sum(axis=0), at_low.sum(axis=0)]


def _ranges(
    mode: int | None, limits: tuple[HostArray, HostArray] | None, part: LocalSamples
) -> HostArray:
    size, ids = 1 if mode is None else part.shape[mode], variables(part.positions, mode)
    values, at_low = arrays.to_host(part.values).astype(float, copy=False), np.zeros(size)
    if limits:
        is_low = values == limits[0][ids]
        at_low += np.bincount(ids[is_low], minlength=size)
        between = ~is_low & (values < limits[1][ids])
        ids, values = ids[between], values[between]
    low, high = np.full(size, np.inf), np.full(size, -np.inf)
    np.minimum.at(low, ids, values)
    np.maximum.at(high, ids, values)
    return np.stack([low, high, np.bincount(ids, minlength=size), at_low])


def by_slice(ids: HostArray, size: int = 0) -> list[HostArray]:
    """Return the rows at which `ids` is 0, 1, and so on, for at least `size` numbers."""
    return np.split(_sorted(ids), np.bincount(ids, minlength=size).cumsum()[:-1])


def _sorted(ids: HostArray) -> HostArray:
    """Return the stable order of some indices. NumPy sorts narrow ones by radix, which is quick."""
    return np.argsort(ids.astype(np.min_scalar_type(ids.max(initial=0))), kind="stable")


def patches(data: Data) -> LocalSamples:
    """Like `at_home`, but the samples on runs of neighbouring indices, where an order shows."""
    samples, kept = data.samples, {}
    long = [mode for mode, size in enumerate(samples.shape) if size > 2 * tuning.RUN]
    share = (tuning.AT_HOME / len(samples)) ** (1 / max(len(long), 1))
    for mode in long if share < 1 else ():
        runs = _ranks(data, mode) // tuning.RUN
        counts = np.bincount(runs, samples.summary.slice_counts[mode])
        turns = np.argsort(np.random.default_rng(mode).random(len(counts)) / (counts + 1e-9))
        earlier = np.cumsum(counts[turns]) - counts[turns]
        kept[mode] = np.isin(runs, turns[earlier < share * len(samples)])
    found = gathered(samples, functools.partial(_within, kept)) if kept else samples
    return at_home(found if len(found) > tuning.AT_HOME / 100 else samples, 2 * tuning.AT_HOME)


def _within(kept: Mapping[int, HostArray], part: LocalSamples) -> HostArray:
    return np.asarray(np.all([runs[part.positions[:, k]] for k, runs in kept.items()], axis=0))


def _ranks(data: Data, mode: int) -> HostArray:
    """Return how many indices of a mode lie before each."""
    places = data.places(mode)
    return np.arange(data.shape[mode]) if places is None else np.argsort(np.argsort(places))


def neighbours(positions: HostArray, mode: int, ranks: HostArray) -> tuple[HostArray, HostArray]:
    """Return the rows by `ranks` along the fibres of a mode, and if each has the next's fibre."""
    fibres = hashes(np.delete(positions, mode, axis=1))
    order = np.argsort(fibres << np.uint64(32) | ranks.astype(np.uint64))  # quicker than lexsort
    return order, np.diff(fibres[order]) == 0


def is_ordered(patch: LocalSamples, data: Data, mode: int, by: int | None = None) -> bool:
    """Tell whether, along the fibres of a mode, samples are more like the next than any other.

    One variable of the mode `by` is enough, if it shows that clearly.
    """
    column = patch.positions[:, mode]
    ranks = column if data.places(mode) is None else _ranks(data, mode)[column]
    order, same = neighbours(patch.positions, mode, ranks)
    jitter = np.random.default_rng(0).random(len(order))
    shuffled = order[np.argsort(np.r_[0, np.cumsum(~same)] + jitter)]
    ids = variables(patch.positions, None if by == mode else by)[order[1:][same]]
    near, far = (  # roots keep a few large values from deciding
        np.bincount(ids, np.sqrt(np.abs(np.diff(patch.values[rows])[same])))
        for rows in (order, shuffled)
    )
    by_chance = 1 - tuning.ORDER_DOUBT / np.sqrt(np.bincount(ids).clip(1))
    alone = near < np.minimum(tuning.ORDERED_ALONE, by_chance) * far
    together = len(ids) >= tuning.FEWEST_PAIRS and near.sum() < tuning.ORDERED * far.sum()
    return bool(together or alone.any())


def is_sparse_map(patch: LocalSamples) -> bool:
    """Tell whether a matrix with too few samples in a fibre to show an order is smooth all over."""
    if len(patch.shape) != 2 or not tuning.FEWEST_PAIRS < len(patch) < 4 * max(patch.shape):
        return False
    nearest = scipy.spatial.KDTree(patch.positions).query(patch.positions, [2])[1][:, 0]
    # Within one slice, its effect alone would make two samples alike.
    rows = np.flatnonzero((patch.positions != patch.positions[nearest]).all(axis=1))
    near, far = (
        np.sqrt(np.abs(patch.values[rows] - patch.values[others])).sum()
        for others in (nearest[rows], np.random.default_rng(0).permutation(rows))
    )
    by_chance = 1 - tuning.ORDER_DOUBT / np.sqrt(max(len(rows), 1))
    return bool(near < min(tuning.ORDERED, by_chance) * far)


def values_of(home: LocalSamples, mode: int | None, variable: SupportsIndex) -> HostArray:
    """Return the distinct values of one variable."""
    return np.unique(home.values[variables(home.positions, mode) == variable])


def is_ratings(values: HostArray) -> bool:
    """Tell whether the values are a few steps of one scale."""
    steps = np.diff(np.unique(values))
    return 0 < len(steps) < tuning.RATINGS and steps.max() < 3 * steps.min()
