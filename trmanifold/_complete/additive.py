"""The models that a ring has to beat: the mean, and the mean plus one effect per index."""

import functools
from collections.abc import Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._complete.budget import Budget
from trmanifold._data.samples import LocalSamples, RelativeError, Samples
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.cores import bonds, fold, unfold
from trmanifold._ring.ring import TensorRing
from trmanifold._solvers import linear

_FIRST_SHRINKAGE = 3.0
_LEAST_GAIN = 1e-4


def constant(samples: Samples) -> TensorRing:
    """Return the ring of rank 1 whose entries are the mean of the samples."""
    summary = samples.summary
    cores = [np.ones((1, size, 1)) for size in samples.shape]
    cores[0] *= summary.mean
    return TensorRing([arrays.floats_like(core, summary.like) for core in cores])


def additive_rank(order: int, cut: int) -> tuple[int, ...]:
    """Return the rank of a sum of effects: a tensor train that starts at mode `cut`."""
    return tuple(1 if bond == cut else 2 for bond in range(order))


def minus(samples: Samples, ring: TensorRing) -> Samples:
    """Return what `ring` leaves unexplained."""
    return samples.map(functools.partial(_residual, ring))


def _residual(ring: TensorRing, part: LocalSamples) -> LocalSamples:
    return part.with_values(part.values - ring.at(part.positions))


class Additive:
    """Fits mean + Σ_k b_k[i_k] to samples, with the penalty Σ_k α_k ‖b_k‖².

    The slices [[1, b], [0, 1]] multiply by adding their b, so the model is a ring, and the ring's
    kernels apply its normal equations.
    """

    def __init__(self, samples: Samples, cut: int, budget: Budget) -> None:
        self.summary, self._budget = samples.summary, budget
        self.rank = additive_rank(len(samples.shape), cut)
        self.sums = samples.sums(self.rank)
        self._ones, self._corners = TangentVector(), []
        for size, (left, right) in zip(samples.shape, bonds(self.rank), strict=True):
            ones = np.eye(2)[:left, 2 - right :] if left + right > 2 else np.zeros((1, 1))
            corner = np.zeros((left, 1, right))
            corner[0, 0, -1] = 1
            self._ones.append(self._floats(unfold(np.repeat(ones[:, None, :], size, axis=1))))
            self._corners.append(self._floats(unfold(corner)))
        self._ones[0] = self._ones[0] + self.summary.mean * self._corners[0]
        self._counts = [self._floats(counts[:, None]) for counts in self.summary.slice_counts]
        self._target = -self._effects(self.sums.squares_and_gradient(self._ones, 1.0)[1])

    def _floats(self, array: Array) -> Array:
        return arrays.floats_like(array.astype(np.float64), self.summary.like)

    def _effects(self, matrices: Sequence[Array]) -> TangentVector:
        return TangentVector(m @ c.mT for m, c in zip(matrices, self._corners, strict=True))

    def _matrices(self, effects: Sequence[Array]) -> TangentVector:
        return TangentVector(b @ c for b, c in zip(effects, self._corners, strict=True))

    def point(self, shrinkage: Sequence[float]) -> list[Array]:
        """Return the unfoldings of the fit for the weights α_k."""

        def apply(effects: TangentVector) -> TangentVector:
            self._budget.check()
            product = self._effects(
                self.sums.gauss_newton(self._ones, self._matrices(effects), 1.0)
            )
            return product + [a * b for a, b in zip(shrinkage, effects, strict=True)]

        def precondition(vector: TangentVector) -> TangentVector:
            parts = zip(vector, self._counts, shrinkage, strict=True)
            return TangentVector(part / (counts + weight) for part, counts, weight in parts)

        return self._ones + self._matrices(
            linear.solve(apply, precondition, self._target, 1e-4, 50)
        )

    def ring(self, shrinkage: Sequence[float]) -> TensorRing:
        """Return the fit for the weights α_k."""
        return TensorRing(
            [fold(*pair) for pair in zip(self.point(shrinkage), self.rank, strict=True)]
        )

    def tuned(self, validation: Samples) -> tuple[tuple[float, ...], float]:
        """Return the weights α_k with the least validation error, and that error."""
        error_of = RelativeError(validation, self.rank)
        best = (_FIRST_SHRINKAGE,) * len(self.rank)
        least = error_of(self.point(best))
        for mode in range(len(best)):
            for factor in 3, 1 / 3:
                start = best
                while True:
                    trial = (*best[:mode], factor * best[mode], *best[mode + 1 :])
                    if not (error := error_of(self.point(trial))) < (1 - _LEAST_GAIN) * least:
                        break
                    best, least = trial, error
                if best != start:
                    break
        return best, least
