"""What the transforms to a tensor of another shape offer."""

import abc

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.statistics import with_gaps
from trmanifold._complete.stored import Stored
from trmanifold._data.samples import LocalSamples
from trmanifold._ring.ring import TensorRing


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
