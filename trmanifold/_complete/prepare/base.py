"""What every transform offers."""

import abc
from dataclasses import replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.statistics import with_gaps
from trmanifold._complete.stored import Stored
from trmanifold._data.samples import LocalSamples
from trmanifold._ring.ring import TensorRing


class Transform(Stored, abc.ABC):
    """A frozen map to data that is easier to model, and back."""

    @abc.abstractmethod
    def forward(self, data: Data) -> Data:
        """Return the data that a model is given."""

    @abc.abstractmethod
    def inverse(self, tensor: HostArray) -> HostArray:
        """Return the whole tensor that a model's stands for."""


class Pointwise(Transform):
    """An increasing map of each value. Its methods take values at positions, or whole tensors."""

    def forward(self, data: Data) -> Data:
        return replace(data, samples=data.samples.map(self.scaled))

    def scaled(self, part: LocalSamples) -> LocalSamples:
        values = self.forward_values(arrays.to_host(part.values), part.positions)
        return part.with_values(arrays.floats_like(values, part.values))

    def inverse(self, tensor: HostArray) -> HostArray:
        return self.inverse_values(tensor, None)

    @abc.abstractmethod
    def forward_values(self, values: HostArray, positions: HostArray | None) -> HostArray:
        """Return the values that a model is given."""

    @abc.abstractmethod
    def inverse_values(self, values: HostArray, positions: HostArray | None) -> HostArray:
        """Undo `forward_values`."""

    @abc.abstractmethod
    def slopes(self, values: HostArray, positions: HostArray | None) -> HostArray:
        """Return the derivative of `inverse_values`, which turns errors into the data's units."""


class Reshaping(Stored, abc.ABC):
    """A map to a tensor of another shape, which a model of that shape fills in the data's place."""

    @abc.abstractmethod
    def added(self, data: Data) -> int | None:
        """Return the number of the mode that it adds, if it does."""

    @abc.abstractmethod
    def taken(self, tensor: HostArray, data: Data) -> HostArray:
        """Return at each new entry the old one that it comes from, or NaN."""

    @abc.abstractmethod
    def forward(self, data: Data) -> Data:
        """Return the data that the model is given."""

    @abc.abstractmethod
    def inverse(self, tensor: HostArray, data: Data) -> HostArray:
        """Return the fill of `data` that the model's stands for."""

    def sampled(self, tensor: HostArray, data: Data) -> LocalSamples:
        """Return a new tensor's entries that are not NaN, with the weights of their samples."""
        old, seen = data.samples, ~np.isnan(tensor)
        assert isinstance(old, LocalSamples)
        values = arrays.floats_like(tensor[seen], old.values)
        found = LocalSamples(np.argwhere(seen).astype(np.int32), values, tensor.shape)
        if old.weights is None:
            return found
        return found.with_weights(
            self.taken(with_gaps(old, old.weights), data)[seen], old.weight_unit
        )


def compressed(tensor: HostArray, rank: tuple[int, ...], mode: int | None) -> TensorRing:
    """Return a plain ring of a filled tensor, in which each variable of `mode` counts alike."""
    others = tuple(k for k in range(tensor.ndim) if k != mode)
    sizes = tensor.std(others, keepdims=True) + 1e-3 * np.abs(tensor).max(others, keepdims=True)
    cores = TensorRing.from_dense(tensor / (sizes + (sizes == 0)), rank).cores
    cores[mode or 0] = cores[mode or 0] * sizes.reshape(-1, 1)
    return TensorRing(cores)
