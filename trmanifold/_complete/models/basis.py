"""A product basis of a grid, in which a field's covariance is diagonal."""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import scipy  # its submodules load on first use

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray

_FEWEST_WAVES = 64  # on a shorter mode a matrix is as fast, and needs no margin
_MOST_VECTORS = 512  # a longer mode's covariance costs too much, and is too poorly known


@dataclass(frozen=True, eq=False)
class Basis:
    """Waves along some modes, and the columns of an orthogonal matrix along each of the others.

    Its methods take a stack of tensors. Waves are periodic, so `shape` has a margin between the
    ends of an ordered mode. Unlike cosines they tell one diagonal from the other, as traffic needs.
    """

    shape: tuple[int, ...]
    vectors: Mapping[int, Array]

    @classmethod
    def of(cls, shape: tuple[int, ...], ordered: tuple[int, ...], like: Array) -> "Basis":
        """Start with cosines on the modes whose vectors can be learned."""
        sizes, vectors = list(shape), {}
        for mode, size in enumerate(shape):
            learnable = size <= _MOST_VECTORS and 2 * size**2 <= math.prod(shape)
            if size < _FEWEST_WAVES or (learnable and mode not in ordered):
                vectors[mode] = arrays.floats_like(scipy.fft.dct(np.eye(size), norm="ortho"), like)
            else:
                sizes[mode] = scipy.fft.next_fast_len(size + size // 10 * (mode in ordered), True)
        return cls(tuple(sizes), vectors)

    @property
    def waves(self) -> list[int]:
        return [mode for mode in range(len(self.shape)) if mode not in self.vectors]

    def frequencies(self, mode: int) -> HostArray:
        """Return the half-periods of each wave or first vector, as the coefficients are ordered."""
        size = self.shape[mode]
        if mode in self.vectors:
            return np.arange(size, dtype=float)
        transform = np.fft.rfftfreq if mode == self.waves[-1] else np.fft.fftfreq
        return 2 * size * transform(size)

    def analyse(self, stack: Array) -> Array:
        """Return the coefficients."""
        for mode, vectors in self.vectors.items():
            stack = times(stack, vectors, mode + 1)
        axes = [mode + 1 for mode in self.waves]
        return _fft(stack).rfftn(stack, axes=axes, norm="ortho") if axes else stack

    def synthesise(self, stack: Array) -> Array:
        """Undo `analyse`."""
        if axes := [mode + 1 for mode in self.waves]:
            sizes = [self.shape[mode] for mode in self.waves]
            stack = _fft(stack).irfftn(stack, s=sizes, axes=axes, norm="ortho")
        for mode, vectors in self.vectors.items():
            stack = times(stack, vectors.mT, mode + 1)
        return stack

    def filter(self, stack: Array, gains: Array) -> Array:
        """Multiply each coefficient by its gain."""
        return self.synthesise(self.analyse(stack) * gains)


def times(tensor: Array, matrix: Array, axis: int) -> Array:
    """Contract an axis of `tensor` with the rows of `matrix`."""
    xp, shape = arrays.namespace(tensor), tensor.shape
    after = math.prod(shape[axis + 1 :])
    if after == 1:
        product = xp.reshape(tensor, (-1, shape[axis])) @ matrix
    else:
        product = matrix.mT @ xp.reshape(tensor, (-1, shape[axis], after))
    return xp.reshape(product, (*shape[:axis], -1, *shape[axis + 1 :]))


def _fft(array: Array) -> Array:
    return scipy.fft if isinstance(array, np.ndarray) else arrays.namespace(array).fft
