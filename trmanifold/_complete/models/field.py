"""The local field: a Gaussian field through the samples, alone or on what a ring leaves."""

import math

import numpy as np
import scipy.ndimage

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.budget import Budget
from trmanifold._complete.judge import Judge
from trmanifold._complete.models.base import RingModel, outlying
from trmanifold._complete.models.kriging import Kriging
from trmanifold._complete.statistics import along, dense
from trmanifold._data.samples import LocalSamples, Samples

BYTES_PER_ENTRY = 200
_ROUNDS = (3, 4, 6, 8, 11, 14, 18, 22, 26)  # solver steps; early spectra are not worth many
_FINAL_STEPS = 50
_TURN_ORDERED = 4  # the round from which cosines give way to learned vectors, on an ordered mode
_LEAST_GAIN, _PATIENCE = 0.005, 2  # learning ends after so many rounds without that gain
# Noise grows with the root of a count, and its signal with the count itself.
_AMPLITUDE_POWER = 0.7
_SMOOTH_PARTS = 40  # along an ordered mode, the amplitude is averaged over this part of it


class Field:
    """value = trend + amplitude × field. The trend is `ring`'s if `on_ring`, or else slice means.

    A field passes through its samples, so doubtful ones are first drawn towards `ring`.
    """

    def __init__(
        self,
        ring: RingModel,
        on_ring: bool,
        ordered: tuple[int, ...],
        budget: Budget,
        generator: np.random.Generator,
    ) -> None:
        self.name = "ring + field" if on_ring else "field"
        self._ring, self._on_ring, self._ordered = ring, on_ring, ordered
        self._budget, self._generator = budget, generator
        self.tensor: HostArray | None = None

    def fit(self, train: Samples, judge: Judge) -> None:
        self._budget.check()
        self._limit = outlying(self._ring, judge)
        values, seen = self._dense(train)
        self._trend = self._ring.full() if self._on_ring else _means(values, seen, self._ordered)
        self._amplitude = _amplitude((values - self._trend) * seen, seen, self._ordered)
        if not self._amplitude.all():
            return
        rest = (values - self._trend) / self._amplitude * seen
        field = Kriging(rest, seen, self._ordered, train.summary.like, self._generator)
        self._field, best, least, idle = field, field.state, math.inf, 0
        sizes = enumerate(train.shape)
        first = [_TURN_ORDERED if k in self._ordered else 1 + (n > 8) for k, n in sizes]
        try:
            for number, steps in enumerate(_ROUNDS):
                if number:
                    field.learn([k for k in field.state.basis.vectors if number >= first[k]])
                field.solve(steps, self._budget.step)
                tensor = self._current()
                error = judge.error(tensor[tuple(judge.positions.T)])
                idle = 0 if error < (1 - _LEAST_GAIN) * least else idle + 1
                if error < least:
                    best, least, self.tensor = field.state, error, tensor
                    self._budget.show(self.name, error)
                if idle >= _PATIENCE + (number < 4):
                    return
                self._budget.check()
            if best is field.state:
                field.solve(_FINAL_STEPS, self._budget.step, twin=False)
                best, self.tensor = field.state, self._current()
        finally:
            field.state = best

    def refit(self, samples: Samples) -> None:
        self._budget.check()
        values, seen = self._dense(samples)
        self._trend = self._ring.full() if self._on_ring else self._trend
        self._field.observe((values - self._trend) / self._amplitude * seen, seen)
        self._field.solve(_FINAL_STEPS, self._budget.step, twin=False)
        self.tensor = self._current()

    def predict(self, positions: HostArray) -> HostArray:
        return np.asarray(self.full()[tuple(positions.T)])

    def full(self) -> HostArray:
        assert self.tensor is not None
        return self.tensor

    def _current(self) -> HostArray:
        return np.asarray(self._trend + self._amplitude * self._field.filled())

    def _dense(self, samples: Samples) -> tuple[HostArray, HostArray]:
        assert isinstance(samples, LocalSamples)
        values = arrays.to_host(samples.values).astype(np.float64)
        if samples.weights is not None or self._limit < math.inf:
            fitted = self._ring.predict(samples.positions)
            trust = 1.0 if samples.weights is None else arrays.to_host(samples.weights).clip(max=1)
            values = fitted + trust * (values - fitted).clip(-self._limit, self._limit)
        return dense(samples, values), dense(samples, True)


def _slice_sums(tensor: HostArray, mode: int) -> HostArray:
    return np.asarray(tensor.sum(tuple(k for k in range(tensor.ndim) if k != mode), np.float64))


def _means(values: HostArray, seen: HostArray, ordered: tuple[int, ...]) -> HostArray:
    """Return the mean, plus a shrunken effect for each slice of the modes that have no order."""
    trend = np.full([1] * values.ndim, values.sum() / seen.sum())
    for mode in set(range(values.ndim)) - set(ordered):
        effects = _slice_sums((values - trend) * seen, mode) / (_slice_sums(seen, mode) + 1)
        trend = trend + along(effects, mode, values.ndim)
    return trend


def _amplitude(rest: HostArray, seen: HostArray, ordered: tuple[int, ...]) -> HostArray:
    """Return a factor per slice, smooth along ordered modes, that evens out the sizes of `rest`."""
    sizes, prior = np.abs(rest), 20  # samples of the usual size that every slice is credited with
    amplitude = np.full([1] * rest.ndim, sizes.sum() / seen.sum())
    if not amplitude.all():
        return amplitude
    for mode, size in enumerate(rest.shape):
        sums = np.stack([_slice_sums(sizes / amplitude, mode), _slice_sums(seen, mode)])
        if mode in ordered:
            sums = scipy.ndimage.gaussian_filter1d(sums, size / _SMOOTH_PARTS)
        amplitude = amplitude * along((sums[0] + prior) / (sums[1] + prior), mode, rest.ndim)
    amplitude **= _AMPLITUDE_POWER
    return np.asarray(amplitude * math.sqrt(np.square(rest / amplitude).sum() / seen.sum()))
