"""Angles as cosine and sine, and running totals as increments."""

from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.base import Reshaping
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._complete.statistics import readings, with_gaps


@dataclass(frozen=True, eq=False)
class Recoding(Reshaping):
    """Each cosine takes its angle's place, and the sines follow the last variable."""

    units: Scaling  # of the recoded variables

    @classmethod
    def of(cls, data: Data) -> "Recoding | None":
        if not {"degrees", "cumulative"} & set(data.kinds):
            return None
        raw = cls(Scaling.even()).forward(data)
        units = Scaling.of_variables(raw.samples, raw.variable_mode, ("plain",), True)
        # What is constant here need not be so with the held-out samples.
        spreads = np.where(units.spreads > 0, units.spreads, abs(units.centres))
        return cls(replace(units, spreads=spreads))

    def added(self, data: Data) -> int | None:
        return len(data.shape) if data.variable_mode is None and data.shape[-1] > 1 else None

    def _axis(self, data: Data) -> int:
        mode = data.variable_mode
        return self.added(data) or len(data.shape) - 1 if mode is None else mode

    def taken(self, tensor: HostArray, data: Data) -> HostArray:
        tensor, axis = tensor[..., None] if self.added(data) else tensor, self._axis(data)
        return np.concat([tensor, tensor.take(_which("degrees", data), axis)], axis)

    def forward(self, data: Data) -> Data:
        tensor, axis = self.taken(with_gaps(data.samples), data), self._axis(data)
        slices, count = np.moveaxis(tensor, axis, 0), len(data.kinds)
        angles = _which("degrees", data)
        slices[angles], slices[count:] = np.cos(slices[angles]), np.sin(slices[count:])
        for k in _which("cumulative", data):
            slices[k] = _increments(slices[k], _time(data, axis))
        samples = self.sampled(tensor, data)
        found = replace(data, samples=samples, exists=None, variable_mode=axis, kinds=("plain",))
        return self._units(found).forward(found)

    def _units(self, recoded: Data) -> Scaling:
        is_new = self.units.mode in recoded.new
        return self.units.adapted(recoded, ("plain",)) if is_new else self.units

    def inverse(self, tensor: HostArray, data: Data) -> HostArray:
        axis, count, angles = self._axis(data), len(data.kinds), _which("degrees", data)
        is_new = self.units.mode in data.new
        units = self._units(Recoding(Scaling.even()).forward(data)) if is_new else self.units
        slices = np.moveaxis(units.inverse_values(tensor, None), axis, 0)
        slices[angles] = np.arctan2(slices[count:], slices[angles])
        given = np.moveaxis(self.taken(with_gaps(data.samples), data), axis, 0)
        for k in _which("cumulative", data):
            slices[k] = _totals(slices[k], given[k], _time(data, axis))
        return np.moveaxis(slices[:count], 0, axis).reshape(data.shape)


def _which(kind: str, data: Data) -> HostArray:
    return np.flatnonzero(np.equal(data.kinds, kind))


def _time(data: Data, axis: int) -> int:
    """Return the mode of time within one variable."""
    mode = data.time_mode or 0
    return mode - (mode > axis)


def _increments(totals: HostArray, mode: int) -> HostArray:
    """Return the rise per step since the last reading, where that is no older than is usual."""
    (before, _), (last, _) = readings(totals, mode)
    spans, rises = np.diff(before, axis=mode, prepend=0), np.diff(last, axis=mode, prepend=np.nan)
    known = (spans > 0) & (rises >= 0)
    known &= spans <= np.median(spans[known]) if known.any() else False
    return np.where(known, rises / spans.clip(1), np.nan)


def _totals(increments: HostArray, totals: HostArray, mode: int) -> HostArray:
    """Add up the increments, scaled in each gap to the readings at its ends."""
    sums = np.cumsum(increments.clip(0) + 1e-6 * (abs(increments).mean() or 1e-6), mode)
    places, (before, after) = readings(totals, mode)
    since, until = (abs(sums - np.take_along_axis(sums, x, mode)) for x in places)
    onward, back = before + since, after - until
    between = before + (after - before) * since / (since + until + (since == 0))
    restarted = np.where(back >= 0, back, onward)  # the total went back to 0 within the gap
    cases = (
        np.isnan(before) & np.isnan(after),
        np.isnan(before),
        np.isnan(after),
        after < before / 2,
    )
    return np.asarray(np.select(cases, [sums, back, onward, restarted], between))
