"""The mixture of named models that predicts the held-out samples best."""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import Model, RingModel
from trmanifold._complete.models.lanes import side_by_side
from trmanifold._complete.models.task import Entry, Task
from trmanifold._complete.statistics import by_variable
from trmanifold._complete.validate.judge import Judge

_LEAST_SHARE = 0.02  # a smaller one does not repay its refit
_LEAST_GAIN = 0.002  # nor does a smaller gain
_REWEIGHTINGS = 6
_OWN_SAMPLES = 100  # held out; with so many, a variable's own shares count as much as the table's
_OWN_BLOCKS = 10  # held out; fewer cannot choose among several models
_FLATTERY = 1 / 3  # of the odds for a blend that was chosen by the same few samples
_EXACT_ENOUGH = 0.01  # of the mean's error


@dataclass(frozen=True, eq=False)
class Blend(Model):
    """Σ share × model. The best ring, `compact`, is kept whether or not it has a share."""

    name: str  # of `compact`
    compact: RingModel
    parts: Mapping[str, tuple[float, Model]]
    by_variable: tuple[int, HostArray] | None = None  # their mode, and each one's own shares

    @classmethod
    def alone(cls, name: str, model: RingModel) -> "Blend":
        return cls(name, model, {name: (1.0, model)})

    @classmethod
    def of(cls, task: Task) -> "Blend":
        """Blend the best ring with the other models, if that gains more than chance would."""
        name, judge = task.compact_name, task.judge
        ring = task.found[name]
        entries = {k: e for k, e in task.found.items() if not isinstance(e.model, RingModel)}
        shares = {name: 1.0}
        if judge.is_blind and task.train.ordered and "field" in entries:
            exact = ring.error < _EXACT_ENOUGH * task.found["mean"].error
            local = "spline" if "spline" in entries else "field"  # a spline needs no judge
            shares = {name if exact and len(judge.samples) > 1 else local: 1.0}
        elif entries:
            blended = _pruned(task, _shares({name: ring, **entries}, judge))
            if task.score(_mixed(task, blended)) < (1 - judge.margin) * task.score(
                ring.predictions
            ):
                shares = blended
            if task.train.ordered and "field" in entries and not judge.is_random:
                shares = _hedged(task, shares)
        own = None
        if entries and not judge.is_blind:
            shares, own = _by_variable(task, {name: ring, **entries}, shares)
        parts = {k: (share, task.found[k].model) for k, share in shares.items()}
        return cls(name, task.compact, parts, own)

    @property
    def models(self) -> list[Model]:
        return [model for _, model in self.parts.values()]

    @property
    def is_compact(self) -> bool:
        """Whether the ring alone predicts."""
        return list(self.parts) == [self.name]

    def mean(self, positions: HostArray | None) -> HostArray:
        shares: Any = [share for share, _ in self.parts.values()]
        if self.by_variable:
            (mode, own), order = self.by_variable, len(self.compact.ring.shape)
            shares = [by_variable(row, mode, positions, order) for row in own]
        pairs = zip(shares, self.models, strict=True)
        return np.asarray(sum(share * model.mean(positions) for share, model in pairs))

    def _conditioned(self, data: Data, clock: Clock) -> "Blend":
        done = {model: model for model in (self.compact, *self.models)}
        waiting = list(done)

        def refit(rings: bool, clock: Clock) -> None:
            for model in [m for m in done if isinstance(m, RingModel) == rings]:
                with clock.stage("Refitting", 1 / len(waiting)):
                    done[model] = model.condition(data, clock)
                waiting.remove(model)

        jobs = [functools.partial(refit, rings) for rings in (True, False)[: len(done)]]
        side_by_side(jobs, clock, math.prod(data.shape), data.samples.summary.like)
        compact = done[self.compact]
        assert isinstance(compact, RingModel)
        parts = {name: (share, done[model]) for name, (share, model) in self.parts.items()}
        own = None if self.by_variable and self.by_variable[0] in data.new else self.by_variable
        return replace(self, compact=compact, parts=parts, by_variable=own)


