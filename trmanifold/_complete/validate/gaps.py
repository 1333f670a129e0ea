"""The shape of the gaps in a mask: how far they reach, and how far they lie from samples."""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._complete.statistics import along

_CLUSTERED = 0.1  # the correlation of neighbouring gaps, beyond that of distant ones
_SOLID = 0.5  # a correlation that uneven sampling alone does not reach
_FEW = 0.05  # of the gaps


class EmptyFibres(NamedTuple):
    """The fibres along a mode that have no sample, where chance does not explain them."""

    mode: int
    mask: HostArray  # of size 1 in that mode
    are_permanent: bool  # they form regions, as land does, beside gaps that come and go


class Gaps:
    """The entries that exist and are not seen. `targets` leaves out the permanent ones."""

    def __init__(self, seen: HostArray, exists: HostArray | None) -> None:
        self.seen, self.exists = (
            seen,
            np.broadcast_to(True if exists is None else exists, seen.shape),
        )
        self.empty = self._empty_fibres()
        if self.empty and self.empty.are_permanent:
            self.exists = self.exists & ~self.empty.mask
        self.targets = self.exists & ~seen

    @functools.cached_property
    def extents(self) -> tuple[int, ...]:
        """How far a gap typically reaches along each mode: all 1 if they are scattered."""
        extents = [self._extent(mode) for mode in range(self.seen.ndim)]
        if self.empty:
            lost = np.count_nonzero(self.targets & self.empty.mask)
            if lost > _FEW * np.count_nonzero(self.targets):
                extents[self.empty.mode] = self.seen.shape[self.empty.mode]
        return tuple(extents)

    @functools.cached_property
    def _reach(self) -> list[float]:
        """The typical distance from a gap to a sample along each mode; 0 if they are adjacent."""
        means = (float(logs[self.targets].mean()) for logs in distances(self.seen))
        return [math.exp(mean) * (mean > 0.4) for mean in itertools.islice(means, self.seen.ndim)]

    def remoteness(self, seen: HostArray) -> Iterator[HostArray]:
        """Yield `distances`, and how few samples lie within boxes of the gaps' proportions."""
        yield from distances(seen)
        for factor in (2, 5) if max(self.extents) > 1 else ():
            sides = [round(factor * reach) | 1 for reach in self._reach]
            density = scipy.ndimage.uniform_filter(seen.astype(np.float32), sides)
            yield -np.log(density + 0.03 * np.float32(self.seen.mean()))

    def _extent(self, mode: int) -> int:
        size = self.seen.shape[mode]
        correlation = functools.partial(_correlation, self.targets, self.exists, mode)
        if size == 1 or (near := correlation(1)) < _CLUSTERED:
            return 1
        pairs = np.count_nonzero(self.exists)
        if near < 4 / math.sqrt(pairs):  # chance
            return 1
        if near < _SOLID and near - min(map(correlation, {size // 3 or 1, size // 2})) < _CLUSTERED:
            return 1
        lags = np.unique(np.geomspace(1, size - 1, 12).round().astype(int)).tolist()
        return int(next((lag + 1 for lag in lags if correlation(lag) < near / 4), size))

    def _empty_fibres(self) -> EmptyFibres | None:
        seen, order = self.seen, self.seen.ndim
        # Under independent sampling at each slice's own rate, how many would be empty?
        rates = []
        for mode in range(order):
            counts = seen.sum(axis=tuple(k for k in range(order) if k != mode))
            counts = counts.clip(counts[counts > 0].min())
            rates.append(along(counts / counts.mean(), mode, order))
        found, gaps = [], int(np.count_nonzero(self.exists & ~seen))
        for mode, size in enumerate(seen.shape):
            empty = np.asarray(
                self.exists.any(mode, keepdims=True) & ~seen.any(mode, keepdims=True)
            )
            rate = seen.mean() * math.prod(rates[:mode] + rates[mode + 1 :])
            if size > 1 and empty.sum() > 3 * np.sum((1 - np.minimum(rate, 1)) ** size):
                whole = np.ones_like(empty)
                solid = [k for k in range(order) if _correlation(empty, whole, k, 1) > _SOLID]
                passing = int(gaps - np.count_nonzero(empty & self.exists))
                found.append(EmptyFibres(mode, empty, len(solid) > 1 and passing > _FEW * gaps))
        return max(
            found, key=lambda f: (f.are_permanent, f.mask.sum() * seen.shape[f.mode]), default=None
        )


def _correlation(mask: HostArray, exists: HostArray, mode: int, lag: int) -> float:
    """Return the correlation of `mask` with itself `lag` further, over the pairs that exist."""
    mask, exists = np.moveaxis(mask, mode, 0), np.moveaxis(exists, mode, 0)
    pairs = exists[lag:] & exists[:-lag]
    ahead, behind = mask[lag:] & pairs, mask[:-lag] & pairs
    n, a, b, both = (int(np.count_nonzero(x)) for x in (pairs, ahead, behind, ahead & behind))
    return (n * both - a * b) / (math.sqrt(a * (n - a) * b * (n - b)) or 1)


def distances(seen: HostArray) -> Iterator[HostArray]:
    """Yield measures of how far each entry is from a sample.

    They are the logarithm of the distance along each mode, and the two least of those with their
    squares: the error is mostly that of the few gaps that are wide in every direction.
    """
    far = np.float32(math.log(max(seen.shape)))  # an empty fibre offers no sample, however short
    least = second = np.full(seen.shape, far)
    for mode, size in enumerate(seen.shape):
        steps = along(np.arange(size, dtype=np.int32), mode, seen.ndim)
        behind, ahead = (
            steps - np.maximum.accumulate(np.where(mask, steps, -size), axis=mode)
            for mask in (seen, np.flip(seen, mode))
        )
        distances = np.minimum(behind, np.flip(ahead, mode)).clip(1, size)
        yield (logs := np.log(distances, dtype=np.float32))
        reach = np.where(distances < size, logs, far)
        least, second = np.minimum(least, reach), np.minimum(second, np.maximum(least, reach))
    for logs in (least, second) if seen.ndim > 2 else (least,):
        yield from (logs, logs**2 / 2)
