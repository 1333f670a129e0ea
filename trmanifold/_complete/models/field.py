"""The local field: a Gaussian field through the samples."""

import itertools
import math

import numpy as np
import scipy

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.budget import Budget
from trmanifold._complete.judge import Judge
from trmanifold._complete.models.base import RingModel, TensorModel, outlying
from trmanifold._complete.models.kriging import Kriging
from trmanifold._complete.statistics import along, dense
from trmanifold._data.samples import LocalSamples, Samples

BYTES_PER_ENTRY = 200
# Rounds of learning start with few solver steps, as early spectra are not worth many.
_FIRST_STEPS, _MORE_STEPS = 1, 2
# Their steps in all are this work over the entries, within a range. The last solve gets a part.
_WORK, _STEPS, _FINAL_PART = 5e7, (130, 500), 0.4
_LEAST_GAIN, _PATIENCE = 0.003, 3  # learning ends after so many rounds without that gain
_AMPLITUDE_POWER = 0.5  # the noise of a count grows with its root
_SMOOTH_PARTS = 40  # along an ordered mode, the amplitude is averaged over this part of it


class Field(TensorModel):
    """value = trend + amplitude × field. The trend is the means of slices that have no order.

    A field passes through its samples, so doubtful ones are first drawn towards `ring`.
    """

    name = "field"

    def __init__(
        self,
        ring: RingModel,
        ordered: tuple[int, ...],
        budget: Budget,
        generator: np.random.Generator,
    ) -> None:
        self._ring, self._ordered = ring, ordered
        self._budget, self._generator = budget, generator
        self._solved: Samples | None = None

    def fit(self, train: Samples, judge: Judge) -> None:
        self._budget.check()
        self._limit = outlying(self._ring, judge)
        values, seen = self._dense(train)
        self._steps = float(np.clip(_WORK / values.size, *_STEPS))
        self._trend = _means(values, seen, self._ordered)
        self._amplitude = _amplitude((values - self._trend) * seen, seen, self._ordered)
        if judge.is_blind:
            self._amplitude = np.array(float(np.abs(values).max()) or 1.0)
        if self._amplitude.all():
            rest = (values - self._trend) / self._amplitude * seen
            power = 1.0 if judge.is_blind else 1.5  # 1 draws straight lines
            like = train.summary.like
            self.kriging = Kriging(rest, seen, self._ordered, power, like, self._generator)
            if judge.is_blind:
                self.refit(train)
            else:
                self._learn(judge)

    def _learn(self, judge: Judge) -> None:
        """Keep the round that predicts best: the likelihood overfits where data is not Gaussian."""
        field, best, least, idle, steps = self.kriging, self.kriging.state, math.inf, 0, 0
        try:
            for number in itertools.count():
                steps += 1 + field.solve(_FIRST_STEPS + _MORE_STEPS * number, self._budget.step)
                tensor = self.tensor_of(self.kriging)
                error = judge.error(tensor[tuple(judge.positions.T)])
                idle = 0 if error < (1 - _LEAST_GAIN) * least else idle + 1
                if error < least:
                    best, least, self.tensor = field.state, error, tensor
                    self._budget.show(self.name, error)
                if idle >= _PATIENCE or steps >= self._steps or self._budget.is_over():
                    break
                field.learn()
        finally:
            field.state = best

    def refit(self, samples: Samples) -> None:
        if samples is self._solved:
            return
        self._budget.check()
        values, seen = self._dense(samples)
        self.kriging.observe((values - self._trend) / self._amplitude * seen, seen)
        self.kriging.solve(int(_FINAL_PART * self._steps), self._budget.step, twin=False)
        self.tensor, self._solved = self.tensor_of(self.kriging), samples

    def tensor_of(self, kriging: Kriging) -> HostArray:
        """Return the values that a fill of the field stands for."""
        return np.asarray(self._trend + self._amplitude * kriging.filled())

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
    """Return the mean, plus a shrunken effect for each slice of the modes that have no order.

    Counts get no trend, so that their amplitude follows their level.
    """
    if values.min() >= 0 and values[seen].std() > 0.5 * values[seen].mean():
        return np.zeros([1] * values.ndim)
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
