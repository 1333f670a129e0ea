"""What every model offers, and the arithmetic on samples that they share."""

import abc
import functools
import math

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.judge import OUTLYING, Judge
from trmanifold._complete.statistics import robust_spread
from trmanifold._data.samples import LocalSamples, Samples
from trmanifold._ring.ring import TensorRing


class Model(abc.ABC):
    """A way to fill a tensor. If time runs out in `fit` or `refit`, it keeps its best so far."""

    name: str

    @abc.abstractmethod
    def fit(self, train: Samples, judge: Judge) -> None:
        """Fit some samples, with the settings that `judge` likes best."""

    @abc.abstractmethod
    def refit(self, samples: Samples) -> None:
        """Fit more samples with the same settings."""

    @abc.abstractmethod
    def predict(self, positions: HostArray) -> HostArray:
        """Return its values at some positions, on the host."""

    @abc.abstractmethod
    def full(self) -> HostArray:
        """Return all its values, on the host."""


class RingModel(Model):
    """A model that is a ring."""

    ring: TensorRing
    margin = 0.0  # the share of its validation error that it may owe to chance

    def predict(self, positions: HostArray) -> HostArray:
        return arrays.to_host(self.ring.at(positions)).astype(np.float64)

    def full(self) -> HostArray:
        return arrays.to_host(self.ring.full())


class TensorModel(Model):
    """A model that holds every entry. `tensor` is None until it is fitted."""

    tensor: HostArray | None = None

    def predict(self, positions: HostArray) -> HostArray:
        return np.asarray(self.full()[tuple(positions.T)])

    def full(self) -> HostArray:
        assert self.tensor is not None
        return self.tensor


def minus(samples: Samples, ring: TensorRing) -> Samples:
    """Return what `ring` leaves unexplained."""
    return samples.map(functools.partial(_residual, ring))


def _residual(ring: TensorRing, part: LocalSamples) -> LocalSamples:
    return part.with_values(part.values - ring.at(part.positions))


def outlying(model: Model, judge: Judge) -> float:
    """Return the miss beyond which a sample is an outlier."""
    if judge.loss == "squared":
        return math.inf
    return OUTLYING * robust_spread(model.predict(judge.positions) - judge.samples.values)


def tamed(samples: Samples, ring: TensorRing, limit: float) -> Samples:
    """Bring outliers within `limit` of `ring`, for a model that knows only least squares."""
    return samples if limit == math.inf else samples.map(functools.partial(_tamed, ring, limit))


def _tamed(ring: TensorRing, limit: float, part: LocalSamples) -> LocalSamples:
    fitted = ring.at(part.positions)
    xp = arrays.namespace(fitted)
    return part.with_values(fitted + xp.clip(part.values - fitted, -limit, limit))
