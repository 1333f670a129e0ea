"""Variables in their own units: centred and scaled for the fit, and restored after it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.survey import Moments, ranges
from trmanifold._complete.prepare.variables import unpredictable
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import at_home, by_variable
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._data.samples import LocalSamples, Samples
from trmanifold._ring.ring import TensorRing


@dataclass(frozen=True, eq=False)
class Scaling(Stored):
    """value, perhaps `bent`, = centre + spread × scaled value, by the slices of one mode.

    A variable of spread 0 is constant, or has too few samples. It is 0 to the models. The methods
    take values at some positions, or without those the whole tensor.
    """

    mode: int | None
    centres: HostArray
    spreads: HostArray
    bends: HostArray  # the origins, and the knees; 0 for none
    doubts: HostArray  # the error of a variable's centre, where that is its only fill
    has_units: bool = False  # or else the slices share one, and are only evened out

    @classmethod
    def even(cls, mode: int | None = None, levels: HostArray | None = None) -> "Scaling":
        """Return the scaling of slices in one unit. By default it changes nothing."""
        spreads = np.ones(1) if levels is None else levels.clip(0.1) ** tuning.EVENING_POWER
        return cls(mode, 0 * spreads, spreads, np.zeros((2, len(spreads))), 0 * spreads)

    @classmethod
    def of_counts(cls, home: LocalSamples, request: Request) -> "Scaling":
        """Even out counts of which one slice dwarfs the rest, as a penalty would flatten it."""
        if request.scale != "auto" or request.rank or home.values.min() < 0:
            return cls.even()
        levels = {
            mode: _levels(home, mode)
            for mode, counts in enumerate(home.summary.slice_counts)
            if np.median(counts) >= tuning.FEWEST_TO_EVEN and mode not in (request.smooth or ())
        }
        best = max(levels, key=lambda k: levels[k].max(), default=None)
        if best is None or levels[best].max() < tuning.DWARFING:
            return cls.even()
        return cls.even(best, levels[best])

    @classmethod
    def of_variables(
        cls,
        samples: Samples,
        mode: int | None,
        kinds: tuple[str, ...],
        is_centred: bool,
        bends: HostArray | float = 0.0,
    ) -> "Scaling":
        """Give each variable its unit: radians for an angle, and else its spread."""
        low, high, counts, _ = ranges(samples, mode)
        names = np.broadcast_to(kinds, len(low))
        # With its origin and knee far below every sample, a bend is the logarithm.
        bends = np.where((names == "log") & (low > 0) & (counts > 0), [low / 1e3] * 2, bends)
        raw = replace(cls.even(mode, np.ones(len(low))), bends=bends)
        centres, spreads, *_ = Moments.of(raw.scaled(at_home(samples)), mode)
        rare = np.where(high > low, high - low, 0) / np.sqrt(counts.clip(1))
        spreads = np.where(spreads > 0, spreads, rare)  # events that the subsample has missed
        if not is_centred:
            spreads = np.where(spreads > 0, np.maximum(spreads, 1e-3 * abs(centres)), abs(centres))
            centres = 0 * centres
        scant = unpredictable(samples, mode, counts * is_centred)
        doubts = scant * np.where(spreads > 0, spreads, abs(centres)) * (1 + 3 / counts.clip(1))
        spreads = np.where(names == "degrees", 180 / np.pi, spreads) * ~scant
        centres[np.isin(names, ("degrees", "cumulative")) & (spreads > 0)] = 0
        centres = np.where(spreads > 0, centres, _unbent(centres, *bends))
        return cls(mode, centres, spreads, bends * (spreads > 0), doubts, has_units=True)

    def adapted(self, data: Data, kinds: tuple[str, ...]) -> "Scaling":
        """Return the scaling of other data. Only new variables get new units."""
        if self.mode is not None and self.mode in data.new:
            if not self.has_units:
                return self.even(self.mode, _levels(at_home(data.samples), self.mode))
            return self.of_variables(data.samples, self.mode, kinds, bool(self.centres.any()))
        if self.spreads.all():
            return self
        centres, spreads, _, _, counts = Moments.of(at_home(data.samples), self.mode)
        is_stale = (self.spreads == 0) & (counts > 0)
        centres, doubts = np.where(is_stale, [centres, spreads], [self.centres, 0 * spreads])
        return replace(self, centres=centres, doubts=self.doubts + doubts)

    def forward(self, data: Data) -> Data:
        is_identity = self.mode is None and not self.has_units and self.is_linear
        return data if is_identity else replace(data, samples=data.samples.map(self.scaled))

    def scaled(self, part: LocalSamples) -> LocalSamples:
        values = self.forward_values(arrays.to_host(part.values), part.positions)
        return part.with_values(arrays.floats_like(values, part.values))

    @property
    def is_linear(self) -> bool:
        return not self.bends[1].any()

    def forward_values(self, values: HostArray, positions: HostArray | None) -> HostArray:
        centres, spreads = self._at((self.centres, self.spreads), values, positions)
        if not self.is_linear:
            values = bent(values, *self._at(self.bends, values, positions))
        return np.asarray((values - centres) / (spreads + (spreads == 0)) * (spreads > 0))

    def inverse_values(self, values: HostArray, positions: HostArray | None) -> HostArray:
        centres, spreads = self._at((self.centres, self.spreads), values, positions)
        found = np.asarray(centres + spreads * values)
        return found if self.is_linear else _unbent(found, *self._at(self.bends, found, positions))

    def slopes(self, values: HostArray, positions: HostArray | None) -> HostArray:
        """Return the derivative of `inverse_values`, which turns errors into the data's units."""
        spreads, origins, knees = self._at((self.spreads, *self.bends), values, positions)
        beyond = _in_knees(self.inverse_values(values, positions), origins, knees)
        return np.asarray(spreads * (1 + beyond.clip(0)))

    def _at(self, vectors: Any, values: HostArray, positions: HostArray | None) -> list[HostArray]:
        return [by_variable(vector, self.mode, positions, values.ndim) for vector in vectors]

    def inverse_ring(self, ring: TensorRing) -> TensorRing:
        """Return a ring in the data's units, but for bends. The centres add to its rank."""
        return self._affine(ring, self.spreads, self.centres)

    def forward_ring(self, ring: TensorRing) -> TensorRing:
        """Undo `inverse_ring`."""
        factors = (self.spreads > 0) / (self.spreads + (self.spreads == 0))
        return self._affine(ring, factors, -self.centres * factors)

    def _affine(self, ring: TensorRing, factors: HostArray, terms: HostArray) -> TensorRing:
        if self.mode is None and not self.has_units:
            return ring
        mode, cores, ones = self.mode or 0, ring.cores, [np.ones((1, n, 1)) for n in ring.shape]
        cores[mode] = cores[mode] * arrays.floats_like(factors[:, None], cores[0])
        ones[mode] *= terms[:, None]
        offsets = TensorRing([arrays.floats_like(core, cores[0]) for core in ones])
        return TensorRing(cores) + offsets if terms.any() else TensorRing(cores)


def bent(values: HostArray, origins: HostArray, knees: HostArray) -> HostArray:
    """Return origin + knee log(1 + (value - origin) / knee); short of the origin, the value."""
    beyond = _in_knees(values, origins, knees)
    return np.where(beyond > 0, origins + knees * np.log1p(beyond.clip(0)), values)


def _unbent(values: HostArray, origins: HostArray, knees: HostArray) -> HostArray:
    beyond = _in_knees(values, origins, knees)
    return np.where(beyond > 0, origins + knees * np.expm1(beyond.clip(0, 300)), values)


def _in_knees(values: HostArray, origins: HostArray, knees: HostArray) -> HostArray:
    return np.asarray((values - origins) / np.where(knees, knees, np.inf))


def _levels(home: LocalSamples, mode: int) -> HostArray:
    """Return each slice's mean over that of the median slice."""
    values = home.values.clip(max=np.quantile(home.values, 0.999))
    sums = np.bincount(home.positions[:, mode], values, home.shape[mode])
    means = (sums + home.values.mean()) / (home.summary.slice_counts[mode] + 1)
    return np.asarray(means / (np.median(means) or 1))
