"""A block of the metric that holds the smoothness penalty, which couples a mode's slices."""

import functools
import math

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._geometry.operators import Block
from trmanifold._problem.penalty import Penalty, differences

_LARGEST_DENSE = 400  # beyond this size a Fourier transform is faster than a matrix product


class Spectrum:
    """The eigenvalues and eigenvectors of DᵀD on one mode, on the device of `like`."""

    def __init__(self, size: int, order: int, like: Array) -> None:
        self._basis: Array | None = None
        if size <= _LARGEST_DENSE:
            values, basis = _eigenpairs(size, order)
            self._basis = arrays.floats_like(basis, like)
        else:
            import scipy.fft  # slow to import, and seldom needed

            # Mirrored about its end a column is periodic, and then the Fourier basis diagonalises
            # DᵀD. Second differences, and padding to a fast length, make that a little off at the
            # ends, which a preconditioner can afford.
            half = scipy.fft.next_fast_len(size, real=True)
            values = (2 * np.sin(np.linspace(0, math.pi / 2, half + 1))) ** (2 * order)
        self.values = arrays.floats_like(values[:, None], arrays.real(like))

    def filtered(self, matrix: Array, gains: Array) -> Array:
        """Multiply each column's components by its column of `gains`."""
        if self._basis is not None:
            return self._basis @ (self._basis.mT @ matrix * gains)
        xp, size, half = arrays.namespace(matrix), matrix.shape[0], gains.shape[0] - 1
        gap = xp.zeros_like(matrix[: 2 * (half - size), :])
        if arrays.is_complex(matrix):  # the filter is real
            parts = self.filtered(xp.real(matrix), gains), self.filtered(xp.imag(matrix), gains)
            return parts[0] + 1j * parts[1]
        waves = xp.fft.rfft(xp.concat([matrix, gap, xp.flip(matrix, axis=0)]), axis=0)
        return xp.fft.irfft(waves * gains, n=2 * half, axis=0)[:size, :]


@functools.lru_cache(16)
def _eigenpairs(size: int, order: int) -> tuple[HostArray, HostArray]:
    steps = differences(size, order)
    values, vectors = np.linalg.eigh(steps.T @ steps)
    values[:order] = 0  # constants, and for second differences straight lines
    return values, vectors


class SmoothBlock(Block):
    """ξ ↦ ξ H + μ DᵀD ξ, which H's eigenvectors split into one system per column."""

    def __init__(self, gram: Array, penalty: Penalty, mode: int, spectrum: Spectrum) -> None:
        self._gram, self._spectrum, self._weight = gram, spectrum, penalty.smoothness[mode]
        self._roughness = functools.partial(penalty.roughness, mode)

    @functools.cached_property
    def _factors(self) -> tuple[Array, Array]:
        xp = arrays.namespace(self._gram)
        values, vectors = xp.linalg.eigh(self._gram)
        values = xp.maximum(values, arrays.epsilon(values) * values[-1])
        return vectors, 1 / (self._weight * self._spectrum.values + values)

    def apply(self, matrix: Array) -> Array:
        return matrix @ self._gram + self._roughness(matrix)

    def solve(self, matrix: Array) -> Array:
        vectors, gains = self._factors
        return self._spectrum.filtered(matrix @ vectors, gains) @ arrays.hermitian(vectors)

    def evidence(self) -> list[Array]:
        return [self._gram]
