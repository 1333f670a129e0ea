"""A ring whose rank and penalties are searched for, alone or on top of the additive model."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.likelihood import Likelihood
from trmanifold._complete.models.base import RingModel, minus
from trmanifold._complete.models.new_slices import solved
from trmanifold._complete.models.search.fitter import Fitter, refitted
from trmanifold._complete.models.search.search import Rival, Search
from trmanifold._complete.models.search.slices import bridged
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.tuning.search import CLEAR_WIN, HOPELESS, OFFSET, TIME_SHARE
from trmanifold._data.samples import Samples
from trmanifold._problem.penalty import Penalty
from trmanifold._ring.ring import TensorRing, as_ring


@dataclass(frozen=True, eq=False)
class Ring(RingModel):
    """`ring` is `base` plus `own`, with its empty slices filled."""

    base: RingModel | None
    own: TensorRing
    penalty: Penalty
    likelihood: Likelihood
    noise: float  # the RMS error to expect
    smooth: tuple[int, ...] | None  # as the caller named them
    path: tuple[tuple[tuple[int, ...], float, float], ...]  # each trial's rank, λ and error
    rate: float = 1.0  # p, which turns the penalty into one on the plain sum over the samples

    def _conditioned(self, data: Data, clock: Clock) -> "Ring":
        clock.check()
        base = self.base and self.base.condition(data, clock)
        loss, rest = self.likelihood.loss(self.noise), _rest(data.samples, base)
        if data.new:
            own = solved(self.own, rest, data.new, self.penalty.scaled(self.rate), loss)
            modes, counts = set(data.new) & set(data.ordered), data.samples.summary.slice_counts
            counts = tuple(n if k in modes else n + 1 for k, n in enumerate(counts))
            ring = self._bridged(base.ring + own if base else own, counts)
            return replace(self, ring=ring, base=base, own=own)
        own = refitted(self.own, self.penalty, loss, rest, self.noise, clock)
        # New slices start from the mean slice, which the empty ones would draw towards 0.
        own = self._bridged(own, data.samples.summary.slice_counts)
        return replace(self, base=base, own=own).summed(data.samples)

    def summed(self, samples: Samples) -> "Ring":
        """Return this model with `ring` put together from its parts."""
        ring = self.base.ring + self.own if self.base else self.own
        ring = self._bridged(ring, samples.summary.slice_counts)
        return replace(self, ring=ring, rate=1 / samples.summary.inverse_rate)

    def _bridged(self, ring: TensorRing, counts: Sequence[HostArray]) -> TensorRing:
        return bridged(ring, counts, np.flatnonzero(self.penalty.smoothness).tolist(), self.smooth)


class RingLearner(Learner):
    """Searches for a ring of the samples themselves."""

    name = "ring"

    def share(self, task: Task) -> float:
        return 1.0 if task.no_field or task.rival or "field" in task.found else TIME_SHARE

    def learn(self, task: Task) -> Iterator[Ring]:
        # Beside a far larger offset, smoothness would take a hundred steps for each weight.
        mean, request = task.found["mean"], task.request
        is_free = not (request.is_named or task.initial or task.no_field)
        is_centred = is_free and task.train.ordered and mean.error < OFFSET
        return _searched(task, _base(task, "mean") if is_centred else None)


class RingOnEffectsLearner(RingLearner):
    """Searches for a ring of what the additive model leaves, as effects cost a ring rank too."""

    name = "additive + ring"

    def declines(self, task: Task) -> str | None:
        if "additive" not in task.found:
            return task.absent["additive"]
        if task.error(task.compact) <= CLEAR_WIN * task.found["additive"].error:
            return "the ring alone is clearly better"
        if task.error(task.compact) > HOPELESS * task.field_error:
            return "the field is clearly better"
        return None if min(_rank_left(task) or [1]) > 0 else "the rank is too low"

    def learn(self, task: Task) -> Iterator[Ring]:
        request = replace(task.request, rank=_rank_left(task))
        return _searched(replace(task, request=request, initial=None), _base(task, "additive"))


def _base(task: Task, name: str) -> RingModel:
    model = task.found[name].model
    assert isinstance(model, RingModel)
    return model


def _rank_left(task: Task) -> tuple[int, ...] | None:
    rank = task.request.rank
    return rank and tuple(np.subtract(rank, _base(task, "additive").ring.rank).tolist())


def _rest(samples: Samples, base: RingModel | None) -> Samples:
    return minus(samples, base.ring) if base else samples


def _searched(task: Task, base: RingModel | None) -> Iterator[Ring]:
    rest, request = _rest(task.train.samples, base), task.request
    if not rest.summary.norm:
        return
    judge = task.judge.minus(base.mean(task.judge.positions)) if base else task.judge
    fitter, unit = Fitter(rest, judge, request.smooth, task.clock), judge.unit / task.judge.unit
    rival = Rival(lambda: task.field_error / unit, not judge.is_random)
    with task.clock.stage("Searching"):
        Search(fitter, request, task.generator, rival).run(task.initial)
    if best := fitter.best:
        own, noise = as_ring(best.point, best.rank), (best.error + best.exact) * judge.unit
        path = tuple((rank, weight, error * unit) for rank, weight, error in fitter.log)
        found = Ring(own, base, own, best.penalty, judge.likelihood, noise, request.smooth, path)
        yield found.summed(task.train.samples)
