"""What is taken off the values before they pass for a stationary field."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._complete.statistics import along, at
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning.field import AMPLITUDE_POWER, CREDIT, SMOOTH_PARTS


@dataclass(frozen=True, eq=False)
class Envelope(Stored):
    """value = trend + amplitude × field, where all arrays broadcast to the tensor.

    The trend is `level` plus an effect per slice of the modes that have no order. The amplitude is
    `scale` times a factor per slice, which is smooth along the ordered modes.
    """

    ordered: tuple[int, ...]
    level: HostArray
    effects: Mapping[int, HostArray]
    scale: float
    factors: Mapping[int, HostArray]

    @classmethod
    def of(cls, values: HostArray, seen: HostArray, ordered: tuple[int, ...]) -> "Envelope":
        """Give counts no trend, so that their amplitude follows their level."""
        known, zero, modes = values[seen], np.zeros([1] * values.ndim), tuple(range(values.ndim))
        has_trend = known.min() < 0 or known.std() <= 0.5 * known.mean()
        effects = {mode: zero for mode in modes if has_trend and mode not in ordered}
        blank = cls(ordered, zero + has_trend * known.mean(), effects, 1.0, {})
        found = blank.for_slices(modes, values, seen)
        return replace(found, scale=math.sqrt(np.square(found.field(values)[seen]).mean()))

    def for_slices(self, modes: tuple[int, ...], values: HostArray, seen: HostArray) -> "Envelope":
        """Estimate the effects and the factors of some modes afresh."""
        effects, factors = (
            {k: v for k, v in old.items() if k not in modes} for old in (self.effects, self.factors)
        )
        rest = (values - self.level - sum(effects.values())) * seen
        level = self.level
        if set(modes) & set(self.ordered) and level.any():
            level = level + (shift := rest.sum() / (seen.sum() + CREDIT))
            rest -= shift * seen
        for mode in sorted(set(modes) & set(self.effects)):
            effects[mode] = _slice_sums(rest, mode) / (_slice_sums(seen, mode) + 1)
            rest -= effects[mode] * seen
        sizes = np.abs(rest) / math.prod(factors.values())
        sizes *= seen.sum() / (sizes.sum() or 1.0)
        for mode in modes:
            sums = np.stack([_slice_sums(sizes, mode), _slice_sums(seen, mode)]).reshape(2, -1)
            if mode in self.ordered:  # three boxes make nearly a Gaussian, in linear time
                for _ in range(3):
                    sums = scipy.ndimage.uniform_filter1d(
                        sums, 2 * round(seen.shape[mode] / SMOOTH_PARTS) + 1
                    )
            factors[mode] = along((sums[0] + CREDIT) / (sums[1] + CREDIT), mode, seen.ndim)
            sizes /= factors[mode]
        return replace(self, level=level, effects=effects, factors=factors)

    def trend(self, positions: HostArray | None = None) -> HostArray:
        return np.asarray(sum(at(x, positions) for x in (*self.effects.values(), self.level)))

    def amplitude(self, positions: HostArray | None = None) -> HostArray:
        powers = (at(factor, positions) ** AMPLITUDE_POWER for factor in self.factors.values())
        return np.asarray(math.prod(powers, start=self.scale))

    def field(self, values: HostArray) -> HostArray:
        return np.asarray((values - self.trend()) / self.amplitude())

    def values(self, field: HostArray, positions: HostArray | None = None) -> HostArray:
        return np.asarray(self.trend(positions) + self.amplitude(positions) * field)


def _slice_sums(tensor: HostArray, mode: int) -> HostArray:
    others = tuple(k for k in range(tensor.ndim) if k != mode)
    return np.asarray(tensor.sum(others, np.float64, keepdims=True))
