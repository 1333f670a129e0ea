"""Changing a ring's rank. This happens between runs, on the host."""

import math
from collections.abc import Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, Point
from trmanifold._kernels.cores import bonds, fold, unfold
from trmanifold._ring import algebra
from trmanifold._ring.ring import TensorRing


def grown(
    point: Point,
    rank: Sequence[int],
    new_rank: Sequence[int],
    error: float,
    generator: np.random.Generator,
) -> list[Array]:
    """Pad the cores with random entries that change the ring by a small part of its `error`.

    Zeros would be a saddle point: a bond's new index has no gradient until one of its ends is set.
    """
    result = []
    for matrix, (left, right), (new_left, new_right) in zip(
        point, bonds(rank), bonds(new_rank), strict=True
    ):
        core = arrays.to_host(fold(matrix, left))
        size = 0.3 * math.sqrt(min(error, 1) * float(np.square(abs(core), dtype=np.float64).mean()))
        shape = new_left, core.shape[1], new_right
        larger = size * arrays.normal(generator, shape, arrays.is_complex(core))
        larger[:left, :, :right] = core
        result.append(arrays.floats_like(unfold(larger), matrix))
    return result


def truncated(point: Point, rank: Sequence[int], bond: int, size: int) -> list[Array]:
    """Keep the `size` largest singular directions of the two cores that meet at `bond`."""
    before, after = (arrays.to_host(fold(point[k], rank[k])) for k in (bond - 1, bond))
    left, left_factor = np.linalg.qr(before.reshape(-1, rank[bond]))
    right, right_factor = np.linalg.qr(after.reshape(rank[bond], -1).T)
    u, values, vt = np.linalg.svd(left_factor @ right_factor.T, full_matrices=False)
    roots = np.eye(len(values), size) * np.sqrt(values)[:, None]  # also pads, if too few are left
    cores = {
        bond - 1: (left @ u @ roots).reshape(*before.shape[:2], size),
        bond: (right @ vt.T @ roots).T.reshape(size, *after.shape[1:]),
    }
    result = list(point)
    for k, core in cores.items():
        result[k] = arrays.floats_like(unfold(core), point[k])
    return result


def padded(ring: TensorRing, rank: Sequence[int] | None) -> TensorRing:
    """Return the same tensor with its cores padded with zeros up to `rank`."""
    sides = zip(ring.cores, bonds(rank or ring.rank), strict=True)
    return TensorRing([algebra.padded(core, left, right) for core, (left, right) in sides])


def nudged(point: Point, share: float, generator: np.random.Generator) -> list[Array]:
    """Add noise of the given share of each core's typical entry."""
    draws = (arrays.normal(generator, matrix.shape, arrays.is_complex(matrix)) for matrix in point)
    pairs = zip(point, draws, strict=True)
    return [x + share * _rms(x) * arrays.floats_like(draw, x) for x, draw in pairs]


def _rms(matrix: Array) -> float:
    return math.sqrt(arrays.dot([matrix], [matrix]) / math.prod(matrix.shape))
