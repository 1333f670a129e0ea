"""A field that follows edges: at each place, the direction along which the data is smoothest."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import TensorModel
from trmanifold._complete.models.field import Field
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.statistics import along
from trmanifold._complete.stored import transient

_DIRECTIONS, _STRETCH, _STEPS = 4, 2.5, 20
_RADIUS, _SHARPNESS = 2.5, 5  # over which a direction is judged, and how far the best one prevails
_TIME_SHARE, _FIELD_SHARE = 0.6, 0.4  # of the time that is left, and of that for a refit
_MOST_CHANNELS = 4  # a mode this short holds colours, which share their edges


@dataclass(frozen=True, eq=False)
class Steered(TensorModel):
    """Fills `field` again with its covariance stretched in several directions, and mixes these.

    A direction's weight is a negative power of the energy that its fill needs nearby. `plane` is
    a pair of ordered modes with waves.
    """

    field: Field
    plane: tuple[int, ...]
    offsets: dict[int, HostArray] = transient()  # of each direction's fill, where a refit starts

    def _conditioned(self, data: Data, clock: Clock) -> "Steered":
        field = self.field
        with clock.stage("Refitting", _FIELD_SHARE):
            field = field.condition(data, clock)
        return replace(self, field=field).steered(clock)

    def steered(self, clock: Clock) -> "Steered":
        """Return this model with its fill."""
        kriging, shape = self.field.kriging, self.field.mean(None).shape
        offsets = dict(self.offsets or {})
        basis = kriging.state.basis
        down, across = (
            along(basis.frequencies(k) / basis.shape[k], k, len(shape)) for k in self.plane
        )
        angles = np.arctan2(down, across)
        channels = tuple(k for k, size in enumerate(shape) if size <= _MOST_CHANNELS)
        total: HostArray = np.zeros(shape)
        weights = np.zeros(1)
        for number in range(_DIRECTIONS):
            clock.check()
            turned = angles - number * math.pi / _DIRECTIONS
            gains = (_STRETCH * np.cos(turned) ** 2 + np.sin(turned) ** 2 / _STRETCH) ** -1.5
            gains /= np.exp(np.log(gains).mean())
            variant = kriging.with_gains(gains, offsets.get(number))
            # Short of time, every direction gets fewer steps: without one, all would be lost.
            with clock.stage("Local field", 1 / (_DIRECTIONS - number + 0.5)):
                variant.solve(_STEPS, clock.step, twin=False)
            offsets[number] = variant.filled() - kriging.filled()
            energy = np.square(variant.whitened(), dtype=float).sum(channels, keepdims=True)
            energy = scipy.ndimage.gaussian_filter(energy, _RADIUS, axes=self.plane)
            weight = (energy + 1e-12) ** -_SHARPNESS
            total, weights = (
                total + weight * self.field.solved(variant).mean(None),
                weights + weight,
            )
        return replace(self, tensor=total / weights, offsets=offsets)


class SteeredLearner(Learner):
    """Has nothing to tune."""

    name = "steered field"

    def declines(self, task: Task) -> str | None:
        return None if len(_plane(task)) == 2 else "it needs a field on two long, ordered modes"

    def share(self, task: Task) -> float:
        return _TIME_SHARE

    def learn(self, task: Task) -> Iterator[Steered]:
        field = task.found["field"].model
        assert isinstance(field, Field)
        yield Steered(field, _plane(task)).steered(task.clock)


def _plane(task: Task) -> tuple[int, ...]:
    field = task.found["field"].model if "field" in task.found else None
    waves = field.kriging.state.basis.waves if isinstance(field, Field) else []
    return tuple(mode for mode in waves if mode in task.train.ordered)[:2]
