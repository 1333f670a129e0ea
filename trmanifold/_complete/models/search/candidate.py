"""A ring that has been fitted with one choice of rank and penalties."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

from trmanifold._base import arrays
from trmanifold._base.arrays import Point
from trmanifold._complete.tuning.search import PRICE_OF_SIZE
from trmanifold._kernels.cores import bonds
from trmanifold._problem.penalty import Penalty


@dataclass(frozen=True)
class Candidate:
    """Errors are relative, and on the validation samples unless they say otherwise."""

    rank: tuple[int, ...]
    penalty: Penalty
    point: Point
    error: float
    typical_error: float  # from the mean absolute error
    training_error: float
    collapsed: bool  # to the zero ring, which for λ > 0 is a local minimum

    @property
    def smooth(self) -> tuple[int, ...]:
        return tuple(mode for mode, weight in enumerate(self.penalty.smoothness) if weight)

    @property
    def score(self) -> float:
        """Lower is better. Among equals, such as exact fits, the smallest ring wins.

        The squared error alone may hang on one or two samples, and then it steers by chance.
        """
        size = sum(math.prod(matrix.shape) for matrix in self.point)
        error = math.sqrt(self.error * self.typical_error)
        return math.log(error + self.exact) + PRICE_OF_SIZE * math.log(size)

    @property
    def exact(self) -> float:
        """The error that counts as none."""
        return float(arrays.epsilon(self.point[0]) ** 0.6)


def parameters(shape: Sequence[int], rank: Sequence[int]) -> int:
    """Count the entries of a ring's cores."""
    return sum(n * left * right for n, (left, right) in zip(shape, bonds(rank), strict=True))
