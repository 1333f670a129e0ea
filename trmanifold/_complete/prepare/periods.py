"""Folding a mode of time into cycles × their phases, such as days × hours."""

import itertools
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.base import Reshaping
from trmanifold._complete.request import Request
from trmanifold._complete.size import why_no_grid
from trmanifold._complete.statistics import with_gaps
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._ring.ring import TensorRing

_MONTH = tuning.CALENDAR["year"] / 12


@dataclass(frozen=True, eq=False)
class Fold(Reshaping):
    """A cell's tick counts the steps since some cycle began. The period need not be whole."""

    mode: int
    period: float
    ticks: HostArray  # of the cells that were learned on
    step: float  # seconds; 0 without time stamps
    clock: int  # the row of `Data.times` that the cycle follows
    origin: float  # the time of tick 0
    profile: HostArray  # of the mean cycle; it tells the phase of new data that has no time stamps

    @classmethod
    def of(cls, data: Data, request: Request) -> "Fold | None":
        """Take the caller's first period, or else the shortest one that the data shows."""
        asked = {mode: lengths for mode, lengths in (request.periods or {}).items() if lengths}
        mode, no_grid = min(asked, default=data.time_mode), why_no_grid(data.samples, bool(asked))
        if asked and no_grid:
            raise ValueError(option("periods") + f" needs the whole tensor, but {no_grid}.")
        is_off = not asked and (request.periods is not None or request.is_named)
        if mode is None or no_grid or is_off:
            return None
        series, times = _series(data, mode), data.times.get(mode, np.zeros((2, 2)))
        step, clocks = _step(times[0]), range(1 + bool(np.ptp(times[1] - times[0])))

        def strongest(periods: list[float], doubt: float) -> tuple[float, Fold | None]:
            found = []
            for period, clock in itertools.product(periods, clocks):
                origin = times[clock].min() if step else 0.0
                ticks = np.rint((times[clock] - origin) / step) if step else np.arange(len(series))
                fold = cls(mode, period, ticks, step, clock, origin, series[:0])
                found.append((fold._strength(series, doubt), fold))
            return max(found, key=lambda pair: pair[0], default=(0.0, None))

        if asked:
            size, in_seconds = asked[mode][0]
            if not 2 <= (period := size / step if in_seconds and step else size) <= len(series) / 2:
                raise ValueError(
                    option("periods") + f" has {period:g} steps, where there are {len(series):,}. "
                    "A period needs at least 2 steps, and must fit in twice."
                )
            fold = strongest([period], 0)[1]
            return fold and fold._with_profile(series)
        longest = len(series) / tuning.FEWEST_CYCLES
        for seconds in *(tuning.CALENDAR.values() if step else ()), None:
            periods = [round(seconds / step, 4)] if seconds else _peaks(series)
            periods = [period for period in periods if tuning.SHORTEST_PERIOD <= period <= longest]
            strength, fold = strongest(periods, tuning.DOUBT if seconds else tuning.PEAK_DOUBT)
            if fold and strength > tuning.STRENGTH:
                return fold._with_profile(series)
        return None

    def _strength(self, series: HostArray, doubt: float) -> float:
        """Return the correlation of two cycles about the moving mean, less `doubt` standard errors.

        Those come from how much it varies among pairs of cycles, since smooth noise has few
        independent values, and so may look periodic by chance.
        """
        sums, counts = (
            scipy.ndimage.uniform_filter1d(x, round(self.period), 0)
            for x in (np.nan_to_num(series), 1.0 * ~np.isnan(series))
        )
        table = _table(self.ticks, self.period)
        rest = _standard(series - sums / counts.clip(1e-9))
        rest = _taken(rest, table, 0).reshape(len(table), -1)
        both = np.nan_to_num(rest), 1.0 * ~np.isnan(rest)
        products, pairs = (np.square(x.sum(0)).sum() - np.square(x).sum() for x in both)
        if not pairs:
            return 0.0
        some = np.random.default_rng(0).permutation(len(table))[: tuning.COMPARED]
        each, shared = ((x[some] @ x[some].T)[np.triu_indices(len(some), 1)] for x in both)
        variance = np.square(each - products / pairs * shared).sum() / max(shared.sum(), 1)
        return float(products / pairs - doubt * math.sqrt(2 * variance / pairs))

    def _with_profile(self, series: HostArray) -> "Fold":
        cycles = np.ma.masked_invalid(_taken(series, _table(self.ticks, self.period), 0))
        return replace(self, profile=cycles.mean(0).filled(np.nan))

    def _ticks(self, data: Data) -> HostArray:
        if self.mode not in data.new:
            return self.ticks
        if self.step and self.mode in data.times:
            seconds = data.times[self.mode][self.clock] - self.origin
            return np.asarray(np.rint(seconds / self.step))
        if self not in data.memo:
            data.memo[self] = np.arange(data.shape[self.mode]) + self._phase(data)
        return np.asarray(data.memo[self])

    def _phase(self, data: Data) -> int:
        """Return the first tick of new data without time stamps, by its first few cycles."""
        series = np.ma.masked_invalid(_series(data, self.mode)[: 8 * len(self.profile)])
        profile, steps = np.ma.masked_invalid(self.profile), np.arange(len(series))
        if series.shape[1] != profile.shape[1]:  # other fibres, as in a tile
            series, profile = series.mean(1), profile.mean(1)
        expected = (profile[_cells(steps + k, self.period)[1]] for k in range(len(profile)))
        return int(np.argmin([((series - each) ** 2).filled(0).sum() for each in expected]))

    def always_zero(self, tensor: HostArray, data: Data) -> HostArray:
        """Find the phases at which every sample is 0, in more cycles than chance would allow."""
        cycles, axes = self.taken(tensor, data), (self.mode, self.mode + 1)
        alone = [x.sum(self.mode, keepdims=True) for x in (cycles == 0, ~np.isnan(cycles))]
        with_neighbours = [x + np.roll(x, 1, axes[1]) + np.roll(x, -1, axes[1]) for x in alone]
        share = alone[0].sum(axes, keepdims=True) / alone[1].sum(axes, keepdims=True).clip(1)
        found = np.zeros(cycles.shape, bool)
        for zeros, seen in alone, with_neighbours:
            found |= (zeros == seen) & (share**zeros < tuning.CHANCE)
        return self.inverse(found, data)

    def added(self, data: Data) -> int:
        return self.mode + 1

    def taken(self, tensor: HostArray, data: Data) -> HostArray:
        return _taken(tensor, _table(self._ticks(data), self.period), self.mode)

    def forward(self, data: Data) -> Data:
        def moved(mode: int) -> int:
            return mode + (mode > self.mode)

        times = {moved(mode): found for mode, found in data.times.items() if mode != self.mode}
        if self.step:
            cycles = np.unique(self._ticks(data) // self.period)
            times[self.mode] = np.tile(self.origin + cycles * self.period * self.step, (2, 1))
        return Data(
            self.sampled(self.taken(with_gaps(data.samples), data), data),
            ordered=tuple(sorted({*map(moved, data.ordered), self.mode, self.mode + 1})),
            new=tuple(map(moved, data.new)),
            times=times,
            variable_mode=None if data.variable_mode is None else moved(data.variable_mode),
        )

    def inverse(self, tensor: HostArray, data: Data) -> HostArray:
        index: Any = (*[slice(None)] * self.mode, *_cells(self._ticks(data), self.period))
        return np.asarray(tensor[index])

    def inverse_ring(self, cores: list[HostArray], data: Data) -> TensorRing:
        """Multiply the cores of cycle and phase into one."""
        pair = zip(cores[self.mode :], _cells(self._ticks(data), self.period), strict=False)
        cycle, phase = (core.swapaxes(0, 1)[rows] for core, rows in pair)
        merged = (cycle @ phase).swapaxes(0, 1)
        return TensorRing([*cores[: self.mode], merged, *cores[self.mode + 2 :]])

    def __str__(self) -> str:
        seconds = self.period * self.step
        names = (
            name for name, length in tuning.CALENDAR.items() if abs(seconds / length - 1) < 1e-3
        )
        return f"{self.period:g} steps" + "".join(f" (a {name})" for name in names)


def _cells(ticks: HostArray, period: float) -> tuple[HostArray, HostArray]:
    cycles, phases = np.divmod(ticks, period)
    return np.unique(cycles, return_inverse=True)[1], phases.astype(int)


def _table(ticks: HostArray, period: float) -> HostArray:
    """Return the cell at each cycle and phase, or -1. Of an hour that the clock repeats, one."""
    cycles, phases = _cells(ticks, period)
    table = np.full((cycles.max() + 1, math.ceil(period)), -1)
    table[cycles, phases] = np.arange(len(ticks))
    return table


def _taken(tensor: HostArray, table: HostArray, mode: int) -> HostArray:
    found = tensor.take(table, mode)
    np.moveaxis(found, (mode, mode + 1), (0, 1))[table < 0] = np.nan
    return found


def _step(seconds: HostArray) -> float:
    step = float(np.median(np.abs(np.diff(seconds))))
    months = round(step / _MONTH)
    return months * _MONTH if abs(step - months * _MONTH) < 0.04 * step and step % 604800 else step


def _series(data: Data, mode: int) -> HostArray:
    """Return some fibres along a mode as columns."""
    series = np.moveaxis(with_gaps(data.samples), mode, 0).reshape(data.shape[mode], -1)
    return series[:, np.random.default_rng(0).permutation(series.shape[1])[: tuning.FIBRES]]


def _standard(series: HostArray) -> HostArray:
    """Centre and scale each column. A constant one becomes NaN."""
    counts = np.sum(~np.isnan(series), axis=0)
    with np.errstate(all="ignore"):
        centred = series - np.nansum(series, axis=0) / counts
        return np.asarray(centred / np.sqrt(np.nansum(centred**2, axis=0) / counts))


def _peaks(series: HostArray) -> list[float]:
    """Return the period of the spectrum's highest peak, and those of which it may be a harmonic."""
    size = scipy.fft.next_fast_len(4 * len(series), True)
    waves = scipy.fft.rfft(np.nan_to_num(_standard(series)).astype(np.float32), size, axis=0)
    frequencies = scipy.fft.rfftfreq(size)
    allowed = (frequencies * len(series) > 2 * tuning.FEWEST_CYCLES) & (frequencies < 0.45)
    power = (abs(waves) ** 2).sum(1) * frequencies
    if not (peak := frequencies[np.argmax(power * allowed)]):
        return []
    multiples = np.arange(1, tuning.HARMONICS + 1) / peak
    echoes = np.cos(2 * np.pi * multiples[:, None] * frequencies) @ power  # autocorrelations
    periods = {*multiples[:2], multiples[np.argmax(echoes >= 0.9 * echoes.max())]}
    # Whole, unless the cycles would then drift by a quarter of one.
    drifts = {float(p): abs(round(p) - p) * len(series) / p**2 for p in periods}
    return [round(period, 3 if drift > 0.25 else 0) for period, drift in drifts.items()]
