"""The contest between the learners on one split of the samples."""

import functools
import math
from collections.abc import Sequence
from concurrent.futures import Future
from dataclasses import replace

from trmanifold._complete.clock import Clock
from trmanifold._complete.models.additive import AdditiveLearner
from trmanifold._complete.models.field import FieldLearner
from trmanifold._complete.models.lanes import awaited, side_by_side
from trmanifold._complete.models.line import LineLearner
from trmanifold._complete.models.ring import RingLearner, RingOnEffectsLearner
from trmanifold._complete.models.smoother import SmootherLearner
from trmanifold._complete.models.spline import SplineLearner
from trmanifold._complete.models.steered import SteeredLearner
from trmanifold._complete.models.table import TableLearner
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.streams import Streams

_EXACT = 1e-14

# After the quick ones, the fields and the rings run side by side. A field that declines at first
# has another turn after the rings.
QUICK: tuple[Learner, ...] = AdditiveLearner(), TableLearner(), LineLearner(), SplineLearner()
FIELDS: tuple[Learner, ...] = SmootherLearner(), FieldLearner(), SteeredLearner()
RINGS: tuple[Learner, ...] = RingLearner(), RingOnEffectsLearner()


def contest(task: Task, streams: Streams) -> Task:
    """Return the task with each learner's last model, or the reason why it has none."""
    barred = set(task.absent)

    def run(learners: Sequence[Learner], task: Task) -> Task:
        return _in_turn([each for each in learners if each.name not in barred], task, streams)

    task = run(QUICK, task)
    fields: Future[Task] = Future()
    entries = 0 if FieldLearner().declines(task) else math.prod(task.train.shape)

    def learn_fields(clock: Clock) -> Task:
        found = task
        try:
            return (found := run(FIELDS, replace(task, clock=clock)))
        finally:
            fields.set_result(found)

    def learn_rings(clock: Clock) -> Task:
        rival = functools.cache(lambda: awaited(fields).field_error) if entries else None
        return run(RINGS, replace(task, clock=clock, rival=rival))

    like = task.train.samples.summary.like
    first, second = side_by_side([learn_fields, learn_rings], task.clock, entries, like)
    found, absent = {**first.found, **second.found}, {**first.absent, **second.absent}
    return run(FIELDS, replace(task, found=found, absent=absent))


def _in_turn(learners: Sequence[Learner], task: Task, streams: Streams) -> Task:
    is_constant = task.found["mean"].error < _EXACT and not task.judge.is_blind
    for learner in learners:
        if learner.name not in task.found:
            reason = "the data is constant" if is_constant else learner.declines(task)
            turn = replace(task, generator=streams(learner.name))
            task = _without(learner, reason, task) if reason else _with(learner, turn)
    return task


def _without(learner: Learner, reason: str, task: Task) -> Task:
    return replace(task, absent={**task.absent, learner.name: reason})


def _with(learner: Learner, task: Task) -> Task:
    model, clock = None, task.clock
    with clock.stage("Searching", learner.share(task)):
        clock.check()
        for model in learner.learn(task):  # noqa: B007 (the last one counts)
            pass
    if model is None:
        reason = "there was no time for it" if clock.was_cut else "it had nothing to fit"
        return _without(learner, reason, task)
    return task.having(learner.name, model)
