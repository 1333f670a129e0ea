"""Arithmetic and indexing on lists of cores, in array-API code."""

import math
import numbers
from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array
from trmanifold._kernels import dense
from trmanifold._kernels.cores import merge, permuted, reshaped

Cores: TypeAlias = Sequence[Array]


def turned(cores: Cores, start: int) -> list[Array]:
    """Return the same ring, read from the core `start` on."""
    return [*cores[start:], *cores[:start]]


def balanced(cores: Cores) -> list[Array]:
    """Even out cores whose sizes differ so much that a product of some could leave the range."""
    if any(map(arrays.is_traced, cores)):
        return list(cores)
    xp = arrays.namespace(cores[0])
    powers = np.frexp(arrays.to_host(xp.stack([xp.max(abs(core)) for core in cores])))[1]
    surplus = np.cumsum(powers - powers.mean()).round().astype(int)
    if np.ptp(surplus) < 32:
        return list(cores)
    shifts = zip(cores, np.diff(surplus, prepend=0).tolist(), strict=True)
    return [arrays.doubled(core, -shift) for core, shift in shifts]


def padded(core: Array, left: int, right: int, top: int = 0, start: int = 0) -> Array:
    """Put each slice at row `top` and column `start` of a zero matrix of the given shape."""
    for axis, before, size in (0, top, left), (2, start, right):
        shapes = (
            (*core.shape[:axis], count, *core.shape[axis + 1 :])
            for count in (before, size - before - core.shape[axis])
        )
        head, tail = (arrays.floats_like(np.zeros(shape), core) for shape in shapes)
        core = arrays.namespace(core).concat([head, core, tail], axis=axis)
    return core


def added(first: Cores, second: Cores) -> list[Array]:
    """Return the sum: diagonal blocks that share the first bond, so rounding can merge them."""
    offsets = [0, *(core.shape[0] for core in first[1:]), 0]
    result = []
    for a, b, top, start in zip(first, second, offsets, offsets[1:], strict=False):
        sides = max(a.shape[0], top + b.shape[0]), max(a.shape[2], start + b.shape[2])
        result.append(padded(a, *sides) + padded(b, *sides, top, start))
    return result


def multiplied(first: Cores, second: Cores) -> list[Array]:
    """Return the entrywise product, whose slices are Kronecker products."""
    pairs = list(zip(balanced(first), balanced(second), strict=True))
    size = 16 * sum(math.prod((*a.shape, b.shape[0], b.shape[2])) for a, b in pairs)
    checks.fits_in_memory("The product, whose ranks multiply,", size, "Round the factors first.")
    products = (a[:, None, :, :, None] * b[None, :, :, None, :] for a, b in pairs)
    return [reshaped(p, p.shape[0] * p.shape[1], p.shape[2], -1) for p in products]


def inner(first: Cores, second: Cores) -> Array:
    """Return the sum of the entrywise product, with the first factor conjugated."""
    trace, root = arrays.fused(_cycle, first[0])(list(first), list(second))
    return root * trace * root


def norm(cores: Cores) -> Array:
    """Return the Frobenius norm."""
    trace, root = arrays.fused(_cycle, cores[0])(list(cores), list(cores))
    return root * abs(trace) ** 0.5


