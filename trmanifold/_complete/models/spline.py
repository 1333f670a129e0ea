"""Each series by itself, with a smoothness and a noise of its own.

The other models share theirs among the variables, so a smooth one would be filled like its noisy
neighbours. Here a series is an autoregression of order 2 plus noise, whose precision is banded.
"""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import TensorModel, on_grid
from trmanifold._complete.models.line import LineLearner
from trmanifold._complete.models.task import Learner, Task

# The two roots: white noise; rough series, up to a walk; and smooth ones, up to a trend.
_ROOTS = [(a, 0) for a in (0, 0.7, 0.95, 0.9999)] + [(a, a) for a in (0.6, 0.85, 0.95, 0.99, 0.999)]
_NOISES = 1e-3, 0.2, 1, 10, 100, 3e3, 1e5, 1e7  # variances, over that of the innovations
_FEWEST_SAMPLES, _MOST_ENTRIES = 6, 100_000  # of a series; and of all


@dataclass(frozen=True, eq=False)
class Spline(TensorModel):
    """`settings` has a row for each fibre along `mode`: its two roots and its noise."""

    mode: int
    settings: HostArray

    def _conditioned(self, data: Data, clock: Clock) -> "Spline":
        series = _Series(data, self.mode)
        settings = series.likeliest(clock) if set(data.new) - {self.mode} else self.settings
        return replace(self, settings=settings, tensor=series.filled(settings))


class SplineLearner(Learner):
    """Chooses by the likelihood of all samples, as few of each series are held out."""

    name = "spline"

    def declines(self, task: Task) -> str | None:
        if reason := LineLearner().declines(task):
            return reason
        data = task.train
        typical = data.shape[data.ordered[0]] / data.samples.summary.inverse_rate
        suits = typical >= _FEWEST_SAMPLES and math.prod(data.shape) <= _MOST_ENTRIES
        return None if suits else "the series are too short, or too many"

    def learn(self, task: Task) -> Iterator[Spline]:
        series = _Series(task.train, mode := task.train.ordered[0])
        yield Spline(mode, settings := series.likeliest(task.clock), tensor=series.filled(settings))


class _Series:
    """The fibres along a mode as rows, less their means. One banded system holds them all."""

    def __init__(self, data: Data, mode: int) -> None:
        values, weights = (np.moveaxis(x, mode, -1) for x in on_grid(data.samples))
        self._mode, self._shape = mode, values.shape
        # A few steps more, without samples, give even a single row both ends.
        values, self._weights = (
            np.pad(x.reshape(-1, x.shape[-1]), [(0, 0), (0, 3)]) for x in (values, weights)
        )
        totals = self._weights.sum(axis=1, keepdims=True).clip(1e-30)
        self._means = (self._weights * values).sum(axis=1, keepdims=True) / totals
        self._values = values - self._means

    def likeliest(self, clock: Clock) -> HostArray:
        tried = np.array([(*roots, noise) for roots, noise in itertools.product(_ROOTS, _NOISES)])
        deviances = []
        for setting in tried:
            clock.check()
            deviances.append(self._solved(setting[None])[1])
        return np.asarray(tried[np.argmin(deviances, axis=0)])

    def filled(self, settings: HostArray) -> HostArray:
        rows = self._solved(settings)[0] + self._means
        return np.asarray(np.moveaxis(rows[:, :-3].reshape(self._shape), -1, self._mode))

    def _solved(self, settings: HostArray) -> tuple[HostArray, HostArray]:
        """Return the posterior means, and -2 log likelihood at the best scale, up to a constant."""
        (a, b, noise), (count, size) = settings.T[..., None], self._values.shape
        first, second = a + b, -a * b
        bands = np.zeros((3, count, size))
        for row, terms in enumerate(
            [(1, first**2, second**2), (-first, first * second), [-second]]
        ):
            for skipped, term in enumerate(terms):
                bands[row, :, skipped : size - row - skipped] += noise * term
        bands[0] += self._weights
        root = scipy.linalg.cholesky_banded(bands.reshape(3, -1), lower=True, check_finite=False)
        pulls = self._weights * self._values
        fills = scipy.linalg.cho_solve_banded((root, True), pulls.ravel()).reshape(count, size)
        squares = (pulls * (self._values - fills)).sum(axis=1).clip(1e-300)
        prior = size * np.log(noise) + np.log((1 + second) ** 2 * ((1 - second) ** 2 - first**2))
        logs = 2 * np.log(root[0]).reshape(count, size).sum(axis=1) - prior[:, 0]
        return fills, np.count_nonzero(self._weights, axis=1) * np.log(squares) + logs
