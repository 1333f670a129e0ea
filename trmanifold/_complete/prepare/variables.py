"""Which mode, if any, lists variables that have units or offsets of their own."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import at_home, is_ordered, variables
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
        by_value, counts = np.argsort(home.values), np.bincount(ids, minlength=size)
        # NumPy sorts integers of up to 16 bits by radix, which is several times as fast.
        rows = by_value[np.argsort(ids[by_value].astype(np.min_scalar_type(size)), kind="stable")]
        ends, outer = np.cumsum(counts), counts // 100 + (counts >= tuning.ENOUGH)
        picks = rows.take([ends - counts + outer, ends - 1 - outer], mode="clip")
        low, high = home.values[picks] * (counts > 0)
        reach = np.where(high > low, high - low, np.inf)[ids]
        above = (home.values - low[ids]).clip(-reach, 2 * reach)  # exactly 0 for a constant
        means = np.bincount(ids, above, size) / counts.clip(1)
        squares = np.bincount(ids, (above - means[ids]) ** 2, size)
        return cls(low + means, np.sqrt(squares / counts.clip(1)), low, high, counts)


def mode_to_scale(
    home: LocalSamples, patch: LocalSamples, data: Data, request: Request
) -> int | None:
    """Take the mode that the caller named, a table's columns, or one whose slices differ so."""
    if not isinstance(request.scale, str):
        return request.scale
    last, entries = len(data.shape) - 1, math.prod(data.shape)

    @functools.cache
    def has_order(mode: int) -> bool:
        return mode in (request.smooth or ()) or is_ordered(patch, mode, data.places(mode))

    def is_axis(mode: int, found: Moments) -> bool:
        """Tell times or latitudes, whose slices change gradually, from variables."""
        coordinate = data.axes and data.places(mode) is not None and data.axes.coordinate(mode)
        if coordinate and coordinate.values.dtype.kind in "fMm":
            return True
        is_long, sizes = data.shape[mode] ** 2 > entries, np.maximum(found.spreads, 1e-300)
        steps = np.abs(np.diff(found.centres)) + np.maximum(sizes[1:], sizes[:-1])
        jumps = (steps / tuning.JUMP > np.minimum(sizes[1:], sizes[:-1])).any()
        if mode == last and jumps and not is_long:
            return False
        return (is_long and mode == 0) or (data.shape[mode] > tuning.ENOUGH and has_order(mode))

    if (mode := request.variable_mode) is not None:
        is_grid = data.places(mode) is not None and is_axis(mode, Moments.of(home, mode))
        if not (is_grid or (is_ratings(home.values) and len(home) > 10 * tuning.RATINGS)):
            return mode
    mixed, offset = {}, None
    for mode, counts in enumerate(home.summary.slice_counts):
        if len(counts) > 1 and np.median(counts) > 2:
            found = Moments.of(home, mode)
            if (ratio := _mixture(found, len(counts) ** 2 > entries)) >= 1:
                mixed[mode] = ratio * (not is_axis(mode, found))
            elif (
                mode in (0, last) and counts.all() and not request.is_named and _has_offsets(found)
            ):
                others = sum(has_order(k) for k in range(last + 1) if k != mode)
                is_series = others == 1 or (others > 1 and len(counts) > 4)  # not a picture
                if is_series and mode not in (request.smooth or ()) and not is_axis(mode, found):
                    offset = mode
    return max(mixed, key=mixed.__getitem__) if any(mixed.values()) else offset


def unpredictable(samples: Samples, mode: int | None, counts: HostArray) -> HostArray:
    """Find the variables that follow neither another nor themselves, and so could only mislead.

    It looks at those with few samples, and at a small table's columns that have no gap to fill.
    """
    scant: HostArray = (counts > 0) & (counts < min(tuning.TELLING, tuning.SCANT * counts.max()))
    if len(samples.shape) == 2 and len(counts) * len(samples) <= tuning.SMALL_TABLE:
        is_full = counts * len(counts) == math.prod(samples.shape)
        scant |= is_full & (counts >= tuning.TELLING) & ~is_full.all()
    if mode is None or not 0 < scant.sum() <= tuning.MOST_SCANT:
        return scant & False
    whole = at_home(samples, len(samples))
    ids, keys = whole.positions[:, mode], hashes(np.delete(whole.positions, mode, axis=1))
    places = np.unique(keys[scant[ids]])
    table, shared = np.full((len(places), len(counts)), np.nan), np.isin(keys, places)
    table[np.searchsorted(places, keys[shared]), ids[shared]] = whole.values[shared]
    for k in np.flatnonzero(scant):
        rows = np.flatnonzero(ids == k)
        rows = rows[np.lexsort(whole.positions[rows].T[::-1])]
        own, clues = whole.values[rows], table[np.searchsorted(places, keys[rows])]
        clues[:, k] = np.r_[np.nan, own[:-1]]
        pair: Any = map(np.ma.masked_invalid, (clues, own[:, None] + 0 * clues))
        x, y = (z.anom(0) for z in pair)
        chances = (_chance(*sizes) for sizes in ((x, y), (abs(x).anom(0), abs(y).anom(0))))
        scant[k] = 2 * len(counts) * min(chances) > tuning.RELATED  # sizes tell of curved relations
    return scant


def _chance(x: Any, y: Any) -> float:
    """Return about how likely the strongest correlation of two centred columns is by chance."""
    explained = ((x * y).sum(0) ** 2 / ((x * x).sum(0) * (y * y).sum(0))).filled(0)
    return float(np.min((1 - explained).clip(1e-3) ** ((x.count(0) - 2).clip(0) / 2)))


def is_ratings(values: HostArray) -> bool:
    """Tell whether the values are a few steps of one scale."""
    steps = np.diff(np.unique(values))
    return 0 < len(steps) < tuning.RATINGS and steps.max() < 3 * steps.min()


def _mixture(found: Moments, is_long: bool) -> float:
    """Return 1 or more if the slices' ranges differ by magnitudes, or lie far apart."""
    _, _, low, high, counts = found
    is_sparse = np.median(counts) < tuning.ENOUGH
    ranges = np.sort((high - low)[(high > low) & (counts >= (3 if is_sparse else tuning.ENOUGH))])
    if not len(ranges):
        return 0.0
    outer = len(ranges) // 16  # among many slices, a few quiet or busy ones mean nothing
    sizes = ranges[-1 - outer] / ranges[outer] / tuning.MIXED_UNITS ** (1 + is_sparse)
    apart = (low[counts > 0].max() - high[counts > 0].min()) / np.median(ranges)
    return float(max(sizes, apart / (tuning.MIXED_UNITS if is_sparse or is_long else 2)))


def _has_offsets(found: Moments) -> bool:
    """Tell whether the slices' means differ, and not as a factor would make them."""
    full = (found.counts >= tuning.TELLING) & (found.spreads > 0)
    centres, spreads = found.centres[full], found.spreads[full]
    if len(centres) < 2 or centres.std() < tuning.OFFSETS * np.median(spreads):
        return False
    return bool(
        found.low.min() < 0 or np.log(spreads / centres).std() > 0.7 * np.log(centres).std()
    )
