"""Straight lines between the samples of a series, which suit steps and coarse readings."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import TensorModel
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.statistics import along, readings, with_gaps


@dataclass(frozen=True, eq=False)
class Line(TensorModel):
    """Beyond the last sample along `mode` it is level, and without any it is 0."""

    mode: int

    def _conditioned(self, data: Data, clock: Clock) -> "Line":
        (first, last), (before, after) = readings(with_gaps(data.samples), self.mode)
        steps = along(np.arange(data.shape[self.mode]), self.mode, len(data.shape))
        line = before + (after - before) * (steps - first) / (last - first).clip(1)
        return Line(
            self.mode, tensor=np.nan_to_num(np.where(line == line, line, np.fmax(before, after)))
        )


class LineLearner(Learner):
    """Has nothing to tune."""

    name = "line"

    def declines(self, task: Task) -> str | None:
        data = task.train
        is_series = sum(size > 1 for size in data.shape) == 1
        is_table = (is_series or data.variable_mode is not None) and len(data.ordered) == 1
        return task.no_field or (None if is_table else "it needs variables along one ordered mode")

    def learn(self, task: Task) -> Iterator[Line]:
        yield Line(task.train.ordered[0]).condition(task.train, task.clock)
