"""Models of reshaped data, which compete with the others in the data's own shape."""

from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import Model, RingModel, TensorModel
from trmanifold._complete.models.blend import Blend
from trmanifold._complete.models.contest import contest
from trmanifold._complete.models.mean import Mean
from trmanifold._complete.models.new_slices import moved
from trmanifold._complete.models.ring import Ring
from trmanifold._complete.models.task import Task
from trmanifold._complete.prepare.base import Reshaping, compressed
from trmanifold._complete.prepare.periods import Fold
from trmanifold._complete.prepare.recoding import Recoding
from trmanifold._complete.statistics import at_home, with_gaps
from trmanifold._complete.streams import Streams
from trmanifold._complete.tuning.prepare import FOLD_SHARE, REFOLDED
from trmanifold._data.samples import LocalSamples
from trmanifold._ring.ring import TensorRing


@dataclass(frozen=True, eq=False)
class Reshaped(TensorModel):
    """The fill that a model of the reshaped data stands for."""

    reshaping: Reshaping
    model: Model

    @classmethod
    def of(cls, reshaping: Reshaping, model: Model, data: Data) -> "Reshaped":
        return cls(reshaping, model, tensor=reshaping.inverse(model.mean(None), data))

    def _conditioned(self, data: Data, clock: Clock) -> "Reshaped":
        model = self.model.condition(_forward(self.reshaping, data), clock)
        return self.of(self.reshaping, model, data)


@dataclass(frozen=True, eq=False)
class ReshapedRing(RingModel):
    """A folded ring, unfolded exactly; or else a plain ring of what a model fills."""

    reshaping: Reshaping
    model: Model
    rank: tuple[int, ...] | None  # which it must not exceed

    @classmethod
    def of(
        cls, reshaping: Reshaping, model: Model, rank: tuple[int, ...] | None, data: Data
    ) -> "ReshapedRing":
        if isinstance(reshaping, Fold) and isinstance(model, RingModel):
            ring = reshaping.inverse_ring([*map(arrays.to_host, model.ring.cores)], data)
            if not rank and len(ring.rank) == 2 and np.prod(ring.rank) > data.shape[1]:
                ring = TensorRing([ring.full()[None], np.eye(data.shape[1])[..., None]])  # smaller
        else:
            assert rank
            ring = compressed(reshaping.inverse(model.mean(None), data), rank, data.variable_mode)
        return cls(moved(ring, data.samples), reshaping, model, rank)

    def _conditioned(self, data: Data, clock: Clock) -> "ReshapedRing":
        model = self.model.condition(_forward(self.reshaping, data), clock)
        return self.of(self.reshaping, model, self.rank, data)


def blended(task: Task, streams: Streams, share: float) -> tuple[Task, Blend]:
    """Hold the contest in a share of the time, on any recoded variables, and blend its models."""
    recoding, data = Recoding.of(task.train), task.train
    inner = (recoding and _task(recoding, task)) or task
    blend = Blend.of(inner := _contest(inner, streams, share))
    if not recoding or inner.train is data:
        return inner, blend
    rank = task.request.rank or tuple(max(r, 2) for r in blend.compact.ring.rank[: len(data.shape)])
    ring, model = ReshapedRing.of(recoding, blend, rank, data), Reshaped.of(recoding, blend, data)
    found = {"mean": task.entry(Mean.of(data.samples, task.judge.likelihood))}
    task = replace(task, found=found, absent={"field": "it did not help", **inner.absent})
    shares = ", ".join(f"{share:.0%} {name}" for name, (share, _) in blend.parts.items())
    return task, Blend("ring", ring, {f"recoded ({shares})": (1.0, model)})


def _contest(task: Task, streams: Streams, share: float) -> Task:
    """Where there is a period, the folded models run first, and their ring is the only one."""
    data, found = (
        task.train,
        {"mean": task.entry(Mean.of(task.train.samples, task.judge.likelihood))},
    )
    with task.clock.stage("Searching", share):
        if (fold := Fold.of(data, task.request)) and (inner := _task(fold, task)):
            inner = _contest(inner, streams, FOLD_SHARE)
            ring = ReshapedRing.of(fold, inner.compact, task.request.rank, data)
            found[inner.compact_name] = task.entry(ring)
            for name, (model, *_) in inner.found.items():
                if not isinstance(model, RingModel):
                    name = ("folded " + name).replace("folded folded", "refolded")
                    found[name] = task.entry(Reshaped.of(fold, model, data))
        return contest(replace(task, found=found), streams)
    return replace(task, found=found)


def _forward(reshaping: Reshaping, data: Data) -> Data:
    if (key := (reshaping, "forward")) not in data.memo:
        data.memo[key] = reshaping.forward(data)
    found: Data = data.memo[key]
    return found


def _task(reshaping: Reshaping, task: Task) -> Task | None:
    """Return the task in the new shape, unless no held-out sample gets there."""
    data, judge, request = task.train, task.judge, task.request
    train, held = at_home(data.samples, len(data.samples)), judge.samples
    positions, values = (
        np.vstack([train.positions, held.positions]),
        np.r_[train.values, held.values],
    )
    whole = replace(data, samples=LocalSamples(positions, values, data.shape))
    tensor = with_gaps(reshaping.forward(whole).samples)  # an increment needs two readings
    groups = reshaping.taken(with_gaps(held, judge.groups), data)
    tensor[np.isnan(groups)] = np.nan
    samples = reshaping.sampled(tensor, replace(data, samples=held))
    if not (len(samples) and len(_forward(reshaping, data).samples)):
        return None
    judge = replace(judge, samples=samples, groups=groups[~np.isnan(tensor)].astype(int))
    if (added := reshaping.added(data)) is not None:
        rank, smooth, periods = request.rank, request.smooth, request.periods
        rank = rank and (*rank[:added], max(rank), *rank[added:])
        smooth = smooth and tuple(k + 1 if k >= added else k for k in smooth)
        if isinstance(reshaping, Fold):
            smooth = smooth and tuple(sorted({*smooth, *[added] * (added - 1 in smooth)}))
            periods = periods and {
                k + (k >= added): p[k == added - 1 :] for k, p in periods.items()
            }
        if periods is None and isinstance(reshaping, Fold) and len(data.samples) > REFOLDED:
            periods = {}
        request = replace(request, rank=rank, smooth=smooth, periods=periods)
    return replace(
        task, train=_forward(reshaping, data), judge=judge, request=request, initial=None
    )


def searched(model: Model) -> Ring | None:
    """Return the searched ring behind a model, with its settings in the data's modes."""
    if not isinstance(model, ReshapedRing):
        return model if isinstance(model, Ring) else None
    if not (isinstance(model.reshaping, Fold) and (ring := searched(model.model))):
        return None
    at = model.reshaping.mode + 1
    weights = ring.penalty.smoothness
    weights = (*weights[: at - 1], max(weights[at - 1 : at + 1]), *weights[at + 1 :])
    path = tuple(
        ((*rank[:at], *rank[at + 1 :]), weight, error) for rank, weight, error in ring.path
    )
    return replace(ring, penalty=replace(ring.penalty, smoothness=weights), path=path)


def periods(model: Model) -> str:
    """Name the periods through which a model fills."""
    if isinstance(model, Blend):
        return max(map(periods, model.models), key=len)
    if not isinstance(model, Reshaped | ReshapedRing):
        return ""
    own = str(model.reshaping) if isinstance(model.reshaping, Fold) else ""
    return ", and ".join(filter(None, [own, periods(model.model)]))
