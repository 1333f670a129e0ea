"""A ring whose rank and penalties are searched for, alone or on top of the additive model."""

import numpy as np

from trmanifold._complete.budget import Budget
from trmanifold._complete.judge import Judge
from trmanifold._complete.models.base import RingModel, minus
from trmanifold._complete.request import Request
from trmanifold._complete.search.candidate import Candidate
from trmanifold._complete.search.fitter import Fitter, refitted
from trmanifold._complete.search.search import Rival, Search
from trmanifold._complete.search.slices import bridged
from trmanifold._data.samples import Samples
from trmanifold._ring.ring import TensorRing, as_ring


class Ring(RingModel):
    """`best` is None until a first ring has been fitted."""

    def __init__(
        self,
        base: RingModel | None,
        request: Request,
        budget: Budget,
        generator: np.random.Generator,
        rival: Rival,
        initial: TensorRing | None = None,
    ) -> None:
        self.name = f"{base.name} + ring" if base else "ring"
        self._base, self._request, self._budget = base, request, budget
        self._generator, self._rival, self._initial = generator, rival, initial
        self.best: Candidate | None = None
        self.log: list[tuple[tuple[int, ...], float, float]] = []  # rank, λ and error

    def fit(self, train: Samples, judge: Judge) -> None:
        self._budget.check()
        rest, unit = self._rest(train), judge.unit
        if not rest.summary.norm:
            return
        if self._base:
            judge = judge.minus(self._base.predict(judge.positions))
        fitter = Fitter(rest, judge, self._request.smooth, self._budget)
        rival = self._rival._replace(error=self._rival.error * unit / judge.unit)
        try:
            Search(fitter, self._request, self._generator, rival).run(self._initial)
        finally:  # also when time runs out, and on Ctrl-C
            self.log = [(rank, weight, e * judge.unit / unit) for rank, weight, e in fitter.log]
            self.margin, self._unit = judge.margin, judge.unit
            if fitter.best:
                self._keep(fitter.best, train)

    def refit(self, samples: Samples) -> None:
        assert self.best
        self._budget.check()
        if self._base:
            self._base.refit(samples)
        noise = self.best.error * self._unit
        self._keep(refitted(self.best, self._rest(samples), noise, self._budget), samples)

    def _rest(self, samples: Samples) -> Samples:
        return minus(samples, self._base.ring) if self._base else samples

    def _keep(self, found: Candidate, samples: Samples) -> None:
        ring = as_ring(found.point, found.rank)
        ring = self._base.ring + ring if self._base else ring
        self.ring = bridged(ring, samples.summary.slice_counts, found.smooth, self._request.smooth)
        self.best = found
