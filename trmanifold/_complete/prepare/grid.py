"""The regular grid on which a fit works: ordered modes are sorted, at their real spacing."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._complete.prepare.survey import is_ordered, is_sparse_map
from trmanifold._complete.request import Request
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning.prepare import CELLS_PER_INDEX, FEW_SAMPLES, SPARE_CELLS
from trmanifold._data.samples import LocalSamples, Samples
from trmanifold._io.labelled.times import clocks
from trmanifold._ring.ring import TensorRing


class Reindexing(Stored):
    """Moves the caller's indices of some modes to distinct others, which the models use."""

    rows: Mapping[int, HostArray]  # by mode, the models' index for each of the caller's

    def positions(self, indices: HostArray) -> HostArray:
        found = indices.copy() if self.rows else indices
        for mode, rows in self.rows.items():
            found[:, mode] = rows[indices[:, mode]]
        return found

    def inverse_positions(self, positions: HostArray) -> HostArray:
        """Return the caller's indices of some positions that have one."""
        return self._back().positions(positions)

    def inverse(self, tensor: HostArray) -> HostArray:
        """Return the caller's entries of a tensor that broadcasts to the models'."""
        for mode, rows in self.rows.items():
            tensor = tensor.take(rows, axis=mode) if tensor.shape[mode] > 1 else tensor
        return tensor

    def forward_ring(self, ring: TensorRing) -> TensorRing:
        return self._back().inverse_ring(ring)

    def inverse_ring(self, ring: TensorRing) -> TensorRing:
        cores = ring.cores
        for mode, rows in self.rows.items():
            ids = arrays.from_host(rows, like=cores[mode])
            cores[mode] = arrays.namespace(ids).take(cores[mode], ids, axis=1)
        return TensorRing(cores) if self.rows else ring

    def _back(self) -> "Reindexing":
        """Return the opposite map, in which a cell between two indices goes to the next."""
        back = Reindexing()
        back.rows = {
            mode: np.argsort(rows)[np.searchsorted(np.sort(rows), np.arange(rows.max() + 1))]
            for mode, rows in self.rows.items()
        }
        return back


@dataclass(frozen=True, eq=False)
class Grid(Reindexing):
    """For each mode, the cell of each index; None where that is the index itself."""

    cells: tuple[HostArray | None, ...]
    shape: tuple[int, ...]
    ordered: tuple[int, ...]  # the modes whose neighbouring slices are alike
    steps: tuple[float, ...]  # the length of a cell in each mode's coordinate; 0 without one

    @classmethod
    def of(cls, patch: LocalSamples, data: Data, request: Request, units: Scaling) -> "Grid":
        """Lay out the modes that the caller named, or else those that some samples show to be so.

        The mode of the variables keeps its indices.
        """
        axes, smooth, shape = data.axes, request.smooth, data.shape
        variables = units.mode if units.has_units else None
        cells: list[HostArray | None] = [None] * len(shape)
        ordered, steps = [], [0.0] * len(shape)
        is_map = variables is None and is_sparse_map(patch)
        for mode in smooth or range(len(shape)):
            places = data.places(mode)
            shown = smooth or mode in (request.periods or ()) or _is_likely(patch, mode, data)
            if not (shown or is_map or is_ordered(patch, data, mode, variables)):
                continue
            if places is not None and mode not in (units.mode, request.variable_mode):
                steps[mode] = _step(places)
                cells[mode] = _cells(data, mode, steps[mode])
            elif places is None and smooth and axes and shape[mode] > 2:
                first = ", ".join(axes.labels[axes.names[mode]][:3])
                warn(
                    option("smooth") + f" names {axes.names[mode]!r}, but its labels have no known "
                    f"order, so they are taken as they stand: {first}, ... "
                    "If that is wrong, label them with numbers or dates."
                )
            elif mode == variables and not smooth:  # alike neighbours among them are chance
                continue
            ordered.append(mode)
        return cls(tuple(cells), _shape(shape, cells), tuple(ordered), tuple(steps))

    def adapted(self, data: Data) -> "Grid":
        """Lay out the new modes of other data, in cells of the same length."""
        cells = list(self.cells)
        for mode in data.new:
            cells[mode] = _cells(data, mode, self.steps[mode])
        return replace(self, cells=tuple(cells), shape=_shape(data.shape, cells))

    @property
    def rows(self) -> dict[int, HostArray]:  # type: ignore[override]
        return {mode: cells for mode, cells in enumerate(self.cells) if cells is not None}

    def times(self, data: Data) -> dict[int, HostArray]:
        """Return the cells' seconds in UTC and on the local clock, along the modes of time."""
        times = {}
        for mode in self.ordered:
            if data.axes and (found := clocks(data.axes, mode)):
                seconds, cells = np.array(found).astype(float) / 1e6, self.cells[mode]
                if cells is not None:
                    known, rows = np.unique(cells, return_index=True)
                    wanted = np.arange(self.shape[mode])
                    seconds = np.array([np.interp(wanted, known, x[rows]) for x in seconds])
                times[mode] = seconds
        return times

    def forward(self, data: Data) -> Data:
        samples, exists = self.placed(data.samples), self.place_mask(data.exists)
        times = self.times(data)
        return replace(data, samples=samples, exists=exists, ordered=self.ordered, times=times)

    def placed(self, samples: Samples) -> Samples:
        """Move samples to their cells."""
        return samples.map(self._placed) if self.rows else samples

    def _placed(self, part: LocalSamples) -> LocalSamples:
        return replace(part, positions=self.positions(part.positions), shape=self.shape)

    def place_mask(self, mask: HostArray | None) -> HostArray | None:
        """Move a mask to the grid, with False in the cells between indices. None is all True."""
        if not self.rows:
            return mask
        placed = np.zeros(self.shape, bool)
        rows = (self.rows.get(mode, np.arange(size)) for mode, size in enumerate(self.shape))
        placed[np.ix_(*rows)] = True if mask is None else mask
        return placed


def _is_likely(patch: LocalSamples, mode: int, data: Data) -> bool:
    """Trust a lone series, and coordinates where samples are too few to show an order."""
    is_placed = data.places(mode) is not None
    if data.shape[mode] == math.prod(data.shape):
        return is_placed or data.axes is None
    return is_placed and len(patch) < FEW_SAMPLES


def _shape(sizes: tuple[int, ...], cells: list[HostArray | None]) -> tuple[int, ...]:
    return tuple(n if c is None else int(c.max()) + 1 for n, c in zip(sizes, cells, strict=True))


def _room(places: HostArray) -> int:
    return CELLS_PER_INDEX * len(places) + SPARE_CELLS


def _step(places: HostArray) -> float:
    """Return the typical short step, so that months of 28 to 31 days each take one cell."""
    steps = np.diff(np.sort(places))
    return float(max(np.median(steps[steps < 1.5 * steps.min()]), steps.sum() / _room(places)))


def _cells(data: Data, mode: int, step: float) -> HostArray | None:
    if not (step and data.axes) or (places := data.axes.places(mode)) is None:
        return None
    order = np.argsort(places)
    counts = np.rint(np.diff(places[order]) / step).clip(1)
    while counts.sum() > 2 * _room(places):  # other data than the step was chosen for
        counts = counts.clip(max=counts.max() // 2)
    cells = np.zeros(len(places), np.int32)
    cells[order[1:]] = np.cumsum(counts)
    in_place = np.arange(len(places))
    # Time has a direction, but a latitude may as well run backwards.
    is_reversed = (cells[::-1] == in_place).all() and not clocks(data.axes, mode)
    return None if (cells == in_place).all() or is_reversed else cells
