"""What a fit shows, without the truth, of where it may be wrong."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import minus
from trmanifold._complete.models.blend import Blend
from trmanifold._complete.statistics import along, dense
from trmanifold._complete.tuning.uncertainty import FEW_SLICES, FLOOR, UNREACHED, WINDOWS
from trmanifold._complete.validate.gaps import Boxes, Gaps, distances, remoteness
from trmanifold._data.samples import LocalSamples


@dataclass(frozen=True, eq=False)
class Evidence:
    """A blend that is conditioned on `data`. There are no gaps where the grid cannot be held."""

    data: Data
    blend: Blend
    gaps: Gaps | None

    @functools.cached_property
    def seen(self) -> HostArray:
        assert isinstance(self.data.samples, LocalSamples)
        return dense(self.data.samples, True)

    @functools.cached_property
    def distances(self) -> list[HostArray]:
        found = distances(self.seen)
        # An empty fibre of a few new slices is not near a sample for being short.
        for mode in set(self.data.new) & set(self.data.ordered):
            np.copyto(found[mode], UNREACHED, where=~self.seen.any(mode, keepdims=True))
        return found

    @functools.cached_property
    def fill(self) -> HostArray:
        return self.blend.mean(None)

    def clues(self, boxes: Boxes, usual: dict[str, float]) -> Iterator[HostArray]:
        """Yield logarithms that can only raise the error, for the grid, the cheapest first.

        Sizes are relative to `usual`, which gains those it lacks: rougher data gets larger clues.
        """

        def log(name: str, sizes: HostArray) -> HostArray:
            if name not in usual:
                usual[name] = float(sizes.mean()) or 1.0
            return np.asarray(np.log(sizes / usual[name] + FLOOR))

        def nearby(tensor: HostArray, width: int) -> HostArray:
            smooth = scipy.ndimage.uniform_filter(tensor, width, axes=ordered)
            return np.asarray(np.abs(smooth, out=smooth))  # a running sum rounds to below 0

        def relative(tensor: HostArray) -> HostArray:
            """Return sizes in a unit that keeps float32 in range."""
            return np.asarray(np.divide(np.abs(tensor), unit, out=np.empty(tensor.shape, "f")))

        order, ordered = len(self.data.shape), self.data.ordered
        residuals = minus(self.data.samples, self.blend.compact.ring)
        for mode, counts in enumerate(self.data.samples.summary.slice_counts):
            sums = sum(residuals.collect(functools.partial(_slice_sizes, mode)))
            yield log(f"slice {mode}", along(_means(np.asarray(sums), counts), mode, order))
            yield -log(f"count {mode}", along((counts + 1) / (counts.mean() + 1), mode, order))
            size = int(usual.setdefault(f"size {mode}", len(counts)))
            for own in np.eye(size) if 1 < size <= FEW_SLICES else ():  # each slice's own effect
                yield along(own.mean(keepdims=True) if mode in self.data.new else own, mode, order)
        if not self.gaps:
            return
        assert isinstance(residuals, LocalSamples)
        if boxes:  # among scattered gaps the counts below say as much
            yield from remoteness(self.seen, self.distances, boxes)
        fill, present = self.fill, self.seen.astype(np.float32)
        unit = usual.setdefault("unit", float(np.abs(fill).max()) or 1.0)
        misfit = dense(residuals, relative(arrays.to_host(residuals.values)))
        for mode in range(order if order > 2 else 0):
            sums, counts = (tensor.sum(mode, keepdims=True) for tensor in (misfit, present))
            yield log(f"fibre {mode}", _means(sums, counts))
        if not self.blend.is_compact:
            rivals = dict.fromkeys([self.blend.compact, *self.blend.models])
            spread = sum(relative(rival.mean(None) - fill) for rival in rivals)
            yield log("spread", nearby(np.asarray(spread), WINDOWS[0]))
        if ordered:
            detail = relative(fill - scipy.ndimage.uniform_filter(fill, 3, axes=ordered))
            for width in WINDOWS:
                counts = nearby(present, width) * width ** len(ordered)
                yield -np.log(counts + 1)
                yield log(f"detail {width}", nearby(detail, width))
            yield log("misfit", _means(nearby(misfit, width) * width ** len(ordered), counts))


def _slice_sizes(mode: int, part: LocalSamples) -> HostArray:
    sizes = np.abs(arrays.to_host(part.values))
    return np.bincount(part.positions[:, mode], sizes, part.shape[mode])


def _means(sums: HostArray, counts: HostArray) -> HostArray:
    """Return means, each with one more sample of the usual size."""
    return np.asarray((sums + float(sums.sum()) / (float(counts.sum()) or 1)) / (counts + 1))