def _cycle(first: Cores, second: Cores) -> tuple[Array, Array]:
    """Return t and s with t s² = tr Π_k Σ_i conj A_k(i) ⊗ B_k(i), such that neither overflows."""
    bonds = [a.shape[0] * b.shape[0] for a, b in zip(first, second, strict=True)]
    count, start, exponent = min(bonds), bonds.index(min(bonds)), 0.0
    checks.fits_in_memory("Contracting two rings", 16 * count * max(bonds), "Lower the ranks.")
    xp = arrays.namespace(arrays.detached(first[0]))

    def scaled(array: Array) -> Array:
        """Divide by a power of 4, which rounds nothing, a little short of the largest entry."""
        nonlocal exponent
        largest = xp.max(abs(arrays.detached(array)))
        shift = xp.trunc(0.495 * xp.log2(largest + arrays.cast(largest == 0, largest)))
        exponent = exponent + shift
        return array / 4.0**shift

    product = arrays.floats_like(np.eye(count), first[0])
    for a, b in zip(turned(first, start), turned(second, start), strict=True):
        a, b = scaled(arrays.conj(a)), scaled(b)
        (p, n, q), (r, _, s) = a.shape, b.shape
        if count * n * (p + s) < p * s * (n + count):  # as for a train: cheaper than forming T_k
            half = permuted(reshaped(product, count, p, r), 0, 2, 1) @ reshaped(a, p, -1)
            product = permuted(reshaped(half, count, r * n, q), 0, 2, 1) @ reshaped(b, -1, s)
        else:
            pairs = reshaped(permuted(a, 0, 2, 1), -1, n) @ reshaped(permuted(b, 1, 0, 2), n, -1)
            product = product @ reshaped(
                permuted(reshaped(pairs, p, q, r, s), 0, 2, 1, 3), p * r, -1
            )
        product = scaled(reshaped(product, count, -1))
    return arrays.namespace(product).linalg.trace(product), 2.0**exponent


def indexed(cores: Cores, key: object) -> Array:
    """Return the part of the tensor that NumPy's basic index `key` picks."""
    picks, shape = _picks(key, [core.shape[1] for core in cores])
    bits = arrays.namespace(cores[0]).finfo(cores[0].dtype).bits
    size = math.prod(shape) * bits // (4 if arrays.is_complex(cores[0]) else 8)
    fix = "Compute only the entries that you need, with at() or predict()."
    checks.fits_in_memory(f"The full tensor of shape {shape}", size, fix)
    if not size:
        return arrays.floats_like(np.zeros(shape), cores[0])
    parts: list[Array] = []
    for core, pick in zip(balanced(cores), picks, strict=True):
        if pick != range(core.shape[1]):
            ids = arrays.from_host(np.arange(pick.start, pick.stop, pick.step), core)
            core = permuted(arrays.take(permuted(core, 1, 0, 2), ids), 1, 0, 2)
        lone = parts and 1 in (len(pick), parts[-1].shape[1])  # a single slice joins its neighbour
        parts.append(merge(parts.pop(), core) if lone else core)
    if len(parts) == 1:
        parts.append(arrays.floats_like(np.eye(parts[0].shape[0])[:, None], parts[0]))
    return reshaped(dense.contract(parts), *shape)[() if not shape else ...]


def _picks(key: object, sizes: list[int]) -> tuple[list[range], tuple[int, ...]]:
    """Return the indices of each mode, and the result's shape."""
    items: list[Any] = list(key) if isinstance(key, tuple) else [key]
    for item in items:
        basic = item is None or item is ... or isinstance(item, numbers.Integral | slice)
        if not basic or isinstance(item, bool):
            raise IndexError(
                f"A ring takes integers, slices, ... and None as indices, got "
                f"{type(item).__name__}. For a list of entries, use ring.at(indices)."
            )
    spare = len(sizes) - len(items) + items.count(None) + items.count(...)
    if spare < 0 or items.count(...) > 1:
        raise IndexError(f"Too many indices for a ring of order {len(sizes)}: {key}.")
    place = items.index(...) if ... in items else len(items)
    items[place : place + 1] = [slice(None)] * spare
    picks: list[range] = []
    shape = []
    for item in items:
        if item is None:
            shape.append(1)
        elif isinstance(item, slice):
            picks.append(range(sizes[len(picks)])[item])
            shape.append(len(picks[-1]))
        elif -(size := sizes[len(picks)]) <= int(item) < size:
            picks.append(range(int(item) % size, int(item) % size + 1))
        else:
            raise IndexError(f"Index {item} is out of range for mode {len(picks)} of size {size}.")
    return picks, tuple(shape)
