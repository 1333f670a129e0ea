"""Variables in their own units: centred and scaled for the fit, and restored after it."""

from dataclasses import dataclass

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.base import Pointwise
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import along, at, at_home
from trmanifold._data.samples import LocalSamples
from trmanifold._ring.ring import TensorRing

# Counts at large and small stations are one unit, and their ranges differ by less than this.
_MIXED_UNITS = 40.0
_FEWEST_PER_SLICE = 8
_DWARFING, _FEWEST_TO_EVEN = 4.0, 100  # times the median slice; samples in a slice
_EVENING_POWER = 0.7


@dataclass(frozen=True, eq=False)
class Scaling(Pointwise):
    """value = centre + spread × scaled value, with a centre and a spread per slice of one mode."""

    mode: int | None
    centres: HostArray
    spreads: HostArray
    has_units: bool = False  # or else the slices share one, and are only evened out

    @classmethod
    def of(cls, home: LocalSamples, request: Request) -> "Scaling":
        """Scale the mode that the caller named, or one whose slices differ by magnitudes."""
        mode = _mode_of_variables(home) if request.scale == "auto" else request.scale
        if mode is None:
            evened = request.scale == "auto" and not request.rank and cls._evening(home, request)
            return evened or cls(None, np.zeros(1), np.ones(1))
        return cls._in_units(home, mode, is_centred=not request.rank)  # centres would take a rank

    def adapted(self, data: Data) -> "Scaling":
        """Return the scaling of other data: this one, unless the variables are new."""
        if self.mode is None or self.mode not in data.new:
            return self
        if self.has_units:
            return self._in_units(at_home(data.samples), self.mode, bool(self.centres.any()))
        return self._evened(self.mode, _levels(at_home(data.samples), self.mode))

    @classmethod
    def _in_units(cls, home: LocalSamples, mode: int, is_centred: bool) -> "Scaling":
        column, size = home.positions[:, mode], home.shape[mode]
        low, high, counts = _ranges(home, mode)
        reach = np.where(high > low, high - low, np.inf)  # wild values must not set the unit
        values = home.values.clip((low - reach)[column], (high + reach)[column])
        centres = np.bincount(column, values, size) / counts.clip(1)
        squares = np.bincount(column, (values - centres[column]) ** 2, size)
        spreads = np.sqrt(squares / counts.clip(1))
        # A constant gets a unit so small that its fills stay constant.
        spreads = np.maximum(spreads, 1e-12 * np.abs(centres))
        spreads[spreads == 0] = 1e-12 * (np.abs(values).max() or 1)
        if not is_centred:
            centres, spreads = np.zeros(size), np.maximum(spreads, 1e-3 * np.abs(centres))
        return cls(mode, centres, spreads, has_units=True)

    @classmethod
    def _evening(cls, home: LocalSamples, request: Request) -> "Scaling | None":
        """Even out counts of which one slice dwarfs the rest, as a penalty would flatten it."""
        if home.values.min() < 0 or not home.values.any():
            return None
        levels = {}
        for mode, counts in enumerate(home.summary.slice_counts):
            if np.median(counts) >= _FEWEST_TO_EVEN and mode not in (request.smooth or ()):
                levels[mode] = _levels(home, mode)
        mode_ = max(levels, key=lambda k: levels[k].max(), default=None)
        if mode_ is None or levels[mode_].max() < _DWARFING:
            return None
        return cls._evened(mode_, levels[mode_])

    @classmethod
    def _evened(cls, mode: int, levels: HostArray) -> "Scaling":
        return cls(mode, np.zeros(len(levels)), levels.clip(0.1) ** _EVENING_POWER)

    def slices(self, positions: HostArray) -> HostArray:
        """Return the variable that each position belongs to."""
        return np.zeros(len(positions), int) if self.mode is None else positions[:, self.mode]

    def broadcast(self, per_variable: HostArray, order: int) -> HostArray:
        """Shape a value per variable so that it broadcasts against the tensor."""
        return along(per_variable, self.mode or 0, order)

    def forward(self, data: Data) -> Data:
        return data if self.mode is None else super().forward(data)

    def forward_values(self, values: HostArray, positions: HostArray | None) -> HostArray:
        centres, spreads = self._at(values, positions)
        return np.asarray((values - centres) / spreads)

    def inverse_values(self, values: HostArray, positions: HostArray | None) -> HostArray:
        centres, spreads = self._at(values, positions)
        return np.asarray(centres + spreads * values)

    def slopes(self, values: HostArray, positions: HostArray | None) -> HostArray:
        return self._at(values, positions)[1]

    def _at(self, values: HostArray, positions: HostArray | None) -> list[HostArray]:
        order = values.ndim if positions is None else positions.shape[1]
        return [at(self.broadcast(v, order), positions) for v in (self.centres, self.spreads)]

    def inverse_ring(self, ring: TensorRing) -> TensorRing:
        """Return a ring in the data's units. The centres add to its rank."""
        return self._affine(ring, self.spreads, self.centres)

    def forward_ring(self, ring: TensorRing) -> TensorRing:
        """Undo `inverse_ring`."""
        return self._affine(ring, 1 / self.spreads, -self.centres / self.spreads)

    def _affine(self, ring: TensorRing, factors: HostArray, terms: HostArray) -> TensorRing:
        if self.mode is None:
            return ring
        cores, ones = ring.cores, [np.ones((1, size, 1)) for size in ring.shape]
        cores[self.mode] = cores[self.mode] * arrays.floats_like(factors[:, None], cores[0])
        ones[self.mode] = terms.reshape(1, -1, 1)
        offsets = TensorRing([arrays.floats_like(core, cores[0]) for core in ones])
        return TensorRing(cores) + offsets if terms.any() else TensorRing(cores)


