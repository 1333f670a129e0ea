"""The plain smoother: means of the samples nearby, by normalised convolution."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import TensorModel, on_grid
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.tuning.field import THIN, WINDOWS


@dataclass(frozen=True, eq=False)
class Smoother(TensorModel):
    """Corrects `level` by means along `modes`, over the first `depth` of ever smaller windows."""

    level: HostArray
    modes: tuple[int, ...]
    depth: int

    def _conditioned(self, data: Data, clock: Clock) -> "Smoother":
        values, weights = on_grid(data.samples)
        level = self.level.mean(axis=data.new, keepdims=True)
        for fill in smoothings(values - level, weights, self.modes, WINDOWS[: self.depth]):  # noqa: B007
            clock.check()
        return replace(self, tensor=level + fill)


class SmootherLearner(Learner):
    """Tries each depth, on all ordered modes and, of three or more, on all but one."""

    name = "smoother"

    def declines(self, task: Task) -> str | None:
        if task.no_field or not task.train.ordered:
            return task.no_field or "no mode has an order"
        return "the grid is large" if task.is_costly and "field" not in task.found else None

    def learn(self, task: Task) -> Iterator[Smoother]:
        (values, weights), ordered, least = on_grid(task.train.samples), task.train.ordered, np.inf
        sums, counts = (x.sum(ordered, keepdims=True) for x in (values * weights, weights))
        level = np.where(counts > 0, sums / counts.clip(1e-30), sums.sum() / counts.sum())
        fewer = [tuple(k for k in ordered if k != mode) for mode in ordered if len(ordered) > 2]
        for modes in ordered, *fewer:
            for depth, fill in enumerate(smoothings(values - level, weights, modes, WINDOWS), 1):
                model = Smoother(level, modes, depth, tensor=level + fill)
                if (error := task.error(model)) < least:
                    least = error
                    yield model
                task.clock.check()


def smoothings(
    values: HostArray, weights: HostArray, modes: tuple[int, ...], windows: tuple[int, ...]
) -> Iterator[HostArray]:
    """Yield a fill for each window: the last, plus the local mean of what that left unexplained."""
    unit = float(np.abs(values).max()) or 1.0  # so that float32 holds them
    values, thin = (values / unit).astype(np.float32), THIN * float(weights.mean() or 1)
    fill = np.zeros_like(values)
    for width in windows:
        sums, counts = (_blurred(x, width, modes) for x in ((values - fill) * weights, weights))
        fill += sums / (counts + thin)
        yield np.float64(unit) * fill


def _blurred(tensor: HostArray, width: int, modes: tuple[int, ...]) -> HostArray:
    for _ in range(2):  # one pass would leave steps
        tensor = scipy.ndimage.uniform_filter(tensor, width, axes=modes)
    return tensor
