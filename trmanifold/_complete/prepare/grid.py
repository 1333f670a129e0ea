"""The regular grid on which a fit works: ordered modes are sorted, at their real spacing."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.base import Transform
from trmanifold._complete.statistics import is_ordered
from trmanifold._data.axes import Axes
from trmanifold._data.samples import LocalSamples
from trmanifold._ring.ring import TensorRing

_FEW_SAMPLES = 50
_MOST_CELLS_PER_INDEX, _SPARE_CELLS = 3, 64  # beyond that the grid is coarser than the least step


@dataclass(frozen=True, eq=False)
class Grid(Transform):
    """For each mode, the cell of each index; None where that is the index itself."""

    cells: tuple[HostArray | None, ...]
    shape: tuple[int, ...]
    ordered: tuple[int, ...]  # the modes whose neighbouring slices are alike
    steps: tuple[float, ...]  # the length of a cell in each mode's coordinate; 0 without one

    @classmethod
    def of(
        cls,
        home: LocalSamples,
        axes: Axes | None,
        smooth: tuple[int, ...] | None,
        fixed: int | None,
    ) -> "Grid":
        """Lay out the modes that `smooth` names, or else those that the samples show to be so.

        The mode `fixed` keeps its indices.
        """
        cells: list[HostArray | None] = [None] * len(home.shape)
        ordered, steps = [], [0.0] * len(cells)
        for mode in smooth or range(len(cells)):
            places = axes.places(mode) if axes and home.shape[mode] > 2 else None
            if not (
                smooth or is_ordered(home, mode, places) or _is_likely(home, mode, places, axes)
            ):
                continue
            ordered.append(mode)
            if places is not None and mode != fixed:
                steps[mode] = _step(places)
                cells[mode] = _cells(places, steps[mode])
            elif places is None and smooth and axes and home.shape[mode] > 2:
                warn(
                    option("smooth") + f" names {axes.names[mode]!r}, but its labels have no known "
                    f"order, so they are taken as they stand: {', '.join(_first(axes, mode))}, ... "
                    "If that is wrong, label them with numbers or dates."
                )
        return cls(tuple(cells), _shape(home.shape, cells), tuple(ordered), tuple(steps))

    def adapted(self, data: Data) -> "Grid":
        """Lay out the new modes of other data, in cells of the same length."""
        cells = list(self.cells)
        for mode in data.new:
            places = data.axes.places(mode) if data.axes and self.steps[mode] else None
            cells[mode] = None if places is None else _cells(places, self.steps[mode])
        return replace(self, cells=tuple(cells), shape=_shape(data.shape, cells))

    @property
    def _moved(self) -> list[tuple[int, HostArray]]:
        return [(mode, cells) for mode, cells in enumerate(self.cells) if cells is not None]

    def forward(self, data: Data) -> Data:
        samples = data.samples
        samples = samples.map(functools.partial(_placed, self)) if self._moved else samples
        exists = self.place_mask(data.exists)
        return replace(data, samples=samples, exists=exists, ordered=self.ordered)

    def inverse_positions(self, positions: HostArray) -> HostArray:
        """Return the caller's indices of some cells that have one."""
        indices = positions.copy()
        for mode, cells in self._moved:
            indices[:, mode] = _next_index(cells, positions[:, mode])
        return indices

    def place_mask(self, mask: HostArray | None) -> HostArray | None:
        """Move a mask to the grid, with False in the cells between indices. None is all True."""
        if not self._moved:
            return mask
        placed = np.zeros(self.shape, bool)
        rows = (
            np.arange(n) if c is None else c for n, c in zip(self.shape, self.cells, strict=True)
        )
        placed[np.ix_(*rows)] = True if mask is None else mask
        return placed

    def forward_ring(self, ring: TensorRing) -> TensorRing:
        """Move a ring to the grid, giving each cell the slice of the next index."""
        rows = [(k, _next_index(cells, np.arange(self.shape[k]))) for k, cells in self._moved]
        return _sliced(ring, rows)

    def inverse_ring(self, ring: TensorRing) -> TensorRing:
        """Return the ring of the caller's indices."""
        return _sliced(ring, self._moved)

    def inverse(self, tensor: HostArray) -> HostArray:
        """Return the caller's entries of a tensor that broadcasts to the grid."""
        for mode, cells in self._moved:
            tensor = tensor.take(cells, axis=mode) if tensor.shape[mode] > 1 else tensor
        return tensor


def _is_likely(home: LocalSamples, mode: int, places: HostArray | None, axes: Axes | None) -> bool:
    """Where samples are too few to show an order, trust coordinates, and a plain series."""
    is_series = axes is None and home.shape[mode] == math.prod(home.shape)
    return len(home) < _FEW_SAMPLES and (is_series or places is not None)


def _first(axes: Axes, mode: int) -> tuple[str, ...]:
    return axes.labels[axes.names[mode]][:3]


def _shape(sizes: tuple[int, ...], cells: list[HostArray | None]) -> tuple[int, ...]:
    return tuple(n if c is None else int(c.max()) + 1 for n, c in zip(sizes, cells, strict=True))


def _room(places: HostArray) -> int:
    return _MOST_CELLS_PER_INDEX * len(places) + _SPARE_CELLS


def _step(places: HostArray) -> float:
    """Return the typical short step, so that months of 28 to 31 days each take one cell."""
    steps = np.diff(np.sort(places))
    return float(max(np.median(steps[steps < 1.5 * steps.min()]), steps.sum() / _room(places)))


def _cells(places: HostArray, step: float) -> HostArray | None:
    order = np.argsort(places)
    counts = np.rint(np.diff(places[order]) / step).clip(1)
    while counts.sum() > 2 * _room(places):  # other data than the step was chosen for
        counts = counts.clip(max=counts.max() // 2)
    cells = np.zeros(len(places), np.int32)
    cells[order[1:]] = np.cumsum(counts)
    in_place = np.arange(len(places))
    return None if (cells == in_place).all() or (cells[::-1] == in_place).all() else cells


def _next_index(cells: HostArray, wanted: HostArray) -> HostArray:
    order = np.argsort(cells)
    return np.asarray(order[np.searchsorted(cells[order], wanted)])


def _placed(grid: Grid, part: LocalSamples) -> LocalSamples:
    positions = part.positions.copy()
    for mode, cells in grid._moved:
        positions[:, mode] = cells[positions[:, mode]]
    return replace(part, positions=positions, shape=grid.shape)


def _sliced(ring: TensorRing, rows: list[tuple[int, HostArray]]) -> TensorRing:
    cores = ring.cores
    for mode, ids in rows:
        ids = arrays.from_host(ids, like=cores[mode])
        cores[mode] = arrays.namespace(ids).take(cores[mode], ids, axis=1)
    return TensorRing(cores)