def _by_variable(
    task: Task, entries: Mapping[str, Entry], shares: dict[str, float]
) -> tuple[dict[str, float], tuple[int, HostArray] | None]:
    """Move each variable's shares towards its own best ones: pressure is smooth, and wind not."""
    judge, shape = task.judge, task.train.shape
    mode = 1 if shape[1:] == (1,) else task.train.variable_mode
    if mode is None or not task.train.ordered:
        return shares, None
    ids, shared = judge.positions[:, mode], _mixed(task, shares)
    own = np.array([[shares.get(k, 0.0)] * shape[mode] for k in entries])

    def move(variable: int, goal: Mapping[str, float], trust: float) -> None:
        own[:, variable] += trust * ([goal.get(k, 0.0) for k in entries] - own[:, variable])

    for variable in range(shape[mode]):
        rows = ids == variable
        part = replace(judge, samples=judge.samples.subset(rows), groups=judge.groups[rows])
        blocks = part.blocks if rows.any() else 0
        if blocks >= _OWN_BLOCKS or rows.sum() > _OWN_SAMPLES / 5:
            theirs = {k: e._replace(predictions=e.predictions[rows]) for k, e in entries.items()}
            best, doubt = _shares(theirs, part), _OWN_SAMPLES / (rows.sum() + _OWN_SAMPLES)
            if blocks >= _OWN_BLOCKS:  # then chance does not halve an error
                doubt *= min(_odds(part, _mixed(task, best)[rows], shared[rows], -2), 1)
            move(variable, best, 1 - doubt)
        if blocks < _OWN_BLOCKS and "spline" in entries:  # which has learned from all its samples
            spline = entries["spline"].predictions
            odds = _odds(judge, spline, shared, 1) * _odds(part, spline[rows], shared[rows], blocks)
            move(variable, {"spline": 1.0}, odds / (odds + _FLATTERY))
    kept = own.mean(axis=1) > _LEAST_SHARE
    own = own[kept] / own[kept].sum(axis=0)
    names = itertools.compress(entries, kept)
    return dict(zip(names, own.mean(axis=1).tolist(), strict=True)), (mode, own)


def _pruned(task: Task, shares: dict[str, float]) -> dict[str, float]:
    """Drop the models that others can stand in for, as each would cost a refit."""
    enough = (1 + _LEAST_GAIN) * task.score(_mixed(task, shares))
    for name in sorted(shares, key=shares.__getitem__)[:-1]:
        others = {k: task.found[k] for k in shares if k != name}
        if name != task.compact_name and others:
            fewer = _shares(others, task.judge)
            shares = fewer if task.score(_mixed(task, fewer)) < enough else shares
    return shares


def _odds(judge: Judge, ours: HostArray, theirs: HostArray, count: float) -> float:
    """Return how much likelier our predictions make `count` samples, for errors of any scale."""
    errors = np.array([judge.error(x) if count else 1 for x in (theirs, ours)]) + 1e-15
    return float((errors[0] / errors[1]) ** count)


def _mixed(task: Task, shares: Mapping[str, float]) -> HostArray:
    return np.asarray(sum(share * task.found[k].predictions for k, share in shares.items()))


def _hedged(task: Task, shares: dict[str, float]) -> dict[str, float]:
    """Lean to the field where few blocks were held out, unless it lost by more than chance."""
    lead = np.log(task.found["field"].error + 1e-30) - np.log(
        task.judge.error(_mixed(task, shares)) + 1e-30
    )
    doubt = task.doubt * math.exp(-task.judge.blocks * lead**2 / 2)
    hedged = {k: (1 - doubt) * share for k, share in shares.items()}
    return hedged | {"field": hedged.get("field", 0) + doubt} if doubt > _LEAST_SHARE else shares


def _shares(entries: Mapping[str, Entry], judge: Judge) -> dict[str, float]:
    """Minimise the product of the RMS and the mean absolute miss, over shares ≥ 0 of sum 1.

    That is reweighted least squares, in which ‖M s‖² + (Σ s - 1)² has the minimiser up to scale.
    """
    misses = np.stack([judge.misses(entry.predictions) for entry in entries.values()], axis=1)
    misses, weights = misses / (np.abs(misses).mean(axis=0).min() or 1), judge.weights
    for _ in range(_REWEIGHTINGS):
        triangle = np.linalg.qr(misses * np.sqrt(weights / weights.sum())[:, None], mode="r")
        system = np.vstack([triangle, np.ones(len(entries))])
        shares = scipy.optimize.nnls(system, np.eye(len(system))[-1])[0]
        sizes = np.abs(misses @ shares) + 1e-12
        mean = judge.weights @ sizes
        weights = judge.weights * (
            1 / (judge.weights @ sizes**2) + 1 / (mean * sizes.clip(mean / 10))
        )
    shares[shares < _LEAST_SHARE * shares.sum()] = 0
    pairs = zip(entries, (shares / shares.sum()).tolist(), strict=True)
    return {name: share for name, share in pairs if share}
