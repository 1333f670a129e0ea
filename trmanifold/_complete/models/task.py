"""What a learner is given, and what it must offer."""

import abc
import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import Model, RingModel
from trmanifold._complete.request import Request
from trmanifold._complete.tuning.field import FEW_BLOCKS, LARGE_GRID, VERY_DENSE
from trmanifold._complete.validate.judge import Judge
from trmanifold._ring.ring import TensorRing


class Entry(NamedTuple):
    """A learner's last model, with its predictions of the held-out samples and their error."""

    model: Model
    predictions: HostArray
    error: float


@dataclass(frozen=True, eq=False)
class Task:
    """Samples to learn from, a judge, and what the earlier learners have found."""

    train: Data
    judge: Judge
    request: Request
    clock: Clock
    generator: np.random.Generator
    initial: TensorRing | None
    no_field: str  # why no model may hold the whole tensor, if that is so
    found: Mapping[str, Entry] = field(default_factory=dict)
    absent: Mapping[str, str] = field(default_factory=dict)  # why a learner has no entry
    rival: Callable[[], float] | None = None  # waits for the error of a field that runs beside

    @property
    def tried(self) -> set[str]:
        """The learners that have had their turn."""
        return {*self.found, *self.absent}

    @property
    def field_error(self) -> float:
        """The least error of a field of any kind, which may take a wait; infinite without one."""
        if self.rival:
            return self.rival()
        return min((e.error for k, e in self.found.items() if "field" in k), default=math.inf)

    @property
    def is_costly(self) -> bool:
        """Whether a model that holds every entry takes far longer than a ring."""
        is_large = math.prod(self.train.shape) > LARGE_GRID and not self.request.local
        is_dense = self.train.ordered and self.train.samples.summary.inverse_rate < VERY_DENSE
        return is_large and self.judge.is_random and not is_dense

    @property
    def doubt(self) -> float:
        """How far the judge may be ruled by chance, from 0 to 1."""
        return math.exp(-self.judge.blocks / FEW_BLOCKS)

    def entry(self, model: Model) -> Entry:
        predictions = model.mean(self.judge.positions)
        return Entry(model, predictions, self.judge.error(predictions))

    def having(self, name: str, model: Model) -> "Task":
        """Return the task with one more model found."""
        return replace(self, found={**self.found, name: self.entry(model)})

    def error(self, model: Model) -> float:
        return self.entry(model).error

    def score(self, predictions: HostArray) -> float:
        """Return the geometric mean of the RMS and the mean absolute error, which is steadier."""
        sizes = np.abs(self.judge.misses(predictions))
        return math.sqrt(self.judge.rms(sizes)) * math.sqrt(self.judge.weights @ sizes)

    def outlying(self, model: Model) -> float:
        """Return the miss of a model beyond which a sample is an outlier."""
        misses = model.mean(self.judge.positions) - self.judge.samples.values
        return self.judge.likelihood.outlying(misses)

    @functools.cached_property
    def compact_name(self) -> str:
        """The name of the best ring. A searched one must win by more than chance would."""
        best = "mean"
        for name, (model, _, error) in self.found.items():
            needed = (1 - self.judge.margin * ("ring" in name)) * self.found[best].error
            is_named = self.request.regularization is not None
            if isinstance(model, RingModel) and (error < needed or is_named):
                best = name
        return best

    @property
    def compact(self) -> RingModel:
        model = self.found[self.compact_name].model
        assert isinstance(model, RingModel)
        return model


class Learner(abc.ABC):
    """Finds the settings of one kind of model. List it in `contest`."""

    name: str

    def declines(self, task: Task) -> str | None:
        """Say why this model is not worth trying now, if that is so."""
        return None

    def share(self, task: Task) -> float:
        """Return the share of the time that is left which it may take."""
        return 1.0

    @abc.abstractmethod
    def learn(self, task: Task) -> Iterator[Model]:
        """Yield ever better models of the training samples. A time-out keeps the last."""
