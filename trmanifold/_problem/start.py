"""Random starting points that suit the data."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, Point
from trmanifold._data.samples import Summary
from trmanifold._kernels.cores import bonds, fold
from trmanifold._ring import algebra

# From a start that has the data's mean already, undamped descent lets the unfoldings lose rank, and
# then crawls. A ring that has to grow first avoids that, and needs no more steps under damping.
_FIRST_SHARE = 0.1
_SHRINKINGS = 20


def default_start(
    summary: Summary, rank: Sequence[int], generator: np.random.Generator, *, uniform: bool
) -> list[Array]:
    """Draw a start that suits undamped optimizers too."""
    factor = _FIRST_SHARE ** (1 / len(rank)) if _one_signed(summary) else 1.0
    return [factor * matrix for matrix in random_start(summary, rank, generator, uniform=uniform)]


def tamed(start: list[Array], cost: Callable[[Point], float]) -> list[Array]:
    """Shrink a start until it costs about what zero does. A loss may take x on another scale."""
    zero = cost([0 * matrix for matrix in start])
    for _ in range(_SHRINKINGS):
        if cost(start) <= zero + 2 * abs(zero):
            break
        start = [0.25 ** (1 / len(start)) * matrix for matrix in start]
    return start


def random_start(
    summary: Summary, rank: Sequence[int], generator: np.random.Generator, *, uniform: bool = False
) -> list[Array]:
    """Draw unfoldings of equal norm whose ring has the norm that the data suggest.

    Data that is mostly of one sign is recovered more often from cores of one sign. With
    `uniform`, all cores are equal.
    """
    # A stream of its own, or one seed for both data and start could give the answer away.
    generator = np.random.default_rng(generator.integers(2**63))
    normal = functools.partial(
        arrays.normal, generator, complex_valued=arrays.is_complex(summary.like)
    )
    draw: Callable[[tuple[int, int]], Array] = generator.random if _one_signed(summary) else normal
    sides = zip(summary.slice_counts, bonds(rank), strict=True)
    point = [draw((len(counts), left * right)) for counts, (left, right) in sides]
    point = [matrix / np.linalg.norm(matrix) for matrix in point]
    point = [point[0]] * len(point) if uniform else point
    norm = float(algebra.norm([fold(*pair) for pair in zip(point, rank, strict=True)]))
    factor = (summary.full_norm / norm) ** (1 / len(point))
    sign = math.copysign(1, summary.mean.real)
    point = [sign * matrix if uniform or not k else matrix for k, matrix in enumerate(point)]
    return [arrays.floats_like(factor * matrix, summary.like) for matrix in point]


def _one_signed(summary: Summary) -> bool:
    return bool(abs(summary.mean) > 0.5 * summary.rms)
