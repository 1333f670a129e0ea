"""How a grid is cut into tiles, whose margins overlap and fade into each other."""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._complete.statistics import along
from trmanifold._complete.tuning import tiles as tuning

Place = tuple[int, ...]  # a tile's number along each mode
Window = tuple[slice, ...]


@dataclass(frozen=True)
class Tiling:
    """For each mode, the tiles' sides, and the margin that they take from each neighbour."""

    sides: tuple[tuple[int, ...], ...]
    margins: tuple[int, ...]
    fades: tuple[int, ...]  # how far each reaches into its neighbours; with 0 they just meet

    @classmethod
    def of(
        cls, shape: Sequence[int], extents: Sequence[int], whole: Collection[object]
    ) -> "Tiling":
        """Make tiles as many gaps wide in every mode, and leave the modes `whole` uncut."""
        reach = [max(extent, tuning.LEAST_REACH) for extent in extents]
        counts = [1] * len(shape)
        while math.prod(shape) > tuning.TILE_ENTRIES * math.prod(counts):
            spans = {k: n / counts[k] / reach[k] for k, n in enumerate(shape) if k not in whole}
            spans = {k: span for k, span in spans.items() if shape[k] >= 2 * counts[k] + 2}
            if not spans:
                break
            counts[max(spans, key=spans.__getitem__)] += 1
        pairs = zip(shape, counts, strict=True)
        sides = tuple(tuple(np.diff(np.arange(c + 1) * n // c).tolist()) for n, c in pairs)
        widest = (int(tuning.WIDEST_MARGIN * min(each)) * (len(each) > 1) for each in sides)
        margins = tuple(map(min, reach, widest))
        # Where no gap spans a seam, none can show, and a tile need not wait for its neighbours.
        fades = tuple(m * (extent > 1) for m, extent in zip(margins, extents, strict=True))
        return cls(sides, margins, fades)

    def trimmed(self, ordered: Collection[int], can_fade: bool) -> "Tiling":
        """Keep margins only where neighbours are alike, and fades only if fills can be averaged."""
        margins = tuple(margin * (mode in ordered) for mode, margin in enumerate(self.margins))
        fades = tuple(can_fade * min(pair) for pair in zip(self.fades, margins, strict=True))
        return Tiling(self.sides, margins, fades)

    @property
    def places(self) -> list[Place]:
        return list(np.ndindex(*map(len, self.sides)))

    @property
    def cut(self) -> tuple[int, ...]:
        """The modes that have several tiles."""
        return tuple(mode for mode, sides in enumerate(self.sides) if len(sides) > 1)

    def window(self, place: Place) -> Window:
        """Return the indices of a tile with its margins."""
        return tuple(
            slice(max(sum(sides[:k]) - margin, 0), min(sum(sides[: k + 1]) + margin, sum(sides)))
            for k, sides, margin in zip(place, self.sides, self.margins, strict=True)
        )

    def weights(self, place: Place) -> HostArray:
        """Return a tile's share in each entry of its window. Those of all tiles add up to 1."""
        weights = np.ones((), np.float32)
        for mode, (span, margin) in enumerate(zip(self.window(place), self.margins, strict=True)):
            rise = np.sin(np.linspace(0, np.pi / 2, 2 * margin + 2)[1:-1]) ** 2
            rise = rise if self.fades[mode] else rise.round()
            line = np.ones(span.stop - span.start, np.float32)
            if place[mode] > 0:
                line[: 2 * margin] = rise
            if place[mode] < len(self.sides[mode]) - 1:
                line[len(line) - 2 * margin :] = rise[::-1]
            weights = weights * along(line, mode, len(place))
        return weights


def within(tensor: HostArray, window: Window) -> HostArray:
    """Return a window of a tensor that broadcasts to the grid."""
    spans = zip(window, tensor.shape, strict=False)
    return tensor[tuple(span if size > 1 else slice(None) for span, size in spans)]
