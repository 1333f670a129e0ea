"""The model that there is always time for."""

from dataclasses import dataclass

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.likelihood import Likelihood
from trmanifold._complete.models.base import RingModel
from trmanifold._complete.models.new_slices import moved
from trmanifold._data.samples import Samples
from trmanifold._ring.ring import TensorRing


@dataclass(frozen=True, eq=False)
class Mean(RingModel):
    """The best constant."""

    likelihood: Likelihood

    @classmethod
    def of(cls, samples: Samples, likelihood: Likelihood) -> "Mean":
        cores: list[HostArray] = [np.ones((1, size, 1)) for size in samples.shape]
        cores[0] = cores[0] * likelihood.centre(samples)
        like = samples.summary.like
        return cls(TensorRing([arrays.floats_like(core, like) for core in cores]), likelihood)

    def _conditioned(self, data: Data, clock: Clock) -> "Mean":
        if data.new:
            return Mean(moved(self.ring, data.samples, data.new), self.likelihood)
        return Mean.of(data.samples, self.likelihood)
