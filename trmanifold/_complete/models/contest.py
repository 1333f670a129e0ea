"""The contest between the learners on one split of the samples."""

from dataclasses import replace

from trmanifold._complete.models.additive import AdditiveLearner
from trmanifold._complete.models.field import FieldLearner
from trmanifold._complete.models.mean import Mean
from trmanifold._complete.models.ring import RingLearner, RingOnEffectsLearner
from trmanifold._complete.models.smoother import SmootherLearner
from trmanifold._complete.models.steered import SteeredLearner
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.streams import Streams

_EXACT = 1e-14

# From the quickest on. One that is listed twice may decline at first, and come after the rings.
LEARNERS: tuple[Learner, ...] = (
    AdditiveLearner(),
    SmootherLearner(),
    FieldLearner(),
    SteeredLearner(),
    RingLearner(),
    RingOnEffectsLearner(),
    FieldLearner(),
    SteeredLearner(),
)


def contest(task: Task, streams: Streams) -> Task:
    """Return the task with each learner's last model, or the reason why it has none."""
    mean = task.entry(Mean.of(task.train.samples, task.judge.likelihood))
    task = replace(task, found={"mean": mean, **task.found})
    is_constant = mean.error < _EXACT and not task.judge.is_blind
    for learner in LEARNERS:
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
    return replace(task, found={**task.found, learner.name: task.entry(model)})
