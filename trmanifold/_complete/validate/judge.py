"""How predictions of some samples are scored."""

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._complete.likelihood import Likelihood, Scorer
from trmanifold._data.samples import LocalSamples


@dataclass(frozen=True, eq=False)
class Judge:
    """Scores host predictions of `samples`, which are on the host too, relative to predicting 0."""

    samples: LocalSamples
    likelihood: Likelihood
    groups: HostArray  # of the samples; errors within one are not independent
    is_random: bool  # or else the samples are held out in blocks

    @property
    def positions(self) -> HostArray:
        return self.samples.positions

    @functools.cached_property
    def weights(self) -> HostArray:
        """Each sample's share of the total weight."""
        count, weights = len(self.samples), self.samples.weights
        return np.full(count, 1 / count) if weights is None else np.asarray(weights / count)

    @property
    def blocks(self) -> float:
        """How many independent samples, or blocks of them, the weighted ones are worth."""
        return effective(self.weights, self.groups)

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
        """Return signed or complex errors, whose squared sizes are the measure of a fit."""
        return self._scorer(predictions)

    @functools.cached_property
    def _scorer(self) -> Scorer:
        return self.likelihood.scorer(self.samples.values)

    def rms(self, misses: HostArray) -> float:
        with np.errstate(over="ignore", invalid="ignore"):
            size = math.sqrt(self.weights @ np.square(np.abs(misses)))
        return math.inf if math.isnan(size) else size

    @functools.cached_property
    def unit(self) -> float:
        """The RMS error of predicting 0; 1 if that is 0 or infinite."""
        size = self.rms(self.misses(np.zeros(len(self.samples))))
        return size if 0 < size < math.inf else 1.0

    def error(self, predictions: HostArray) -> float:
        """Return the relative error."""
        return self.rms(self.misses(predictions)) / self.unit


def effective(weights: HostArray, groups: HostArray) -> float:
    """Return Kish's effective number of the groups."""
    return float(weights.sum() ** 2 / np.square(np.bincount(groups, weights)).sum())
