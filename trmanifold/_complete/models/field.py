"""The local field: a Gaussian field through the samples."""

import copy
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import RingModel, TensorModel
from trmanifold._complete.models.kriging import Kriging
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.statistics import along, dense
from trmanifold._complete.stored import transient
from trmanifold._data.samples import LocalSamples, Samples

_TIME_SHARE = 0.6
_LITTLE_LEFT = 0.01  # of the mean's error; a field on so good a ring would not repay its time
_LARGE_GRID, _MUCH_LEFT = 10**6, 0.1  # the same where a field takes far longer than a ring
_DENSE = 20  # entries per sample at which a field is promising
# Rounds of learning start with few solver steps, as early spectra are not worth many.
_FIRST_STEPS, _MORE_STEPS = 1, 2
# Their steps in all are this work over the entries, within a range. The last solve gets a part.
_WORK, _STEPS, _FINAL_PART = 5e7, (130, 500), 0.4
_LEAST_GAIN, _PATIENCE = 0.003, 3  # learning ends after so many rounds without that gain
_AMPLITUDE_POWER = 0.5  # the noise of a count grows with its root
_SMOOTH_PARTS = 40  # along an ordered mode, the amplitude is averaged over this part of it


@dataclass(frozen=True, eq=False)
class Field(TensorModel):
    """value = trend + amplitude × field. The trend is the means of slices that have no order.

    A field passes through its samples, so doubtful ones are first drawn towards `guide`.
    """

    trend: HostArray
    amplitude: HostArray
    guide: RingModel
    limit: float  # beyond this miss of the guide's, a sample is an outlier
    steps: int
    kriging: Kriging = transient()

    def _conditioned(self, data: Data, clock: Clock) -> "Field":
        clock.check()
        values, seen = _dense(data.samples, self.guide.condition(data, clock), self.limit)
        kriging = copy.copy(self.kriging)
        kriging.observe((values - self.trend) / self.amplitude * seen, seen)
        kriging.solve(int(_FINAL_PART * self.steps), clock.step, twin=False)
        return self.solved(kriging)

    def solved(self, kriging: Kriging) -> "Field":
        """Return this field with the fill that `kriging` has now."""
        tensor = self.trend + self.amplitude * kriging.filled()
        return replace(self, kriging=copy.copy(kriging), tensor=tensor)


class FieldLearner(Learner):
    """Keeps the round that predicts best: the likelihood overfits where data is not Gaussian."""

    name = "field"

    def declines(self, task: Task) -> str | None:
        if task.no_field:
            return task.no_field
        samples, insists = task.train.samples, task.request.local
        promising = insists or samples.summary.inverse_rate <= _DENSE
        costly = math.prod(samples.shape) > _LARGE_GRID and task.judge.is_random and not insists
        if not (promising or task.train.ordered):
            return "the samples are sparse and have no order"
        if "ring" not in task.tried:
            assert isinstance(samples, LocalSamples)
            trusted = task.judge.likelihood.is_squared and samples.weights is None
            return None if promising and trusted and not costly else "the ring comes first"
        enough = (_MUCH_LEFT if costly else _LITTLE_LEFT) * task.found["mean"].error
        return None if task.error(task.compact) > enough else "the ring left little to gain"

    def share(self, task: Task) -> float:
        return _TIME_SHARE

    def learn(self, task: Task) -> Iterator[Field]:
        judge, clock, ordered = task.judge, task.clock, task.train.ordered
        limit = task.outlying(task.compact)
        values, seen = _dense(task.train.samples, task.compact, limit)
        trend = _means(values, seen, ordered)
        amplitude = _amplitude((values - trend) * seen, seen, ordered)
        if judge.is_blind:
            amplitude = np.array(float(np.abs(values).max()) or 1.0)
        if not amplitude.all():
            return
        power = 1.0 if judge.is_blind else 1.5  # 1 draws straight lines
        rest, like = (values - trend) / amplitude * seen, task.train.samples.summary.like
        kriging = Kriging(rest, seen, ordered, power, like, task.generator)
        most = int(np.clip(_WORK / values.size, *_STEPS))
        field = Field(trend, amplitude, task.compact, limit, most, kriging=kriging)
        if judge.is_blind:
            yield field.condition(task.train, clock)
            return
        least, idle, steps = math.inf, 0, 0
        for number in itertools.count():
            steps += 1 + kriging.solve(_FIRST_STEPS + _MORE_STEPS * number, clock.step)
            error = task.error(field := field.solved(kriging))
            idle = 0 if error < (1 - _LEAST_GAIN) * least else idle + 1
            if error < least:
                clock.show(self.name, least := error)
                yield field
            if idle >= _PATIENCE or steps >= most or clock.is_over():
                return
            kriging.learn()


def _dense(samples: Samples, guide: RingModel, limit: float) -> tuple[HostArray, HostArray]:
    assert isinstance(samples, LocalSamples)
    values = arrays.to_host(samples.values).astype(np.float64)
    if samples.weights is not None or limit < math.inf:
        fitted = guide.mean(samples.positions)
        trust = 1.0 if samples.weights is None else arrays.to_host(samples.weights).clip(max=1)
        values = fitted + trust * (values - fitted).clip(-limit, limit)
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
