"""The texts that warn of samples which will spoil a fit, and of variables without any."""

import functools

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.survey import Extremes, by_slice, values_of
from trmanifold._complete.statistics import variables
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._data.samples import LocalSamples, Samples

_MOST_NAMED = 4


def missing_codes(home: LocalSamples, mode: int | None, found: Extremes) -> checks.Message | None:
    """Name the repeated extremes that lie far from the rest of their variable."""
    codes = set[float]()
    for k in np.flatnonzero(found.next_high > found.next_low):
        low, high, _, at_low, at_high, next_low, next_high = (each[k] for each in found)
        # Zero is often a true reading, and a lone negative value seldom.
        needed = 2 * tuning.WILD if low == 0 else 0.02 if low < 0 <= next_low else 1
        span = next_high - next_low
        own = [low] * bool(at_low >= tuning.REPEATS and next_low - low > needed * span)
        own += [high] * bool(at_high >= tuning.REPEATS and high - next_high > span)
        if own and len(values_of(home, mode, k)) > tuning.ENOUGH:
            codes.update(map(float, own))
    if not codes:
        return None
    named = [int(x) if x.is_integer() and abs(x) < 1e9 else x for x in sorted(codes)[:_MOST_NAMED]]
    fix = option("missing", named if len(named) > 1 else named[0])
    return (
        f"Repeated values far from all others are fitted as readings: {', '.join(map(str, named))}"
        ". If they mean missing, pass " + fix + "."
    )


def wild_values(samples: Samples, mode: int | None) -> checks.Message | None:
    """Name the few values that lie far from all the others of their variable."""
    found = [item for part in samples.collect(functools.partial(_wild, mode)) for item in part]
    if not found:
        return None
    found.sort(key=lambda item: -abs(item[1]))
    named = _some([f"{value:.6g} at {position}" for position, value in found])
    missing, huber = option("missing", ...), option("loss", "huber")
    return (
        f"Wild values, far from all others, will distort the fills: {named}. If they mean "
        "missing, pass " + missing + ". If they are outliers, use " + huber + "."
    )


def _wild(mode: int | None, part: LocalSamples) -> list[tuple[tuple[int, ...], float]]:
    values, ids = arrays.to_host(part.values), variables(part.positions, mode)
    found: list[int] = []
    for rows in by_slice(ids):
        if len(rows) >= tuning.FEWEST_FOR_WILD:
            distances = np.abs(values[rows] - np.median(values[rows]))
            most = int(tuning.MOST_WILD * len(rows)) + 1
            outer = np.sort(np.partition(distances, -most)[-most:])
            jumps = np.flatnonzero((outer[1:] / tuning.WILD > outer[:-1]) & (outer[:-1] > 0))
            if jumps.size:
                found += rows[distances > outer[jumps[0]]].tolist()
    return [(tuple(part.positions[row].tolist()), float(values[row])) for row in found]


def on_absent(data: Data, absent: dict[int, HostArray]) -> str:
    """Name those that the caller wants filled."""
    exists = np.ones([1] * len(data.shape), bool) if data.exists is None else data.exists
    names = []
    for mode, slices in absent.items():
        wanted = slices & exists.any(tuple(k for k in range(exists.ndim) if k != mode))
        names += [listed(data, mode, wanted)] * bool(wanted.any())
    text = f"There is no sample of {', '.join(names)}, so that stays missing."
    return text + " Observe some, or drop it." if names else ""


def listed(data: Data, mode: int | None, chosen: HostArray) -> str:
    """Name some slices."""
    return _some([data.label(mode, k) for k in np.flatnonzero(chosen)])


def _some(names: list[str]) -> str:
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more
