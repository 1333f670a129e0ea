"""The models that a ring has to beat: the mean, and the mean plus one effect per index."""

import copy
import math
from collections.abc import Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._complete.budget import Budget
from trmanifold._complete.judge import Judge
from trmanifold._complete.models.base import RingModel, outlying, tamed
from trmanifold._complete.request import AnyLoss
from trmanifold._complete.search.slices import bridged
from trmanifold._complete.statistics import at_home
from trmanifold._data.samples import Samples
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.cores import bonds, unfold
from trmanifold._ring.ring import TensorRing, as_ring
from trmanifold._solvers import linear

_FIRST_SHRINKAGE, _SHRINKAGE_FACTOR = 3.0, 3.0
_LEAST_GAIN = 1e-4


class Mean(RingModel):
    """A constant: the mean, or under Huber's loss the median."""

    name = "mean"

    def __init__(self, samples: Samples, loss: AnyLoss) -> None:
        self._loss = loss
        self.refit(samples)

    def fit(self, train: Samples, judge: Judge) -> None:
        self.refit(train)

    def refit(self, samples: Samples) -> None:
        cores, squared = [np.ones((1, size, 1)) for size in samples.shape], self._loss == "squared"
        cores[0] *= samples.summary.mean if squared else np.median(at_home(samples).values)
        self.ring = TensorRing([arrays.floats_like(core, samples.summary.like) for core in cores])


class Additive(RingModel):
    """The mean plus a shrunken effect per index. Until it is fitted it is `start`."""

    name = "additive"

    def __init__(
        self, start: RingModel, cut: int, smooth: tuple[int, ...] | None, budget: Budget
    ) -> None:
        self.ring, self._cut, self._smooth, self._budget = start.ring, cut, smooth, budget
        self._shrinkage, self._limit = (_FIRST_SHRINKAGE,) * len(start.ring.shape), math.inf

    def fit(self, train: Samples, judge: Judge) -> None:
        for _ in range(0 if judge.loss == "squared" else 2):  # outliers stand out more each time
            self._limit = outlying(self, judge)
            self.refit(train)
        equations, least = self._equations(train), math.inf

        def improves(shrinkage: tuple[float, ...]) -> bool:
            nonlocal least
            rival = copy.copy(self)
            rival.ring = equations.solve(shrinkage)
            if (
                not (error := judge.error(rival.predict(judge.positions)))
                < (1 - _LEAST_GAIN) * least
            ):
                return False
            self.ring, self._shrinkage, least = rival.ring, shrinkage, error
            return True

        improves(self._shrinkage)
        for mode in range(len(train.shape)):
            before = self._shrinkage
            for factor in _SHRINKAGE_FACTOR, 1 / _SHRINKAGE_FACTOR:
                while improves(
                    tuple(a * factor ** (k == mode) for k, a in enumerate(self._shrinkage))
                ):
                    pass
                if self._shrinkage != before:
                    break

    def refit(self, samples: Samples) -> None:
        self.ring = self._equations(samples).solve(self._shrinkage)

    def _equations(self, samples: Samples) -> "_Equations":
        self._budget.check()
        return _Equations(
            tamed(samples, self.ring, self._limit), self._cut, self._smooth, self._budget
        )


def additive_rank(order: int, cut: int) -> tuple[int, ...]:
    """Return the rank of a sum of effects: a tensor train that starts at mode `cut`."""
    return tuple(1 if bond == cut else 2 for bond in range(order))


class _Equations:
    """Fits mean + Σ_k b_k[i_k] to samples, with the penalty Σ_k α_k ‖b_k‖².

    The slices [[1, b], [0, 1]] multiply by adding their b, so the model is a ring, and the ring's
    kernels apply its normal equations.
    """

    def __init__(
        self, samples: Samples, cut: int, smooth: tuple[int, ...] | None, budget: Budget
    ) -> None:
        self._smooth = smooth
        self._summary, self._budget = samples.summary, budget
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
            self._budget.check()
            product = self._effects(
                self._sums.gauss_newton(self._ones, self._matrices(effects), 1.0)
            )
            return product + [a * b for a, b in zip(shrinkage, effects, strict=True)]

        def precondition(vector: TangentVector) -> TangentVector:
            parts = zip(vector, self._counts, shrinkage, strict=True)
            return TangentVector(part / (counts + weight) for part, counts, weight in parts)

        effects = linear.solve(apply, precondition, self._target, 1e-4, 50)
        ring = as_ring(self._ones + self._matrices(effects), self._rank)
        return bridged(ring, self._summary.slice_counts, (), self._smooth)
