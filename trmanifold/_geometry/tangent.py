"""Tangent vectors, with the arithmetic that Pymanopt's optimizers do on them."""

import cmath
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array


class TangentVector(list[Array]):
    """One matrix per mode, with vector arithmetic in place of a list's. Nothing works in place."""

    __array_ufunc__ = None  # or a NumPy scalar on the left would turn this into an ndarray

    def __add__(self, other: Sequence[Array]) -> "TangentVector":
        return self._with(operator.add, other)

    def __sub__(self, other: Sequence[Array]) -> "TangentVector":
        return self._with(operator.sub, other)

    def __rsub__(self, other: Sequence[Array]) -> "TangentVector":
        return TangentVector(other) - self

    def __mul__(self, scalar: complex) -> "TangentVector":  # type: ignore[override]
        factor = _number(scalar)
        # At an exact solution Pymanopt divides by the gradient's zero norm, then scales it.
        if not cmath.isfinite(factor) and arrays.all_true([block == 0 for block in self]):
            factor = 0.0
        return TangentVector([factor * block for block in self])

    def __truediv__(self, scalar: complex) -> "TangentVector":
        return TangentVector([block / _number(scalar) for block in self])

    def __neg__(self) -> "TangentVector":
        return TangentVector(map(operator.neg, self))

    def _with(self, operation: Callable[..., Array], other: Sequence[Array]) -> "TangentVector":
        if len(other) != len(self):
            raise ValueError(
                f"A tangent vector adds like a vector, so its {len(self)} matrices cannot be "
                f"combined with {len(other)}. To append the gradient of another factor of a "
                "Product, write [*vector, extra]."
            )
        return TangentVector(map(operation, self, other))

    __radd__ = __iadd__ = __add__  # type: ignore[assignment]
    __rmul__ = __imul__ = __mul__  # type: ignore[assignment]


def _number(scalar: complex) -> complex:
    """Return a Python number, which leaves single precision as it is."""
    return complex(scalar) if isinstance(scalar, complex | np.complexfloating) else float(scalar)


def matching_step(point: Sequence[Array], direction: Sequence[Array]) -> float:
    """Return the multiple of a direction that has the Euclidean length of a point; 1 for zeros."""
    lengths = arrays.dot(point, point), arrays.dot(direction, direction)
    return math.sqrt(lengths[0] / lengths[1]) if all(lengths) else 1.0
