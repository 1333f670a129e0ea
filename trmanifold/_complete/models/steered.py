"""A field that follows edges: at each place, the direction along which the data is smoothest."""

import math

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._complete.budget import Budget
from trmanifold._complete.judge import Judge
from trmanifold._complete.models.base import TensorModel
from trmanifold._complete.models.field import Field
from trmanifold._complete.statistics import along
from trmanifold._data.samples import Samples

_DIRECTIONS, _STRETCH, _STEPS = 4, 2.5, 20
_RADIUS, _SHARPNESS = 2.5, 5  # over which a direction is judged, and how far the best one prevails
_FIELD_SHARE = 0.4  # of the time for a refit
_MOST_CHANNELS = 4  # a mode this short holds colours, which share their edges


class Steered(TensorModel):
    """Fills `field` again with its covariance stretched in several directions, and mixes these.

    A direction's weight is a negative power of the energy that its fill needs nearby. `plane` is
    a pair of ordered modes with waves.
    """

    name = "steered field"

    def __init__(self, field: Field, plane: list[int], budget: Budget) -> None:
        self._field, self._plane, self._budget = field, plane, budget
        self._offsets: dict[int, HostArray] = {}  # of each direction's fill, where a refit starts

    def fit(self, train: Samples, judge: Judge) -> None:
        self._steer()

    def refit(self, samples: Samples) -> None:
        with self._budget.stage("Refitting", _FIELD_SHARE):
            self._field.refit(samples)
        self._steer()

    def _steer(self) -> None:
        kriging, shape = self._field.kriging, self._field.full().shape
        basis = kriging.state.basis
        down, across = (
            along(basis.frequencies(k) / basis.shape[k], k, len(shape)) for k in self._plane
        )
        angles = np.arctan2(down, across)
        channels = tuple(k for k, size in enumerate(shape) if size <= _MOST_CHANNELS)
        total: HostArray = np.zeros(shape)
        weights = np.zeros(1)
        for number in range(_DIRECTIONS):
            self._budget.check()
            turned = angles - number * math.pi / _DIRECTIONS
            gains = (_STRETCH * np.cos(turned) ** 2 + np.sin(turned) ** 2 / _STRETCH) ** -1.5
            gains /= np.exp(np.log(gains).mean())
            variant = kriging.with_gains(gains, self._offsets.get(number))
            # Short of time, every direction gets fewer steps: without one, all would be lost.
            with self._budget.stage("Local field", 1 / (_DIRECTIONS - number + 0.5)):
                variant.solve(_STEPS, self._budget.step, twin=False)
            self._offsets[number] = variant.filled() - kriging.filled()
            energy = np.square(variant.whitened(), dtype=float).sum(channels, keepdims=True)
            energy = scipy.ndimage.gaussian_filter(energy, _RADIUS, axes=self._plane)
            weight = (energy + 1e-12) ** -_SHARPNESS
            total, weights = total + weight * self._field.tensor_of(variant), weights + weight
        self.tensor = total / weights
