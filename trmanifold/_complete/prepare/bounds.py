"""The bounds that fills keep to."""

import functools

import numpy as np
from numpy.typing import DTypeLike

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._complete.request import Request
from trmanifold._data.samples import LocalSamples, Samples


def bounds(
    samples: Samples, dtype: DTypeLike, scaling: Scaling, request: Request
) -> tuple[HostArray, HostArray]:
    """Return the least and the greatest fill of each variable."""
    low, high = np.full_like(scaling.spreads, -np.inf), np.full_like(scaling.spreads, np.inf)
    if request.bounds != "auto":
        low[:], high[:] = request.bounds
    elif request.likelihood.in_units:
        if np.dtype(dtype).kind in "iu" and np.dtype(dtype).itemsize <= 2:
            low[:], high[:] = np.iinfo(str(dtype)).min, np.iinfo(str(dtype)).max
        elif np.dtype(dtype).kind == "b":
            high[:] = 1
        low[negatives(samples, scaling) == 0] = 0
    return low, high


def negatives(samples: Samples, scaling: Scaling) -> HostArray:
    """Count the negative values of each variable."""
    return np.asarray(sum(samples.collect(functools.partial(_negatives, scaling))))


def _negatives(scaling: Scaling, part: LocalSamples) -> HostArray:
    slices = scaling.slices(part.positions)[arrays.to_host(part.values) < 0]
    return np.bincount(slices, minlength=len(scaling.spreads))
