"""Holding the contest on recoded variables, and on time that is folded by its periods."""

from dataclasses import replace

import numpy as np

from trmanifold._complete.data import Data
from trmanifold._complete.models.base import RingModel
from trmanifold._complete.models.blend import Blend
from trmanifold._complete.models.contest import contest
from trmanifold._complete.models.mean import Mean
from trmanifold._complete.models.task import Task
from trmanifold._complete.models.transformed import Reshaped, ReshapedRing, reshaped
from trmanifold._complete.prepare.base import Reshaping
from trmanifold._complete.prepare.periods import Fold
from trmanifold._complete.prepare.recoding import Recoding
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import at_home, with_gaps
from trmanifold._complete.streams import Streams
from trmanifold._complete.tuning.prepare import FOLD_SHARE, REFOLDED
from trmanifold._complete.validate.judge import Judge
from trmanifold._data.samples import LocalSamples


def blended(task: Task, streams: Streams, share: float) -> tuple[Task, Blend]:
    """Hold the contest in a share of the time, on any recoded variables, and blend its models."""
    recoding, data = Recoding.of(task.train), task.train
    recoded = recoding and _task(recoding, task)
    finished = _contest(recoded or task, streams, share)
    blend = Blend.of(finished)
    if not (recoding and recoded):
        return finished, blend
    rank = task.request.rank or tuple(max(r, 2) for r in blend.compact.ring.rank[: len(data.shape)])
    ring, model = ReshapedRing.of(recoding, blend, rank, data), Reshaped.of(recoding, blend, data)
    task = replace(_opened(task), absent={"field": "it did not help", **finished.absent})
    shares = ", ".join(f"{share:.0%} {name}" for name, (share, _) in blend.parts.items())
    return task, Blend("ring", ring, {f"recoded ({shares})": (1.0, model)})


def _opened(task: Task) -> Task:
    """Return the task with only the mean found, for which there is always time."""
    mean = Mean.of(task.train.samples, task.judge.likelihood)
    return replace(task, found={"mean": task.entry(mean)})


def _contest(task: Task, streams: Streams, share: float) -> Task:
    """Where there is a period, the folded models run first, and their ring is the only one."""
    task, data = _opened(task), task.train
    with task.clock.stage("Searching", share):
        if (fold := Fold.of(data, task.request)) and (folded := _task(fold, task)):
            folded = _contest(folded, streams, FOLD_SHARE)
            ring = ReshapedRing.of(fold, folded.compact, task.request.rank, data)
            task = task.having(folded.compact_name, ring)
            for name, (model, *_) in folded.found.items():
                if not isinstance(model, RingModel):
                    name = ("folded " + name).replace("folded folded", "refolded")
                    task = task.having(name, Reshaped.of(fold, model, data))
        return contest(task, streams)
    return task  # time ran out


def _task(reshaping: Reshaping, task: Task) -> Task | None:
    """Return the task in the new shape, unless no sample gets there to learn or to judge by."""
    judge, train = _judge(reshaping, task.train, task.judge), reshaped(reshaping, task.train)
    if not (len(judge.samples) and len(train.samples)):
        return None
    request = _request(reshaping, task.train, task.request)
    return replace(task, train=train, judge=judge, request=request, initial=None)


def _judge(reshaping: Reshaping, data: Data, judge: Judge) -> Judge:
    """Reshape the held-out samples among the others, as an increment needs two readings."""
    train, held = at_home(data.samples, len(data.samples)), judge.samples
    positions = np.vstack([train.positions, held.positions])
    both = LocalSamples(positions, np.r_[train.values, held.values], data.shape)
    tensor = with_gaps(reshaping.forward(replace(data, samples=both)).samples)
    groups = reshaping.taken(with_gaps(held, judge.groups), data)
    tensor[np.isnan(groups)] = np.nan
    samples = reshaping.sampled(tensor, replace(data, samples=held))
    return replace(judge, samples=samples, groups=groups[~np.isnan(tensor)].astype(int))


def _request(reshaping: Reshaping, data: Data, request: Request) -> Request:
    """Renumber the modes that the caller named, around the one that is added."""
    if (added := reshaping.added(data)) is None:
        return request
    rank, smooth, periods = request.rank, request.smooth, request.periods
    rank = rank and (*rank[:added], max(rank), *rank[added:])
    smooth = smooth and tuple(k + 1 if k >= added else k for k in smooth)
    if isinstance(reshaping, Fold):
        if smooth and reshaping.mode in smooth:
            smooth = tuple(sorted((*smooth, added)))
        if periods:  # the folded mode has used its first
            periods = {k + (k >= added): p[k == reshaping.mode :] for k, p in periods.items()}
        elif len(data.samples) > REFOLDED:
            periods = {}
    return replace(request, rank=rank, smooth=smooth, periods=periods)
