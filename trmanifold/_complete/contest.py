"""The contest between the mean, the additive model, a ring, and a ring on top of that model."""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np

from trmanifold._complete import additive, trials
from trmanifold._complete.budget import Budget
from trmanifold._complete.fit import Model, Trial
from trmanifold._complete.moves import Request
from trmanifold._complete.search import Search
from trmanifold._complete.trials import Candidate, Trials
from trmanifold._data.samples import RelativeError, Samples
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._ring.ring import TensorRing, unfoldings

_HELD_OUT, _MOST_HELD_OUT = 0.1, 100_000
# A ring must spend rank on the effects too. Unless it wins by this much, try it on top of them.
_CLEAR_WIN = 0.7
_EXACT = 1e-14


@dataclass(frozen=True)
class Entry:
    """A model of the training samples: the sum of `parts`."""

    model: Model
    parts: tuple[TensorRing, ...]
    error: float
    shrinkage: tuple[float, ...] | None = None  # of the additive part
    candidate: Candidate | None = None  # the ring part


class Contest:
    """Finds the best model on one split of the samples. `best` is usable at any moment."""

    def __init__(
        self, samples: Samples, request: Request, budget: Budget, generator: np.random.Generator
    ) -> None:
        self._samples, self._request, self._budget = samples, request, budget
        self._generator = generator
        self._cut = int(np.argmin(request.rank)) if request.rank else 0
        self.path: list[Trial] = []
        self.best = Entry("mean", (additive.constant(samples),), math.nan)
        self.mean_error, self.validation_samples = math.nan, 0

    def search(self, initial: TensorRing | None) -> None:
        """Try the models from the simplest on."""
        if len(self._samples) < 2:
            return
        count = min(max(round(_HELD_OUT * len(self._samples)), 1), _MOST_HELD_OUT)
        self._train, self._validation = self._samples.split(count, self._generator)
        self.validation_samples = len(self._validation)
        mean = additive.constant(self._train)
        self.mean_error = RelativeError(self._validation, mean.rank)(unfoldings(mean))
        self.best = dataclasses.replace(self.best, error=self.mean_error)
        if self.mean_error < _EXACT:
            return
        effects = self._additive()
        self._ring(None, self._request, initial)
        if effects and self.best.error > _CLEAR_WIN * effects.error:
            rank = self._request.rank
            if rank:
                rank = tuple(r - used for r, used in zip(rank, effects.parts[0].rank, strict=True))
            if not rank or min(rank) > 0:
                self._ring(effects, dataclasses.replace(self._request, rank=rank), None)

    def _additive(self) -> Entry | None:
        rank, regularization = self._request.rank, self._request.regularization
        needed = additive.additive_rank(len(self._samples.shape), self._cut)
        # A caller who gives λ has named the cost to minimise.
        if regularization is not None or (rank and min(np.subtract(rank, needed)) < 0):
            return None
        self._budget.check()
        model = additive.Additive(self._train, self._cut, self._budget)
        shrinkage, error = model.tuned(self._validation)
        entry = Entry("additive", (model.ring(shrinkage),), error, shrinkage)
        self._offer(entry)
        return entry

    def _ring(self, base: Entry | None, request: Request, initial: TensorRing | None) -> None:
        train, validation = self._train, self._validation
        if base:
            train, validation = (
                additive.minus(part, base.parts[0]) for part in (train, validation)
            )
        if not train.summary.norm:
            return
        scale = validation.summary.norm / (self._validation.summary.norm or 1) if base else 1.0
        runs = Trials(train, validation, self._budget)
        try:
            Search(runs, request, self._generator).run(initial)
        finally:  # also when time runs out, and on Ctrl-C
            self.path += [Trial(rank, weight, scale * error) for rank, weight, error in runs.log]
            if found := runs.best:
                ring = ProductUnfoldingManifold(train.shape, found.rank).to_ring(found.point)
                model: Model = "additive + ring" if base else "ring"
                parts = (*base.parts, ring) if base else (ring,)
                shrinkage = base.shrinkage if base else None
                self._offer(Entry(model, parts, scale * found.error, shrinkage, found), runs.margin)

    def _offer(self, entry: Entry, margin: float = 0.0) -> None:
        """Take `entry` if it wins. The best of many rings owes a little to chance: its `margin`."""
        if entry.error < (1 - margin) * self.best.error or self._request.regularization is not None:
            self.best = entry

    def refit(self) -> None:
        """Fit the winner to every sample."""
        winner, samples, parts = self.best, self._samples, []
        self._budget.check()
        if winner.shrinkage:
            parts.append(additive.Additive(samples, self._cut, self._budget).ring(winner.shrinkage))
        if found := winner.candidate:
            rest = additive.minus(samples, parts[0]) if parts else samples
            problem = trials.problem_for(rest, found.rank)._with_penalty(found.penalty)
            steps = 200 if found.penalty else 1000
            result = trials.descend(problem, found.point, self._budget, steps, 2e-3)
            parts.append(problem.manifold.to_ring(result.point))
        self.best = dataclasses.replace(winner, parts=tuple(parts) or winner.parts)
