"""The model that a ring has to beat: the mean plus one effect per index."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import RingModel, minus, tamed
from trmanifold._complete.models.new_slices import moved
from trmanifold._complete.models.search.slices import bridged
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.statistics import slice_sums
from trmanifold._data.samples import Samples
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.cores import bonds, unfold
from trmanifold._ring.ring import TensorRing, as_ring
from trmanifold._solvers.linear import conjugate_gradients

_FIRST_SHRINKAGE, _SHRINKAGE_FACTOR = 3.0, 3.0
_LEAST_GAIN, _TIME_SHARE = 1e-4, 0.3


@dataclass(frozen=True, eq=False)
class Additive(RingModel):
    """The mean plus a shrunken effect per index, as a tensor train that starts at mode `cut`."""

    cut: int
    smooth: tuple[int, ...] | None
    shrinkage: tuple[float, ...]
    limit: float  # beyond this miss, a sample is an outlier

    def _conditioned(self, data: Data, clock: Clock) -> "Additive":
        if data.new:
            return replace(self, ring=self._with_new_effects(data))
        return replace(self, ring=self.equations(data.samples, clock).solve(self.shrinkage))

    def _with_new_effects(self, data: Data) -> TensorRing:
        ring = moved(self.ring, data.samples, data.new)
        for mode in data.new:
            rest = minus(tamed(data.samples, ring, self.limit), ring)
            sums, weights = slice_sums(rest, mode)
            cores, effects = ring.cores, np.zeros(ring.cores[mode].shape, sums.dtype)
            effects[0, :, -1] = sums / (weights + self.shrinkage[mode])
            cores[mode] = cores[mode] + arrays.floats_like(effects, cores[mode])
            ring = TensorRing(cores)
        return ring

    def equations(self, samples: Samples, clock: Clock) -> "_Equations":
        clock.check()
        return _Equations(tamed(samples, self.ring, self.limit), self.cut, self.smooth, clock)


class AdditiveLearner(Learner):
    """Tunes the shrinkage of each mode in turn."""

    name = "additive"

    def declines(self, task: Task) -> str | None:
        request = task.request
        if request.regularization is not None or not request.likelihood.in_units:
            return "the cost to minimise was named"
        needed = additive_rank(len(task.train.shape), _cut(task))
        return "the rank is too low" if min(np.subtract(request.rank or 2, needed)) < 0 else None

    def share(self, task: Task) -> float:
        return _TIME_SHARE

    def learn(self, task: Task) -> Iterator[Additive]:
        samples, judge, clock = task.train.samples, task.judge, task.clock
        shrinkage = (_FIRST_SHRINKAGE,) * len(samples.shape)
        best = Additive(task.compact.ring, _cut(task), task.request.smooth, shrinkage, math.inf)
        # Outliers stand out more each time.
        for _ in range(0 if judge.likelihood.is_squared else 2):
            best = replace(best, limit=task.outlying(best)).condition(task.train, clock)
        equations = best.equations(samples, clock)
        yield (best := replace(best, ring=equations.solve(shrinkage)))
        least = task.error(best)
        for mode in range(len(shrinkage)):
            before = best
            for factor in _SHRINKAGE_FACTOR, 1 / _SHRINKAGE_FACTOR:
                while True:
                    tried = tuple(a * factor ** (k == mode) for k, a in enumerate(best.shrinkage))
                    rival = replace(best, ring=equations.solve(tried), shrinkage=tried)
                    if not (error := task.error(rival)) < (1 - _LEAST_GAIN) * least:
                        break
                    best, least = rival, error
                    yield best
                if best is not before:
                    break


def _cut(task: Task) -> int:
    return int(np.argmin(task.request.rank or 0))


def additive_rank(order: int, cut: int) -> tuple[int, ...]:
    """Return the rank of a sum of effects: a tensor train that starts at mode `cut`."""
    return tuple(1 if bond == cut else 2 for bond in range(order))


class _Equations:
    """Fits mean + Σ_k b_k[i_k] to samples, with the penalty Σ_k α_k ‖b_k‖².

    The slices [[1, b], [0, 1]] multiply by adding their b, so the model is a ring, and the ring's
    kernels apply its normal equations.
    """

    def __init__(
        self, samples: Samples, cut: int, smooth: tuple[int, ...] | None, clock: Clock
    ) -> None:
        self._smooth = smooth
        self._summary, self._clock = samples.summary, clock
        self._rank = additive_rank(len(samples.shape), cut)
        self._sums = samples.sums(self._rank)
        self._ones, self._corners = TangentVector(), []
        for size, (left, right) in zip(samples.shape, bonds(self._rank), strict=True):
            ones = np.eye(2)[:left, 2 - right :] if left + right > 2 else np.zeros((1, 1))
            corner = np.zeros((left, 1, right))
            corner[0, 0, -1] = 1
            self._ones.append(self._floats(unfold(np.repeat(ones[:, None, :], size, axis=1))))
            self._corners.append(self._floats(unfold(corner)))
        self._ones[0] = self._ones[0] + self._summary.mean * self._corners[0]
        self._counts = [self._floats(counts[:, None]) for counts in self._summary.slice_counts]
        self._target = -self._effects(self._sums.squares_and_gradient(self._ones, 1.0)[1])

    def _floats(self, array: Array) -> Array:
        return arrays.floats_like(array.astype(np.float64), self._summary.like)

    def _effects(self, matrices: Sequence[Array]) -> TangentVector:
        return TangentVector(m @ c.mT for m, c in zip(matrices, self._corners, strict=True))

    def _matrices(self, effects: Sequence[Array]) -> TangentVector:
        return TangentVector(b @ c for b, c in zip(effects, self._corners, strict=True))

    def solve(self, shrinkage: Sequence[float]) -> TensorRing:
        """Return the fit for the weights α_k."""

        def apply(effects: TangentVector) -> TangentVector:
            self._clock.check()
            product = self._effects(
                self._sums.gauss_newton(self._ones, self._matrices(effects), 1.0)
            )
            return product + [a * b for a, b in zip(shrinkage, effects, strict=True)]

        def precondition(vector: TangentVector) -> TangentVector:
            parts = zip(vector, self._counts, shrinkage, strict=True)
            return TangentVector(part / (counts + weight) for part, counts, weight in parts)

        effects = conjugate_gradients(apply, precondition, self._target, 1e-4, 50).solution
        ring = as_ring(self._ones + self._matrices(effects), self._rank)
        return bridged(ring, self._summary.slice_counts, (), self._smooth)
