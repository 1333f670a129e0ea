"""Fitting one choice of rank and penalties, and judging it on held-out samples."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray, Point
from trmanifold._complete.clock import Clock
from trmanifold._complete.models.search.candidate import Candidate, parameters
from trmanifold._complete.models.search.slices import bridged
from trmanifold._complete.statistics import at_home
from trmanifold._complete.tuning import search as tuning
from trmanifold._complete.validate.judge import Judge
from trmanifold._data.samples import Samples, Summary, Wrap, in_dtype
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._kernels.contractions import Contractions, Sums
from trmanifold._kernels.cores import bonds
from trmanifold._problem.losses import Loss
from trmanifold._problem.penalty import Penalty
from trmanifold._problem.problem import CompletionProblem
from trmanifold._ring.ring import TensorRing, as_ring, unfoldings
from trmanifold._solvers.lbfgs import LBFGS
from trmanifold._solvers.loop import Progress
from trmanifold._solvers.result import Result
from trmanifold._starts.race import race


def step_work(samples: Samples, rank: Sequence[int], penalty: Penalty) -> float:
    """Estimate one solver step in seconds of a typical core. Unlike a clock, this is repeatable."""
    widths = [left * right for left, right in bonds(rank)]
    kernels = len(samples) * (len(rank) + min(widths) / 4 + sum(widths) / 100)
    cubes = sum(w**3 / (2 if mu else 12) for w, mu in zip(widths, penalty.smoothness, strict=True))
    algebra = 50 * parameters(samples.shape, rank) + cubes
    return 1e-9 * (2e5 * len(rank) + kernels + algebra)


class Fitter:
    """Fits candidates to the training samples, and keeps the best."""

    def __init__(
        self, train: Samples, judge: Judge, smooth: tuple[int, ...] | None, clock: Clock
    ) -> None:
        self.train, self._judge, self._smooth, self._clock = _Planned(train), judge, smooth, clock
        self._coarse = (judge.likelihood.in_units and _coarse(train)) or self.train
        self.wanted, self.curvature = judge.likelihood.linearised(train)
        self.margin, self.work = judge.margin, 0.0
        self._spread = judge.error(
            np.full(len(judge.samples), judge.likelihood.centre(judge.samples))
        )
        self.best: Candidate | None = None
        self.log: list[tuple[tuple[int, ...], float, float]] = []  # rank, λ and error
        self.records: list[tuple[float, float]] = []  # the work and the error of each best
        # A solver's own training error is that of least squares.
        probe = None if judge.likelihood.is_squared else at_home(train, 20_000)
        self._probe = probe and replace(judge, samples=probe)

    @property
    def unexplained(self) -> float:
        """The best error over that of a constant."""
        return self.best.error / (self._spread or 1e-300) if self.best else math.inf

    @property
    def is_precise(self) -> bool:
        """Whether the data has so little noise that more work may still divide the error."""
        return self.unexplained < tuning.PRECISE

    def loosened(self, rank: tuple[int, ...], penalty: Penalty, start: Point) -> Point:
        """Take a few steps under a weaker penalty, as the full one would erase new directions."""
        self.work += tuning.WINDOW * step_work(self.train, rank, penalty)
        setting = self._samples(), rank, penalty.scaled(0.1), self._loss()
        return list(_descend(*setting, start, self._clock, tuning.WINDOW, 0.0, 0.0).point)

    def raced(
        self, rank: tuple[int, ...], penalty: Penalty, generator: np.random.Generator
    ) -> Point:
        """Return the best end of several descents from other starts."""
        self._clock.check()
        problem = _problem(self.train, rank, penalty, self._loss())
        steps = itertools.count(
            int(max(self.work, tuning.RACE_WORK) / step_work(self.train, rank, penalty)), -1
        )
        return race(problem, generator, lambda: self._clock.step() or next(steps) <= 0)

    def fit(
        self,
        rank: tuple[int, ...],
        penalty: Penalty,
        start: Point,
        steps: int = 100,
        headway: float = tuning.HEADWAY,
    ) -> Candidate:
        """Solve from `start`. Raises `OutOfTimeError` rather than begin too late."""
        self._clock.check()
        judge, loss = self._judge, self._loss()
        noise = self.best.error * judge.unit if self.best else judge.unit
        setting = self._samples(), rank, penalty, loss
        result = _descend(*setting, start, self._clock, steps, headway, noise)
        assert result.history.training_error is not None
        ring, counts = as_ring(result.point, rank), self.train.summary.slice_counts
        smoothed = np.flatnonzero(penalty.smoothness).tolist()
        predictions = _at(bridged(ring, counts, smoothed, self._smooth), judge)
        misses = np.abs(judge.misses(predictions)) / judge.unit
        training_error = float(result.history.training_error[-1])
        if self._probe:
            training_error = self._probe.error(_at(ring, self._probe))
        errors = judge.rms(misses), float(judge.weights @ misses), training_error
        point = [arrays.cast(matrix, self.train.summary.like) for matrix in result.point]
        candidate = Candidate(rank, penalty, point, *errors, training_error > 0.999)
        self.work += (result.iterations + 3) * step_work(self.train, rank, penalty)
        self.log.append((rank, penalty.regularization, candidate.error))
        if self.best is None or candidate.score < self.best.score:
            self.best = candidate
            self.records.append((self.work, candidate.error))
            self._clock.show(f"rank {rank}", candidate.error)
        return candidate

    def _samples(self) -> Samples:
        """Search in float32, which is faster, until the error comes near its rounding."""
        return self.train if self.best and self.best.error < tuning.FLOAT32_ERROR else self._coarse

    def _loss(self) -> Loss | None:
        """Return the loss. Huber's threshold follows the best validation error down."""
        error = self.best.error + self.best.exact if self.best else 1.0
        return self._judge.likelihood.loss(error * self._judge.unit)


