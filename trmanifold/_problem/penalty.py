"""The quadratic penalty on the cores: their size, and the differences of neighbouring slices."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray

_SHORT = 48  # up to this size, two matrix products are quicker than slicing


@dataclass(frozen=True)
class Penalty:
    """½ Σ_k ⟨W_k, P_k W_k⟩ with P_k = λ I + μ_k DᵀD, where D takes `order`th differences."""

    regularization: float
    smoothness: tuple[float, ...]
    order: int = 1

    def __bool__(self) -> bool:
        return bool(self.regularization or any(self.smoothness))

    def scaled(self, factor: float) -> "Penalty":
        """Return this penalty times `factor`."""
        weights = tuple(factor * weight for weight in self.smoothness)
        return Penalty(factor * self.regularization, weights, self.order)

    def apply(self, matrices: Sequence[Array]) -> list[Array]:
        """Return P_k times each matrix: at a point, the penalty's gradient."""
        products = [self.regularization * matrix for matrix in matrices]
        for mode, matrix in enumerate(matrices):
            if self.smoothness[mode]:
                products[mode] = products[mode] + self.roughness(mode, matrix)
        return products

    def roughness(self, mode: int, matrix: Array) -> Array:
        """Return μ_k DᵀD times `matrix`."""
        if isinstance(matrix, np.ndarray) and len(matrix) <= _SHORT:
            steps = differences(len(matrix), self.order, matrix.dtype)
            return self.smoothness[mode] * (steps.T @ (steps @ matrix))
        xp = arrays.namespace(matrix)
        if matrix.shape[0] <= self.order:
            return xp.zeros_like(matrix)
        for _ in range(self.order):
            matrix = matrix[1:, :] - matrix[:-1, :]
        edge = [xp.zeros_like(matrix[:1, :])] * self.order
        matrix = xp.concat([*edge, matrix, *edge])
        for _ in range(self.order):
            matrix = matrix[:-1, :] - matrix[1:, :]
        return self.smoothness[mode] * matrix

    def diagonal(self, mode: int) -> float:
        """Return the diagonal entry of μ_k DᵀD away from the ends."""
        return math.comb(2 * self.order, self.order) * self.smoothness[mode]

    def bound(self, mode: int) -> float:
        """Return a bound on the largest eigenvalue of P_k."""
        return self.regularization + 4.0**self.order * self.smoothness[mode]


@functools.lru_cache(32)
def differences(size: int, order: int, dtype: np.dtype[np.floating] | None = None) -> HostArray:
    """Return the matrix D."""
    return np.diff(np.eye(size, dtype=dtype), order, axis=0)
