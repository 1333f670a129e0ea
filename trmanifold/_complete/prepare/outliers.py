"""Values that lie far from all others."""

import functools

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.checks import option
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._data.samples import LocalSamples, Samples

_WILD = 10.0  # times as far from the median as any other value
_MOST_WILD, _FEWEST_SAMPLES, _MOST_NAMED = 0.1, 20, 3
_FAR = 30  # times the range of the central 80%


def wild_values(samples: Samples, scaling: Scaling) -> checks.Message | None:
    """Name the few values that lie far from all the others of their variable."""
    found = [item for part in samples.collect(functools.partial(_wild, scaling)) for item in part]
    if not found:
        return None
    found.sort(key=lambda item: -abs(item[1]))
    named = ", ".join(f"{value:.6g} at {position}" for position, value in found[:_MOST_NAMED])
    more = f" and {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
    return (
        f"Wild values, far from all others, will distort the fills: {named}{more}. If they mean "
        "missing, make them NaN, or read the file with "
        + option("missing", ...)
        + ". If they are outliers, use "
        + option("loss", "huber")
        + "."
    )


def _wild(scaling: Scaling, part: LocalSamples) -> list[tuple[tuple[int, ...], float]]:
    values, slices = arrays.to_host(part.values), scaling.slices(part.positions)
    order, found = np.argsort(slices, kind="stable"), list[int]()
    for rows in np.split(order, np.flatnonzero(np.diff(slices[order])) + 1):
        if len(rows) >= _FEWEST_SAMPLES:
            distances = np.abs(values[rows] - np.median(values[rows]))
            outer = np.sort(distances)[-int(_MOST_WILD * len(rows)) - 1 :]
            jumps = np.flatnonzero((outer[1:] / _WILD > outer[:-1]) & (outer[:-1] > 0))
            if jumps.size:
                found += rows[distances > outer[jumps[0]]].tolist()
    return [(tuple(part.positions[row].tolist()), float(values[row])) for row in found]


def reined_in(samples: Samples, home: LocalSamples) -> Samples:
    """Clip absurd values. Huber's slope stays the same, and they no longer drown the rest."""
    low, high = np.quantile(home.values, [0.1, 0.9]).tolist()
    reach = _FAR * (high - low)
    return samples.map(functools.partial(_clipped, low - reach, high + reach)) if reach else samples


def _clipped(low: float, high: float, part: LocalSamples) -> LocalSamples:
    return part.with_values(arrays.namespace(part.values).clip(part.values, low, high))
