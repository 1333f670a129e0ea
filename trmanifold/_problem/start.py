"""Random starting points that suit the data."""

import math
from collections.abc import Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._data.samples import Summary
from trmanifold._kernels.cores import bonds, fold
from trmanifold._ring import algebra


def random_start(
    summary: Summary, rank: Sequence[int], generator: np.random.Generator, *, uniform: bool = False
) -> list[Array]:
    """Draw unfoldings of equal norm whose ring has the norm that the data suggest.

    Data that is mostly of one sign is recovered more often from cores of one sign. With
    `uniform`, all cores are equal.
    """
    # A stream of its own, or one seed for both data and start could give the answer away.
    generator = np.random.default_rng(generator.integers(2**63))
    sizes = map(len, summary.slice_counts)
    shapes = [(size, left * right) for size, (left, right) in zip(sizes, bonds(rank), strict=True)]
    if is_one_signed(summary):
        point = [generator.random(shape) for shape in shapes]
    else:
        point = [arrays.normal(generator, s, arrays.is_complex(summary.like)) for s in shapes]
    point = [matrix / np.linalg.norm(matrix) for matrix in point]
    point = [point[0]] * len(point) if uniform else point
    norm = float(algebra.norm([fold(*pair) for pair in zip(point, rank, strict=True)]))
    factor = (summary.full_norm / norm) ** (1 / len(point))
    sign = math.copysign(1, summary.mean.real)
    point = [sign * matrix if uniform or not k else matrix for k, matrix in enumerate(point)]
    return [arrays.floats_like(factor * matrix, summary.like) for matrix in point]


def is_one_signed(summary: Summary) -> bool:
    """Tell whether the data is mostly of one sign, or of one phase."""
    return bool(abs(summary.mean) > 0.5 * summary.rms)