def refitted(
    ring: TensorRing,
    penalty: Penalty,
    loss: Loss | None,
    samples: Samples,
    noise: float,
    clock: Clock,
) -> TensorRing:
    """Solve on more samples, given the RMS error to expect."""
    is_noisy = loss is None and noise > tuning.FLOAT32_ERROR * samples.summary.rms
    setting = (is_noisy and _coarse(samples)) or samples, ring.rank, penalty, loss
    result = _descend(*setting, unfoldings(ring), clock, 1000, tuning.HEADWAY / 2, noise)
    return as_ring([arrays.cast(x, samples.summary.like) for x in result.point], ring.rank)


def _coarse(samples: Samples) -> Samples | None:
    summary = samples.summary
    sizes = summary.full_norm, summary.rms, math.sqrt(summary.inverse_rate)
    in_range = all(1e-6 < size < 1e9 for size in sizes) and arrays.epsilon(summary.like) < 1e-9
    return _Planned(samples.map(functools.partial(in_dtype, "float32"))) if in_range else None


def _at(ring: TensorRing, judge: Judge) -> HostArray:
    return arrays.to_host(ring.at(judge.positions)) * np.float64(1)


def _problem(
    samples: Samples, rank: tuple[int, ...], penalty: Penalty, loss: Loss | None
) -> CompletionProblem:
    is_complex = arrays.is_complex(samples.summary.like)
    return CompletionProblem(
        ProductUnfoldingManifold(samples.shape, rank, seed=0, complex_valued=is_complex),
        samples,
        penalty.regularization,
        smoothness=penalty.smoothness,
        smoothness_order=penalty.order,
        loss=loss,
    )


def _descend(
    samples: Samples,
    rank: tuple[int, ...],
    penalty: Penalty,
    loss: Loss | None,
    start: Point,
    clock: Clock,
    steps: int,
    headway: float,
    noise: float,
) -> Result:
    """Run L-BFGS until a few steps lower the cost by less than the share `headway` of the misfit.

    The whole cost would be a poor yardstick, as the penalty on the largest component may dwarf it.
    So would outliers, which is why under another loss the misfit counts as at most `noise`.
    """
    costs: list[float] = []
    summary = samples.summary
    most = noise / (summary.rms or 1) if loss else math.inf

    def done(progress: Progress) -> bool:
        costs.append(progress.cost)
        misfit = (min(progress.training_error or 0, most) * summary.full_norm) ** 2 / 2
        stalled = (
            len(costs) > 2 * tuning.WINDOW
            and costs[-1 - tuning.WINDOW] - costs[-1] < headway * misfit
        )
        return clock.step() or stalled

    tolerance = 50 * arrays.epsilon(summary.like)
    solver = LBFGS(max_iterations=steps, tolerance=tolerance, min_relative_change=0.0)
    try:
        return solver.run(
            _problem(samples, rank, penalty, loss), initial_point=start, callback=done
        )
    except KeyboardInterrupt as interrupt:  # keep this run too; the clock stops the next
        result: Result | None = getattr(interrupt, "result", None)
        if result is None:
            raise
        clock.interrupted = True
        return result


class _Planned(Samples):
    """Samples that keep their plans for two ranks: the current one, and a rival."""

    def __init__(self, samples: Samples) -> None:
        self._samples, self.shape = samples, samples.shape
        self._sums = functools.lru_cache(2)(samples.sums)

    def sums(self, rank: tuple[int, ...], wrap: Wrap | None = None) -> Sums:
        sums = self._sums(rank)
        if wrap is None:
            return sums
        return wrap(sums) if isinstance(sums, Contractions) else self._samples.sums(rank, wrap)

    @property
    def summary(self) -> Summary:
        return self._samples.summary

    def __len__(self) -> int:
        return len(self._samples)

    def split(self, count: int, generator: np.random.Generator) -> tuple[Samples, Samples]:
        return self._samples.split(count, generator)

    def map(self, function: Any) -> Samples:
        return self._samples.map(function)

    def collect(self, function: Any) -> list[Any]:
        return self._samples.collect(function)
