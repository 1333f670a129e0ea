"""The shape of the gaps in a mask: how far they reach, and how far they lie from samples."""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._complete.statistics import along, at, distances
from trmanifold._complete.tuning.holdout import ADJACENT, BOXES, CLUSTERED, FEW, SOLID
from trmanifold._complete.tuning.uncertainty import PROBES

Boxes: TypeAlias = tuple[tuple[int, ...], ...]  # the sides of each


class EmptyFibres(NamedTuple):
    """The fibres along a mode that have no sample, where chance does not explain them."""

    mode: int
    mask: HostArray  # of size 1 in that mode
    are_permanent: bool  # they form regions, as land does, beside gaps that come and go


class Gaps:
    """The entries that exist and are not seen. `targets` leaves out the permanent ones."""

    def __init__(self, seen: HostArray, exists: HostArray | None) -> None:
        self.seen, self.exists = seen, np.ones_like(seen) & (True if exists is None else exists)
        self.empty = self._empty_fibres() if seen.any() else None
        if self.empty and self.empty.are_permanent:
            self.exists = self.exists & ~self.empty.mask
        self.targets = self.exists & ~seen

    @functools.cached_property
    def reaches(self) -> tuple[int, ...]:
        """How far a gap typically reaches along each mode: all 1 if they are scattered."""
        return tuple(map(self._extent, range(self.seen.ndim)))

    @functools.cached_property
    def extents(self) -> tuple[int, ...]:
        """The same, but the whole mode where many gaps are empty fibres."""
        extents = list(self.reaches)
        if self.empty:
            lost = np.count_nonzero(self.targets & self.empty.mask)
            if lost > FEW * np.count_nonzero(self.targets):
                extents[self.empty.mode] = self.seen.shape[self.empty.mode]
        return tuple(extents)

    @functools.cached_property
    def probes(self) -> HostArray:
        """The positions of the targets, or of enough of them to stand for all."""
        return some_of(self.targets)

    @functools.cached_property
    def boxes(self) -> Boxes:
        """Boxes of the gaps' proportions; none if those are scattered."""
        if max(self.extents) == 1:
            return ()
        reaches = [math.exp(logs.mean()) * (logs.mean() > ADJACENT) for logs in self._distances]
        return tuple(tuple(round(factor * reach) | 1 for reach in reaches) for factor in BOXES)

    def excess(self, held: HostArray) -> HostArray:
        """Return by how much more than the gaps some samples would be remote, if held out."""
        left = self.seen.copy()
        left[tuple(held.T)] = False
        logs = [distances(left, mode, held) for mode in range(left.ndim)]
        found = np.stack([*remoteness(left, logs, self.boxes, held)], axis=1)
        return np.asarray(found - self._remoteness)

    @functools.cached_property
    def _distances(self) -> list[HostArray]:
        return [distances(self.seen, mode, self.probes) for mode in range(self.seen.ndim)]

    @functools.cached_property
    def _remoteness(self) -> list[float]:
        return [r.mean() for r in remoteness(self.seen, self._distances, self.boxes, self.probes)]

    def _extent(self, mode: int) -> int:
        size = self.seen.shape[mode]
        correlation = functools.partial(_correlation, self.targets, self.exists, mode)
        if size == 1 or (near := correlation(1)) < CLUSTERED:
            return 1
        pairs = np.count_nonzero(self.exists)
        if near < 4 / math.sqrt(pairs):  # chance
            return 1
        far = min(map(correlation, {size // 3 or 1, size // 2}))  # from uneven sampling alone
        if near - far < CLUSTERED * (1 if near < SOLID else (1 - far) * (not self.empty)):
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
                solid = [k for k in range(order) if _correlation(empty, whole, k, 1) > SOLID]
                passing = int(gaps - np.count_nonzero(empty & self.exists))
                found.append(EmptyFibres(mode, empty, len(solid) > 1 and passing > FEW * gaps))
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


def some_of(mask: HostArray) -> HostArray:
    """Return positions where `mask` holds: random ones, as a stride could match a mode."""
    found = np.flatnonzero(mask)
    if len(found) > PROBES:
        found = np.sort(np.random.default_rng(0).choice(found, PROBES))
    return np.stack(np.unravel_index(found, mask.shape), axis=1)


def remoteness(
    seen: HostArray, logs: list[HostArray], boxes: Boxes, positions: HostArray | None = None
) -> Iterator[HostArray]:
    """Yield measures of how far some entries, or all, are from the samples.

    They are `logs`, their distances; the two least of those with their squares, as the error is
    mostly that of the few gaps that are wide every way; and how few samples lie within each box.
    """
    least = second = far = np.array(math.log(2 * max(seen.shape)), np.float32)
    for size, own in zip(seen.shape, logs, strict=True):
        yield own
        reach = np.where(own < math.log(2 * size - 1), own, far)  # an empty fibre offers nothing
        least, second = np.minimum(least, reach), np.minimum(second, np.maximum(least, reach))
    for reach in (least, second) if seen.ndim > 2 else (least,):
        yield from (reach, reach**2 / 2)
    for sides in boxes:
        density = at(scipy.ndimage.uniform_filter(seen, sides, np.float32), positions)
        yield -np.log(
            density.clip(0) + 0.03 * np.float32((np.count_nonzero(seen) or 1) / seen.size)
        )
