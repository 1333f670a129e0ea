"""How predictions of some samples are scored, under each loss."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.request import AnyLoss
from trmanifold._complete.statistics import robust_spread
from trmanifold._data.samples import LocalSamples
from trmanifold._problem.losses import HuberLoss, Loss

OUTLYING = 3.0  # standard deviations; under Huber's loss a larger miss counts as this much


def is_foreign_loss(loss: AnyLoss) -> bool:
    """Tell whether a loss may be more than a function of prediction minus value."""
    return isinstance(loss, Loss) and not isinstance(loss, HuberLoss)


@dataclass(frozen=True, eq=False)
class Judge:
    """Scores host predictions of `samples`, which are on the host too, relative to predicting 0."""

    samples: LocalSamples
    loss: AnyLoss
    like: Array  # in whose library a loss computes

    @property
    def positions(self) -> HostArray:
        return self.samples.positions

    @functools.cached_property
    def weights(self) -> HostArray:
        """Each sample's share of the total weight."""
        count, weights = len(self.samples), self.samples.weights
        return np.full(count, 1 / count) if weights is None else np.asarray(weights / count)

    @property
    def margin(self) -> float:
        """The relative gain that counts: few samples show small gains by chance."""
        return max(1e-3, 0.2 * math.sqrt(np.square(self.weights).sum()))

    @property
    def is_blind(self) -> bool:
        """Whether there are too few samples to tell a good model from a bad one."""
        return len(self.samples) < 5

    def minus(self, predictions: HostArray) -> "Judge":
        """Return the judge of what `predictions` leave unexplained."""
        return replace(self, samples=self.samples.with_values(self.samples.values - predictions))

    def misses(self, predictions: HostArray) -> HostArray:
        """Return signed errors, whose squares are the measure of a fit."""
        misses: HostArray = predictions - self.samples.values
        if self.loss == "squared":
            return misses
        if is_foreign_loss(self.loss):  # deviance residuals
            return np.asarray(np.sqrt(2 * (self._losses(predictions) - self._least_losses).clip(0)))
        limit = OUTLYING * robust_spread(misses)
        return misses.clip(-limit, limit)

    def rms(self, misses: HostArray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            size = math.sqrt(self.weights @ np.square(misses))
        return math.inf if math.isnan(size) else size

    @functools.cached_property
    def unit(self) -> float:
        """The RMS error of predicting 0; 1 if that is 0 or infinite."""
        size = self.rms(self.misses(np.zeros(len(self.samples))))
        return size if 0 < size < math.inf else 1.0

    def error(self, predictions: HostArray) -> float:
        """Return the relative error."""
        return self.rms(self.misses(predictions)) / self.unit

    def _losses(self, predictions: HostArray) -> HostArray:
        assert isinstance(self.loss, Loss)
        pair = (arrays.floats_like(a, self.like) for a in (predictions, self.samples.values))
        with np.errstate(all="ignore"):
            return arrays.to_host(self.loss.value(*pair)).astype(np.float64)

    @functools.cached_property
    def _least_losses(self) -> HostArray:
        """Each sample's loss at the best of its own value, its logarithm, and a grid."""
        values, grid = self.samples.values, np.geomspace(0.05, 30, 20)
        with np.errstate(all="ignore"):
            tried = values, np.log(values), *(np.full_like(values, x) for x in (*grid, *-grid))
        return functools.reduce(np.fmin, map(self._losses, tried))
