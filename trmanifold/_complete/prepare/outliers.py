"""Values that lie far from all others."""

import functools

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.checks import option
from trmanifold._complete.prepare.survey import Extremes, by_slice, values_of
from trmanifold._complete.statistics import at_home, variables
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._data.samples import LocalSamples, Samples

_MOST_NAMED = 3


def missing_codes(home: LocalSamples, mode: int | None, found: Extremes) -> checks.Message | None:
    """Name the repeated extremes that lie far from the rest of their variable."""
    codes = set[float]()
    for k in np.flatnonzero(found.next_high > found.next_low):
        low, high, _, at_low, at_high, next_low, next_high = (each[k] for each in found)
        # Zero is often a true reading, and a lone negative value seldom.
        needed, span = (
            2 * tuning.WILD if low == 0 else 0.02 if low < 0 <= next_low else 1,
            next_high - next_low,
        )
        own = [low] * bool(at_low >= tuning.REPEATS and next_low - low > needed * span)
        own += [high] * bool(at_high >= tuning.REPEATS and high - next_high > span)
        if own and len(values_of(home, mode, k)) > tuning.ENOUGH:
            codes.update(map(float, own))
    if not codes:
        return None
    listed = [int(x) if x.is_integer() and abs(x) < 1e9 else x for x in sorted(codes)[:_MOST_NAMED]]
    fix = option("missing", listed if len(listed) > 1 else listed[0])
    return (
        f"Repeated values far from all others are fitted as readings: {', '.join(map(str, listed))}"
        ". If they mean missing, pass " + fix + "."
    )


def wild_values(samples: Samples, mode: int | None) -> checks.Message | None:
    """Name the few values that lie far from all the others of their variable."""
    found = [item for part in samples.collect(functools.partial(_wild, mode)) for item in part]
    if not found:
        return None
    found.sort(key=lambda item: -abs(item[1]))
    named = ", ".join(f"{value:.6g} at {position}" for position, value in found[:_MOST_NAMED])
    more = f" and {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
    return (
        f"Wild values, far from all others, will distort the fills: {named}{more}. If they mean "
        "missing, pass "
        + option("missing", ...)
        + ". If they are outliers, use "
        + option("loss", "huber")
        + "."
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


def reined_in(samples: Samples) -> Samples:
    """Clip absurd values. Huber's slope stays the same, and they no longer drown the rest."""
    low, high = np.quantile(at_home(samples).values, [0.1, 0.9]).tolist()
    reach = tuning.FAR * (high - low)
    return samples.map(functools.partial(_clipped, low - reach, high + reach)) if reach else samples


def _clipped(low: float, high: float, part: LocalSamples) -> LocalSamples:
    return part.with_values(arrays.namespace(part.values).clip(part.values, low, high))
