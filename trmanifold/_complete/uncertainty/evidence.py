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
from trmanifold._complete.statistics import along, at, dense, distances, slice_sums
from trmanifold._complete.tuning import uncertainty as tuning
from trmanifold._complete.validate.gaps import Boxes, Gaps, remoteness
from trmanifold._complete.validate.judge import Judge
from trmanifold._data.samples import LocalSamples, Samples

Usual = dict[str, float]  # the mean of each kind of size in the data that was learned on
_OF_THE_RING = "slice", "fibre", "spread", "misfit"


@dataclass(frozen=True, eq=False)
class Evidence:
    """A blend that is conditioned on `data`. There are no gaps where the grid cannot be held."""

    data: Data
    blend: Blend
    gaps: Gaps | None
    positions: HostArray | None = None  # of the entries to tell of; by default all

    @functools.cached_property
    def seen(self) -> HostArray:
        return dense(self.data.samples, True)

    @functools.cached_property
    def distances(self) -> list[HostArray]:
        """The logarithms of the distances to a sample, along each mode."""
        found = [distances(self.seen, mode, self.positions) for mode in range(self.seen.ndim)]
        # An empty fibre of a few new slices is not near a sample for being short. Nor does
        # anything reach a new slice without samples, unless its mode has an order.
        for mode in self.data.new:
            is_ordered = mode in self.data.ordered
            across = mode if is_ordered else tuple(k for k in range(len(found)) if k != mode)
            is_empty = at(np.asarray(~self.seen.any(across, keepdims=True)), self.positions)
            for each in [found[mode]] if is_ordered else found:
                np.copyto(each, tuning.UNREACHED, where=is_empty)
        return found

    @functools.cached_property
    def fill(self) -> HostArray:
        return self.blend.compact.mean(None) if self.blend.is_compact else self.blend.mean(None)

    @functools.cached_property
    def misfits(self) -> Samples:
        """The sizes of the ring's misses at the samples."""
        return minus(self.data.samples, self.blend.compact.ring).map(_sizes)

    @functools.cached_property
    def detail(self) -> HostArray:
        """How far the fill departs from its mean over the nearest entries."""
        smooth = scipy.ndimage.uniform_filter(self.fill, 3, axes=self.data.ordered)
        return np.asarray(np.abs(np.subtract(self.fill, smooth, out=smooth), out=smooth))

    def optimism(self, judge: Judge) -> float:
        """Return by what factor the ring misses the held-out samples more than its own."""
        misses = self.blend.compact.mean(judge.positions) - judge.samples.values
        ratio = judge.weights @ np.abs(misses) / (self.misfits.summary.mean or 1)
        return float(np.clip(ratio, 1, tuning.MOST_OPTIMISM))

    def clues(self, boxes: Boxes, usual: Usual) -> Iterator[HostArray]:
        """Yield logarithms that can only raise the error, the cheapest first.

        Sizes are relative to `usual`, which gains those it lacks: rougher data gets larger clues.
        Saved fits have a slope for each clue, so a new one must come last.
        """
        for mode in range(len(self.data.shape)):
            yield from self._of_slices(mode, usual)
        if self.gaps:
            if boxes:  # among scattered gaps, the count of neighbours says as much
                yield from remoteness(self.seen, self.distances, boxes, self.positions)
            yield from self._of_surroundings(usual)

    def _of_slices(self, mode: int, usual: Usual) -> Iterator[HostArray]:
        """Yield how badly the ring fits each slice, how few samples it has, and which it is."""
        (sums, counts), order = slice_sums(self.misfits, mode), len(self.data.shape)
        sums, counts = along(sums, mode, order), along(counts, mode, order)
        yield self._log(f"slice {mode}", _means(sums, counts), usual)
        yield -self._log(f"count {mode}", (counts + 1) / (counts.mean() + 1), usual)
        size = int(usual.setdefault(f"size {mode}", counts.size))
        weight = usual.get("own", 1) if mode == self.data.variable_mode else 1
        for own in weight * np.eye(size) if 1 < size <= tuning.FEW_SLICES else ():
            own = own.mean(keepdims=True) if mode in self.data.new else own
            yield at(along(own, mode, order), self.positions)

    def _of_surroundings(self, usual: Usual) -> Iterator[HostArray]:
        """Yield the fibres' misfits; and the discord, sparsity, detail and misfit nearby."""
        fill, order, ordered = self.fill, self.seen.ndim, self.data.ordered
        unit = usual.setdefault("unit", float(max(fill.max(), -fill.min())) or 1.0)

        def small(tensor: HostArray) -> HostArray:
            """Return a tensor in float32, in a unit that keeps it in range."""
            return np.asarray(np.divide(tensor, unit, out=np.empty(tensor.shape, np.float32)))

        def nearby(tensor: HostArray, width: int) -> HostArray:
            means = scipy.ndimage.uniform_filter(tensor, width, np.float32, axes=ordered)
            return np.asarray(np.abs(means, out=means))  # a running sum rounds to below 0

        assert isinstance(self.misfits, LocalSamples)
        misfit = dense(self.misfits, small(arrays.to_host(self.misfits.values)))
        for mode in range(order if order > 2 else 0):
            sums, counts = (x.sum(mode, np.float32, keepdims=True) for x in (misfit, self.seen))
            yield self._log(f"fibre {mode}", _means(sums, counts), usual)
        if not self.blend.is_compact:
            rivals = dict.fromkeys([self.blend.compact, *self.blend.models])
            discord = np.asarray(sum(abs(small(rival.mean(None) - fill)) for rival in rivals))
            yield self._log("spread", nearby(discord, tuning.WINDOWS[0]), usual)
        if ordered:
            detail = small(self.detail)
            for width in tuning.WINDOWS:
                cells = width ** len(ordered)
                counts = nearby(self.seen, width) * cells
                yield -np.log(at(counts, self.positions) + 1)
                yield self._log(f"detail {width}", nearby(detail, width), usual)
            yield self._log("misfit", _means(nearby(misfit, width) * cells, counts), usual)

    def _log(self, name: str, sizes: HostArray, usual: Usual) -> HostArray:
        if name not in usual:
            usual[name] = float(sizes.mean()) or 1.0
        unit = usual[name]
        if self.data.new and "detail 3" in usual and name.startswith(_OF_THE_RING):
            # A ring fits new slices less closely than its own. Up to its held-out error, that is a
            # sign of larger errors only if the data is also rougher.
            roughness = max(float(self.detail.mean()) / usual["unit"] / usual["detail 3"], 1)
            unit *= np.clip(sizes.mean() / unit / roughness, 1, usual.get("optimism", 1))
        return np.asarray(np.log(at(sizes, self.positions) / unit + tuning.FLOOR))


def _sizes(part: LocalSamples) -> LocalSamples:
    return LocalSamples(part.positions, abs(part.values), part.shape)


def _means(sums: HostArray, counts: HostArray) -> HostArray:
    """Return means, each with one more sample of the usual size."""
    return np.asarray((sums + float(sums.sum()) / (float(counts.sum()) or 1)) / (counts + 1))
