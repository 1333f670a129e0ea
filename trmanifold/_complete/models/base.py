"""What every model offers, and the arithmetic on samples that they share."""

import abc
import functools
import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.likelihood import shortened
from trmanifold._complete.statistics import at, dense
from trmanifold._complete.stored import Stored, transient
from trmanifold._data.samples import LocalSamples, Samples
from trmanifold._ring.ring import TensorRing


class Model(Stored, abc.ABC):
    """A frozen way to fill a tensor, with its settings learned."""

    def condition(self, data: Data, clock: Clock) -> Self:
        """Return the model of other samples under the same settings.

        Models that share a part solve for it once. If time runs out, this returns what it has,
        or `OutOfTimeError` leaves the caller with this one.
        """
        if self not in data.memo:
            data.memo[self] = self._conditioned(data, clock)
        conditioned: Self = data.memo[self]
        return conditioned

    @abc.abstractmethod
    def _conditioned(self, data: Data, clock: Clock) -> "Model": ...

    @abc.abstractmethod
    def mean(self, positions: HostArray | None) -> HostArray:
        """Return its values on the host, at some positions or else everywhere."""


@dataclass(frozen=True, eq=False)
class RingModel(Model):
    """A model that is a ring."""

    ring: TensorRing

    def mean(self, positions: HostArray | None) -> HostArray:
        if positions is None:
            return self._tensor
        return arrays.to_host(self.ring.at(positions)) * np.float64(1)

    @functools.cached_property
    def _tensor(self) -> HostArray:
        return arrays.to_host(self.ring.full())


@dataclass(frozen=True, eq=False, kw_only=True)
class TensorModel(Model):
    """A model that holds every entry. After loading, it has to be conditioned again."""

    tensor: HostArray = transient()

    def mean(self, positions: HostArray | None) -> HostArray:
        return at(self.tensor, positions)


def on_grid(samples: Samples) -> tuple[HostArray, HostArray]:
    """Return the values and their weights as host tensors, which are 0 in the gaps."""
    assert isinstance(samples, LocalSamples)
    weights = np.ones(1) if samples.weights is None else arrays.to_host(samples.weights)
    values = arrays.to_host(samples.values).astype(np.float64)
    return dense(samples, values), dense(samples, weights.clip(1e-12).astype(np.float32))


def minus(samples: Samples, ring: TensorRing) -> Samples:
    """Return what `ring` leaves unexplained."""
    return samples.map(functools.partial(_residual, ring))


def _residual(ring: TensorRing, part: LocalSamples) -> LocalSamples:
    return part.with_values(part.values - ring.at(part.positions))


def tamed(samples: Samples, ring: TensorRing, limit: float) -> Samples:
    """Bring outliers within `limit` of `ring`, for a model that knows only least squares."""
    return samples if limit == math.inf else samples.map(functools.partial(_tamed, ring, limit))


def _tamed(ring: TensorRing, limit: float, part: LocalSamples) -> LocalSamples:
    fitted = ring.at(part.positions)
    return part.with_values(fitted + shortened(part.values - fitted, limit))
