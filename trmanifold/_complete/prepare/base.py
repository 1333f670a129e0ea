"""What every transform offers."""

import abc
import functools
from dataclasses import replace

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.stored import Stored
from trmanifold._data.samples import LocalSamples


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
        return replace(data, samples=data.samples.map(functools.partial(_mapped, self)))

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


def _mapped(transform: Pointwise, part: LocalSamples) -> LocalSamples:
    values = transform.forward_values(arrays.to_host(part.values), part.positions)
    return part.with_values(arrays.floats_like(values, part.values))
