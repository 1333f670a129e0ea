"""The quadratic penalty on the cores: their size, and the differences of neighbouring slices."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.fft

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray

_LARGEST_DENSE = 400  # beyond this size a Fourier transform is faster than a matrix product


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
        xp = arrays.namespace(matrix)
        if matrix.shape[0] <= self.order:
            return xp.zeros_like(matrix)
        for _ in range(self.order):
            matrix = matrix[1:, :] - matrix[:-1, :]
        edge = xp.zeros_like(matrix[:1, :])
        for _ in range(self.order):
            padded = xp.concat([edge, matrix, edge])
            matrix = padded[:-1, :] - padded[1:, :]
        return self.smoothness[mode] * matrix

    def bound(self, mode: int) -> float:
        """Return a bound on the largest eigenvalue of P_k."""
        return self.regularization + 4.0**self.order * self.smoothness[mode]

    def solver(self, mode: int, size: int, shifts: Array) -> Callable[[Array], Array]:
        """Return a solver of (μ_k DᵀD + shifts[j] I) x = matrix[:, j] for every column j."""
        xp, weight = arrays.namespace(shifts), self.smoothness[mode]
        if size <= _LARGEST_DENSE:
            spectrum, basis = (arrays.floats_like(a, shifts) for a in _eigenpairs(size, self.order))
            divisor = weight * spectrum[:, None] + shifts
            return lambda matrix: basis @ (basis.mT @ matrix / divisor)
        # Mirrored about its end a column is periodic, and then the Fourier basis diagonalises DᵀD.
        # Second differences, and padding to a fast length, make that a little off at the ends,
        # which a preconditioner can afford.
        half = scipy.fft.next_fast_len(size, real=True)
        spectrum = (2 * np.sin(np.linspace(0, math.pi / 2, half + 1))) ** (2 * self.order)
        gains = 1 / (arrays.floats_like(weight * spectrum[:, None], shifts) + shifts)

        def solve(matrix: Array) -> Array:
            gap = xp.zeros_like(matrix[: 2 * (half - size), :])
            waves = xp.fft.rfft(xp.concat([matrix, gap, xp.flip(matrix, axis=0)]), axis=0)
            return xp.fft.irfft(waves * gains, n=2 * half, axis=0)[:size, :]

        return solve


@functools.lru_cache(16)
def _eigenpairs(size: int, order: int) -> tuple[HostArray, HostArray]:
    differences = np.diff(np.eye(size), order, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    values[:order] = 0  # constants, and for second differences straight lines
    return values, vectors
