"""Tangent vectors, with the arithmetic that Pymanopt's optimizers do on them."""

import math
from collections.abc import Sequence
from typing import SupportsFloat

from trmanifold._base import arrays
from trmanifold._base.arrays import Array


class TangentVector(list[Array]):
    """One matrix per mode, with vector arithmetic in place of a list's. Nothing works in place."""

    __array_ufunc__ = None  # or a NumPy scalar on the left would turn this into an ndarray

    def __add__(self, other: Sequence[Array]) -> "TangentVector":
        return TangentVector([a + b for a, b in zip(self, other, strict=True)])

    def __sub__(self, other: Sequence[Array]) -> "TangentVector":
        return TangentVector([a - b for a, b in zip(self, other, strict=True)])

    def __rsub__(self, other: Sequence[Array]) -> "TangentVector":
        return TangentVector(other) - self

    def __mul__(self, scalar: SupportsFloat) -> "TangentVector":  # type: ignore[override]
        factor = float(scalar)  # a Python float leaves float32 as it is
        # At an exact solution Pymanopt divides by the gradient's zero norm, then scales it.
        if not math.isfinite(factor) and arrays.all_true([block == 0 for block in self]):
            factor = 0.0
        return TangentVector([factor * block for block in self])

    def __truediv__(self, scalar: SupportsFloat) -> "TangentVector":
        return TangentVector(block / float(scalar) for block in self)

    def __neg__(self) -> "TangentVector":
        return TangentVector(-block for block in self)

    __radd__ = __iadd__ = __add__  # type: ignore[assignment]
    __rmul__ = __imul__ = __mul__  # type: ignore[assignment]


def matching_step(point: Sequence[Array], direction: Sequence[Array]) -> float:
    """Return the multiple of a direction that has the Euclidean length of a point; 1 for zeros."""
    lengths = arrays.dot(point, point), arrays.dot(direction, direction)
    return math.sqrt(lengths[0] / lengths[1]) if all(lengths) else 1.0
