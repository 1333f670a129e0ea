"""Values that lie far from all others."""

import functools

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.checks import option
from trmanifold._complete.statistics import Extent, by_slice, variables
from trmanifold._complete.tuning.prepare import (
    ENOUGH,
    FAR,
    FEWEST_FOR_WILD,
    MOST_WILD,
    REPEATS,
    WILD,
)
from trmanifold._data.samples import LocalSamples, Samples

_MOST_NAMED = 3


def missing_codes(
    home: LocalSamples, mode: int | None, outer: Extent, inner: Extent
) -> checks.Message | None:
    """Name the repeated extremes that lie far from the rest of their variable."""
    codes, ids = set[float](), variables(home.positions, mode)
    at_high = outer.counts - inner.counts - inner.at_low
    for k in np.flatnonzero(inner.high > inner.low):
        span, low, high = inner.high[k] - inner.low[k], outer.low[k], outer.high[k]
        # Zero is often a true reading, and a lone negative value seldom.
        needed = 2 * WILD if low == 0 else 0.02 if low < 0 <= inner.low[k] else 1
        found = [low] * bool(inner.at_low[k] >= REPEATS and inner.low[k] - low > needed * span)
        found += [high] * bool(at_high[k] >= REPEATS and high - inner.high[k] > span)
        if found and len(np.unique(home.values[ids == k])) > ENOUGH:
            codes.update(map(float, found))
    if not codes:
        return None
    listed = [int(x) if x.is_integer() and abs(x) < 1e9 else x for x in sorted(codes)[:_MOST_NAMED]]
    return (
        f"Repeated values far from all others are fitted as readings: {', '.join(map(str, listed))}"
        ". If they mean missing, pass "
        + option("missing", listed if len(listed) > 1 else listed[0])
        + "."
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
        if len(rows) >= FEWEST_FOR_WILD:
            distances = np.abs(values[rows] - np.median(values[rows]))
            most = int(MOST_WILD * len(rows)) + 1
            outer = np.sort(np.partition(distances, -most)[-most:])
            jumps = np.flatnonzero((outer[1:] / WILD > outer[:-1]) & (outer[:-1] > 0))
            if jumps.size:
                found += rows[distances > outer[jumps[0]]].tolist()
    return [(tuple(part.positions[row].tolist()), float(values[row])) for row in found]


def reined_in(samples: Samples, home: LocalSamples) -> Samples:
    """Clip absurd values. Huber's slope stays the same, and they no longer drown the rest."""
    low, high = np.quantile(home.values, [0.1, 0.9]).tolist()
    reach = FAR * (high - low)
    return samples.map(functools.partial(_clipped, low - reach, high + reach)) if reach else samples


def _clipped(low: float, high: float, part: LocalSamples) -> LocalSamples:
    return part.with_values(arrays.namespace(part.values).clip(part.values, low, high))
