"""Which mode, if any, lists variables that have units or offsets of their own."""

import functools
import math

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.survey import Moments, is_ordered, is_ratings
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import at_home
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._data.repeats import hashes
from trmanifold._data.samples import LocalSamples, Samples


def mode_to_scale(
    home: LocalSamples, patch: LocalSamples, data: Data, request: Request
) -> int | None:
    """Take the mode that the caller named, a table's columns, or one whose slices differ so."""
    if not isinstance(request.scale, str):
        return request.scale
    last, smooth = len(data.shape) - 1, request.smooth or ()
    moments = functools.cache(functools.partial(Moments.of, home))
    has_order = functools.cache(lambda mode: mode in smooth or is_ordered(patch, data, mode))

    def is_long(mode: int) -> bool:
        return data.shape[mode] ** 2 > math.prod(data.shape)

    def is_axis(mode: int) -> bool:
        """Tell times or latitudes, whose slices change gradually, from variables."""
        coordinate = data.axes and data.places(mode) is not None and data.axes.coordinate(mode)
        if coordinate and coordinate.values.dtype.kind in "fMm":
            return True
        if mode == last and not is_long(mode) and _has_jumps(moments(mode)):
            return False
        return (mode == 0 and is_long(0)) or (data.shape[mode] > tuning.ENOUGH and has_order(mode))

    def lists_series(mode: int) -> bool:
        """Tell stations, with offsets of their own, from the colours of a picture."""
        if mode in smooth or not (moments(mode).counts.all() and _has_offsets(moments(mode))):
            return False
        others = sum(has_order(k) for k in range(last + 1) if k != mode)
        return (others == 1 or (others > 1 and data.shape[mode] > 4)) and not is_axis(mode)

    if (mode := request.variable_mode) is not None:
        is_grid = data.places(mode) is not None and is_axis(mode)
        if not (is_grid or (is_ratings(home.values) and len(home) > 10 * tuning.RATINGS)):
            return mode
    ratios = {
        mode: _mixture(moments(mode), is_long(mode))
        for mode, counts in enumerate(home.summary.slice_counts)
        if len(counts) > 1 and np.median(counts) > 2
    }
    if mixed := [mode for mode, ratio in ratios.items() if ratio >= 1 and not is_axis(mode)]:
        return max(mixed, key=ratios.__getitem__)
    ends = () if request.is_named else (last, 0)
    return next((mode for mode in ends if ratios.get(mode, 1) < 1 and lists_series(mode)), None)


def _has_jumps(found: Moments) -> bool:
    """Tell whether some slice lies far from the next, or is far larger."""
    sizes = np.maximum(found.spreads, 1e-300)
    steps = np.abs(np.diff(found.centres)) + np.maximum(sizes[1:], sizes[:-1])
    return bool((steps / tuning.JUMP > np.minimum(sizes[1:], sizes[:-1])).any())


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


def unpredictable(samples: Samples, mode: int | None, counts: HostArray) -> HostArray:
    """Find the variables that follow neither another nor themselves, and so could only mislead.

    It looks at those with few samples, and at a small table's columns that have no gap to fill.
    """
    found: HostArray = (counts > 0) & (counts < min(tuning.FEW, tuning.SCANT * counts.max()))
    if len(samples.shape) == 2 and len(counts) * len(samples) <= tuning.SMALL_TABLE:
        is_full = counts * len(counts) == math.prod(samples.shape)
        found |= is_full & (counts >= tuning.TELLING) & ~is_full.all()
    if mode is None or not 0 < found.sum() <= tuning.MOST_SCANT:
        return found & False
    whole = at_home(samples, len(samples))
    ids, keys = whole.positions[:, mode], hashes(np.delete(whole.positions, mode, axis=1))
    places = np.unique(keys[found[ids]])
    table, shared = np.full((len(places), len(counts)), np.nan), np.isin(keys, places)
    table[np.searchsorted(places, keys[shared]), ids[shared]] = whole.values[shared]
    for k in np.flatnonzero(found):
        rows = np.flatnonzero(ids == k)
        rows = rows[np.lexsort(whole.positions[rows].T[::-1])]
        own, clues = whole.values[rows], table[np.searchsorted(places, keys[rows])]
        clues[:, k] = np.r_[np.nan, own[:-1]]
        found[k] = _chance(own, clues) > tuning.RELATED
    return found


def _chance(values: HostArray, clues: HostArray) -> float:
    """Return about how likely chance makes some column of clues as correlated with the values."""
    x, y = (np.ma.masked_invalid(z) for z in (clues, values[:, None] + 0 * clues))
    freedom, least = (x.count(0) - 2).clip(0), 1.0
    for _ in range(2):
        x, y = x.anom(0), y.anom(0)
        explained = ((x * y).sum(0) ** 2 / ((x * x).sum(0) * (y * y).sum(0))).filled(0)
        least = min(least, np.min((1 - explained).clip(1e-3) ** (freedom / 2)))
        x, y = abs(x), abs(y)  # the sizes tell of curved relations
    return float(2 * clues.shape[1] * least)