def _levels(home: LocalSamples, mode: int) -> HostArray:
    """Return each slice's mean over that of the median slice."""
    values = home.values.clip(max=np.quantile(home.values, 0.999))
    sums = np.bincount(home.positions[:, mode], values, home.shape[mode])
    means = (sums + home.values.mean()) / (home.summary.slice_counts[mode] + 1)
    return np.asarray(means / (np.median(means) or 1))


def _ranges(home: LocalSamples, mode: int) -> tuple[HostArray, HostArray, HostArray]:
    """Return each slice's least and greatest value but for the outer 1%, and its count."""
    by_value = np.argsort(home.values)
    # NumPy sorts integers of up to 16 bits by radix, which is several times as fast.
    column = home.positions[by_value, mode].astype(np.min_scalar_type(home.shape[mode]))
    values = home.values[by_value[np.argsort(column, kind="stable")]]
    counts = np.bincount(home.positions[:, mode], minlength=home.shape[mode])
    ends, outer = np.cumsum(counts), counts // 100 + (counts >= _FEWEST_PER_SLICE)
    low, high = (values.take(i, mode="clip") for i in (ends - counts + outer, ends - 1 - outer))
    return low, high, counts


def _mode_of_variables(home: LocalSamples) -> int | None:
    ratios = {}
    for mode, size in enumerate(home.shape):
        if size > 1 and np.median(home.summary.slice_counts[mode]) >= _FEWEST_PER_SLICE:
            low, high, counts = _ranges(home, mode)
            ranges = np.sort((high - low)[(high > low) & (counts >= _FEWEST_PER_SLICE)])
            if len(ranges) > 1:  # among many slices, a few quiet or busy ones mean nothing
                ratios[mode] = ranges[-1 - len(ranges) // 16] / ranges[len(ranges) // 16]
    mixed = [mode for mode, ratio in ratios.items() if ratio >= _MIXED_UNITS]
    return max(mixed, key=ratios.__getitem__, default=None)
