"""One call of `complete`: prepare, hold out, learn, calibrate, condition on all, and report."""

import functools
import math
from collections.abc import Collection
from dataclasses import replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._complete.clock import Clock
from trmanifold._complete.models.blend import Blend
from trmanifold._complete.models.lanes import side_by_side
from trmanifold._complete.models.mean import Mean
from trmanifold._complete.models.new_slices import moved
from trmanifold._complete.models.reshaping import blended
from trmanifold._complete.models.task import Task
from trmanifold._complete.prepare.preparation import Preparation
from trmanifold._complete.request import Request
from trmanifold._complete.result.fit import Fit
from trmanifold._complete.result.learned import Learned, Scene
from trmanifold._complete.result.report import Validation, report
from trmanifold._complete.scope import Scope
from trmanifold._complete.streams import Streams
from trmanifold._complete.tuning.pipeline import MEASURE_SHARE, SEARCH_SHARE
from trmanifold._complete.uncertainty.intervals import Calibration, Evidence
from trmanifold._complete.validate.holdout import hold_out
from trmanifold._complete.validate.judge import Judge
from trmanifold._io.labelled import Unpacked
from trmanifold._ring.ring import TensorRing


def run(
    source: Unpacked,
    request: Request,
    scope: Scope,
    initial: TensorRing | None,
    clock: Clock,
    streams: Streams,
    barred: Collection[str] = (),
    measured: bool = True,
) -> Fit:
    """Fit the data without the learners that are `barred`; unless `measured`, without intervals."""
    given, rows = scope.data(source)
    preparation = Preparation.of(given, request)
    scene = Scene.of(given, preparation, bool(request.local))
    learn = functools.partial(_learn, request, initial, clock, streams, barred)
    with clock.keeping_work():
        plainer = preparation.plainer
        learned, validation = learn(scene, preparation, SEARCH_SHARE / (1 + bool(plainer)))
        if plainer and validation and not clock.interrupted:  # it may reject a guessed kind
            other = Scene.of(given, plainer, bool(request.local))
            rival, theirs = learn(other, plainer, SEARCH_SHARE)
            if theirs and preparation.gives_way(validation.held, theirs.held):
                scene, learned, validation = other, rival, theirs
        learned = _refitted(learned, scene, validation if measured else None, clock)
        filling = learned.filling(scene, clock)
        return report(source, request, scope, rows, scene, validation, filling, clock)


def _refitted(
    learned: Learned, scene: Scene, validation: Validation | None, clock: Clock
) -> Learned:
    """Condition the models on all samples, and meanwhile measure their held-out errors."""
    samples, units = scene.data.samples, learned.preparation.units
    is_real = not arrays.is_complex(samples.summary.like)
    if not (validation and validation.task.judge.likelihood.in_units and is_real):
        return learned.conditioned(scene, clock)
    task, predictions = validation.task, validation.predictions

    def measure(clock: Clock) -> Learned:
        with clock.stage("Measuring", MEASURE_SHARE):
            evidence = Evidence(task.train, learned.blend, scene.gaps)
            found = Calibration.of(evidence, task.judge, predictions, units, units.has_units, clock)
            return replace(learned, calibration=found)
        return learned

    jobs = measure, functools.partial(learned.conditioned, scene)
    entries = math.prod(samples.shape) * bool(scene.gaps)
    measured, conditioned = side_by_side(jobs, clock, entries, samples.summary.like)
    return replace(conditioned, calibration=measured.calibration)


def _learn(
    request: Request,
    initial: TensorRing | None,
    clock: Clock,
    streams: Streams,
    barred: Collection[str],
    scene: Scene,
    preparation: Preparation,
    share: float,
) -> tuple[Learned, Validation | None]:
    """Hold out some samples, and blend the models of the rest."""
    if len(scene.data.samples) == 1:
        blend = Blend.alone("mean", Mean.of(scene.data.samples, request.likelihood))
        return Learned(preparation, blend, None, bool(scene.gaps)), None
    wanted = request.holdout
    wanted = wanted if isinstance(wanted, str) else np.asarray(preparation.grid.place_mask(wanted))
    gaps, variable_mode = scene.gaps or scene.no_grid, scene.data.variable_mode
    split = hold_out(scene.data.samples, wanted, gaps, streams("holdout"), clock, variable_mode)
    train = replace(scene.data, samples=split.train)
    judge = Judge(split.validation, request.likelihood, split.groups, split.is_random)
    no_field = "it is switched off" if request.local is False else scene.no_grid
    no_field = no_field if request.likelihood.in_units else "it cannot take this loss"
    is_real = not arrays.is_complex(scene.data.samples.summary.like)
    no_field = no_field if is_real else "the values are complex"
    initial = initial and moved(preparation.forward_ring(initial), scene.data.samples)
    task = Task(train, judge, request, clock, streams("contest"), initial, no_field)
    task = replace(task, absent=dict.fromkeys(barred, "it cannot be carried to other tiles"))
    task, blend = blended(task, streams, share)
    preparation, predictions = preparation.tuned(blend.mean(judge.positions), judge.samples)
    learned = Learned(preparation, blend, None, bool(scene.gaps))
    held = preparation.held_out(predictions, judge.samples)
    return learned, Validation(split.kind, task, predictions, held)
