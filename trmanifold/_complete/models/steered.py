"""A field that follows edges: at each place, the direction along which the data is smoothest."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import TensorModel
from trmanifold._complete.models.field import Field, Fill
from trmanifold._complete.models.lanes import side_by_side
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.statistics import along
from trmanifold._complete.stored import transient
from trmanifold._complete.tuning import field as tuning
from trmanifold._complete.tuning.field import DIRECTIONS, STRETCH


@dataclass(frozen=True, eq=False)
class Steered(TensorModel):
    """Fills `field` again with its covariance stretched in several directions, and mixes these.

    A direction's weight is a negative power of the energy that its fill needs nearby. `plane` is
    a pair of ordered modes with waves.
    """

    field: Field
    plane: tuple[int, ...]
    offsets: list[Array] = transient()  # of each direction's fill, where a refit starts

    def _conditioned(self, data: Data, clock: Clock) -> "Steered":
        with clock.stage("Refitting", 1 - tuning.TIME_SHARE):
            self.field.condition(data, clock)
        field, offsets = self.field.condition(data, clock), [] if data.new else self.offsets
        return replace(self, field=field, offsets=offsets).steered(clock)

    def steered(self, clock: Clock) -> "Steered":
        """Return this model with its fill."""
        plain = self.field.fill
        starts = (plain.solution + offset for offset in self.offsets or [0] * DIRECTIONS)
        jobs = [functools.partial(self._along, *pair) for pair in enumerate(starts)]
        found = side_by_side(jobs, clock, plain.kriging.seen.size, plain.solution)
        total, weights = sum(w * fill.tensor for fill, w in found), sum(w for _, w in found)
        offsets = [fill.solution - plain.solution for fill, _ in found]
        return replace(self, tensor=np.asarray(total / weights), offsets=offsets)

    def _along(self, number: int, start: Array, clock: Clock) -> tuple[Fill, HostArray]:
        """Return one direction's fill and weight."""
        fill = self._stretched(number * math.pi / DIRECTIONS, start)
        # Short of time, every direction gets fewer steps: without one, all would be lost.
        with clock.stage("Local field", 1 / (DIRECTIONS - number + 0.5)):
            fill = fill.solved(tuning.DIRECTION_STEPS, clock)
        covariance = fill.kriging.covariance
        white = fill.kriging.cropped(covariance.filter(fill.solution, covariance.spectrum**-0.5))
        channels = tuple(k for k, size in enumerate(white.shape) if size <= tuning.MOST_CHANNELS)
        energy = np.square(white, dtype=float).sum(channels, keepdims=True)
        energy = scipy.ndimage.gaussian_filter(energy, tuning.RADIUS, axes=self.plane)
        return fill, (energy + 1e-12) ** -tuning.SHARPNESS

    def _stretched(self, angle: float, start: Array) -> Fill:
        kriging = self.field.fill.kriging
        old, shape = kriging.covariance, kriging.covariance.shape
        down, across = (along(old.frequencies(k) / shape[k], k, len(shape)) for k in self.plane)
        turned = np.arctan2(down, across) - angle
        gains = (STRETCH * np.cos(turned) ** 2 + np.sin(turned) ** 2 / STRETCH) ** -1.5
        new = replace(
            old, spectrum=old.spectrum * kriging.moved(gains / np.exp(np.log(gains).mean()))
        )
        return replace(self.field.fill, kriging=replace(kriging, covariance=new), solution=start)


class SteeredLearner(Learner):
    """Has nothing to tune."""

    name = "steered field"

    def declines(self, task: Task) -> str | None:
        return None if len(_plane(task)) == 2 else "it needs a field on two long, ordered modes"

    def share(self, task: Task) -> float:
        return tuning.TIME_SHARE

    def learn(self, task: Task) -> Iterator[Steered]:
        field = task.found["field"].model
        assert isinstance(field, Field)
        yield Steered(field, _plane(task)).steered(task.clock)


def _plane(task: Task) -> tuple[int, ...]:
    field = task.found["field"].model if "field" in task.found else None
    waves = field.covariance.waves if isinstance(field, Field) else ()
    return tuple(mode for mode in waves if mode in task.train.ordered)[:2]
