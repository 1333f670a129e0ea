"""Array-API algebra on cores, and on polynomials in a step s whose coefficients are arrays."""

import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array

Polynomial: TypeAlias = list[Array]  # coefficients, from the constant one up


def bonds(rank: Sequence[int]) -> list[tuple[int, int]]:
    """Return the ranks on the left and right of each core."""
    return list(zip(rank, (*rank[1:], rank[0]), strict=True))


def permuted(array: Array, *axes: int) -> Array:
    """Return a view of `array` with its axes in the given order."""
    if type(array) is np.ndarray:  # a third of the time, which small problems feel
        return array.transpose(axes)
    return arrays.namespace(array).permute_dims(array, axes)


def reshaped(array: Array, *shape: int) -> Array:
    """Return `array` in the given shape."""
    if type(array) is np.ndarray:
        return array.reshape(shape)
    return arrays.namespace(array).reshape(array, shape)


def slices_of(core: Array, *axes: int) -> Array:
    """Return `permuted`, but contiguous, so that gathering its slices is quick."""
    stack = permuted(core, *axes)
    return reshaped(reshaped(stack, -1), *stack.shape)


def unfold(core: Array, backwards: bool = False) -> Array:
    """Return the matrix W with ``W[i, a + b * r] = core[a, i, b]``, or ``core[b, i, a]``."""
    slices = permuted(core, 1, 0, 2) if backwards else permuted(core, 1, 2, 0)
    return reshaped(slices, core.shape[1], -1)


def fold(unfolding: Array, left_rank: int, backwards: bool = False) -> Array:
    """Undo `unfold`."""
    slices = reshaped(unfolding, unfolding.shape[0], -1, left_rank)
    return permuted(slices, 1, 0, 2) if backwards else permuted(slices, 2, 0, 1)


def merge(left: Array, right: Array) -> Array:
    """Return the core whose slice ``i * n + j`` is the product of slices i and j of two cores."""
    bond = left.shape[2]
    product = reshaped(left, -1, bond) @ reshaped(right, bond, -1)
    return reshaped(product, left.shape[0], -1, right.shape[2])


def convolve(
    left: Polynomial,
    right: Polynomial,
    terms: int,
    product: Callable[[Array, Array], Array] = operator.matmul,
) -> Polynomial:
    """Multiply two polynomials, keeping at most `terms` coefficients."""
    if len(left) == len(right) == 1:
        return [product(left[0], right[0])]
    result = []
    for power in range(min(terms, len(left) + len(right) - 1)):
        first, *rest = range(max(0, power - len(right) + 1), min(power + 1, len(left)))
        total = product(left[first], right[power - first])
        for k in rest:
            total = total + product(left[k], right[power - k])
        result.append(total)
    return result


class Arc:
    """Neighbouring cores merged into one `table`, whose gradient can be split among them again."""

    def __init__(self, cores: Sequence[Polynomial], terms: int) -> None:
        self._merges = []
        self.table = cores[0]
        for core in cores[1:]:
            self._merges.append((self.table, core))
            self.table = convolve(self.table, core, terms, merge)

    def split(self, gradient: Polynomial) -> list[Polynomial]:
        """Turn the table's gradient into one per core, by the chain rule."""
        terms, parts = len(gradient), []
        for left, right in reversed(self._merges):
            bond = right[0].shape[0]
            lefts = [reshaped(core, -1, bond).mT for core in left[:terms]]
            rights = [reshaped(core, bond, -1).mT for core in right[:terms]]
            flat = [reshaped(part, lefts[0].shape[1], -1) for part in gradient]
            parts.append([reshaped(g, *right[0].shape) for g in convolve(lefts, flat, terms)])
            gradient = [reshaped(g, *left[0].shape) for g in convolve(flat, rights, terms)]
        return [gradient, *reversed(parts)]
