"""Random starting points that suit the data."""

import math
from collections.abc import Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._data.samples import Summary
from trmanifold._kernels import transfer
from trmanifold._kernels.cores import bonds


def random_start(
    summary: Summary, rank: Sequence[int], generator: np.random.Generator, *, uniform: bool = False
) -> list[Array]:
    """Draw unfoldings of equal norm whose ring has the norm that the data suggest.

    Data that is mostly of one sign is recovered more often from cores of one sign. With
    `uniform`, all cores are equal.
    """
    # A stream of its own, or one seed for both data and start could give the answer away.
    generator = np.random.default_rng(generator.integers(2**63))
    one_signed = abs(summary.mean) > 0.5 * summary.rms
    draw = generator.random if one_signed else generator.standard_normal
    sides = zip(summary.slice_counts, bonds(rank), strict=True)
    point = [draw((len(counts), left * right)) for counts, (left, right) in sides]
    point = [matrix / np.linalg.norm(matrix) for matrix in point]
    point = [point[0]] * len(point) if uniform else point
    factor = (summary.full_norm / float(transfer.norm(point, rank))) ** (1 / len(point))
    sign = math.copysign(1, summary.mean)
    point = [sign * matrix if uniform or not k else matrix for k, matrix in enumerate(point)]
    return [arrays.floats_like(factor * matrix, summary.like) for matrix in point]
