"""Traces of products whose factors are sums of slices: x_s = tr Π_k Σ_j F_k[s, j] U_k(j)."""

import functools
import itertools
import operator
from collections.abc import Iterator, Sequence
from typing import Any

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._ext import products
from trmanifold._kernels import threads
from trmanifold._kernels.choice import vector_bytes
from trmanifold._kernels.compiled import CYCLES_PER_ROUND, own, reserve
from trmanifold._kernels.cores import permuted, reshaped

_HOST_ENTRIES, _DEVICE_ENTRIES = 2**14, 2**22  # of one mode's factors, at once


class Products:
    """The x_s of some features, and their derivatives in cores of the features' dtype."""

    def __init__(self, features: Sequence[Array]) -> None:
        self._features, self._xp = features, arrays.namespace(features[0])
        self._packed: dict[int, products.Products] = {}

    def __call__(self, cores: Sequence[Array], slopes: Array | None = None) -> Any:
        """Return every x_s, or the derivative of Σ slopes[s] x_s in each core, unconjugated."""
        like = self._features[0]
        if not (widest := vector_bytes([like, *cores, like if slopes is None else slopes])):
            return self._values(cores) if slopes is None else self._gradients(cores, slopes)
        if widest not in self._packed:
            self._packed[widest] = products.Products([*map(own, self._features)], widest)
        cores = [*map(own, cores)]
        entries, largest = sum(core.size for core in cores), max(len(core) for core in cores)
        cycles = (entries + len(cores) * largest**3) * cores[0].itemsize // 32 + 1
        workers = threads.worth_using(cycles * like.shape[0])
        size = workers * 2**7 * (entries + 8 * (len(cores) + 2) * largest**2)
        reserve(f"Measuring a ring of rank {largest}", size)
        slopes = None if slopes is None else own(slopes)
        alone = threads.better_alone(workers, cycles * like.shape[0])
        found = self._packed[widest](cores, slopes, workers, CYCLES_PER_ROUND // cycles + 1, alone)
        if slopes is None:
            return arrays.from_host(found, like)
        return [arrays.from_host(core, like) for core in found]

    def _values(self, cores: Sequence[Array]) -> Array:
        xp, pieces = self._xp, []
        for _, (*factors, last) in self._chunks(cores):
            pieces.append(xp.sum(functools.reduce(operator.matmul, factors) * last.mT, axis=(1, 2)))
        return xp.concat(pieces)

    def _gradients(self, cores: Sequence[Array], slopes: Array) -> list[Array]:
        totals: list[Array] = [0] * len(cores)
        for rows, factors in self._chunks(cores):
            before = [None, *itertools.accumulate(factors[:-1], operator.matmul)]
            after = slopes[rows][:, None, None] * arrays.identity(cores[0].shape[0], slopes)
            for k in reversed(range(len(cores))):
                others = reshaped(after @ before[k] if k else after, after.shape[0], -1)
                totals[k] = totals[k] + self._features[k][rows, :].mT @ others
                after = factors[k] @ after if k else None
        pairs = zip(totals, cores, strict=True)
        return [permuted(reshaped(t, -1, c.shape[2], c.shape[0]), 2, 0, 1) for t, c in pairs]

    def _chunks(self, cores: Sequence[Array]) -> Iterator[tuple[slice, list[Array]]]:
        tables = [reshaped(permuted(core, 1, 0, 2), core.shape[1], -1) for core in cores]
        entries = _HOST_ENTRIES if arrays.is_on_host(self._features[0]) else _DEVICE_ENTRIES
        count, step = self._features[0].shape[0], entries // max(t.shape[1] for t in tables) + 64
        for start in range(0, count, step):
            rows = slice(start, min(start + step, count))
            parts = zip(self._features, tables, cores, strict=True)
            yield rows, [reshaped(f[rows, :] @ t, -1, c.shape[0], c.shape[2]) for f, t, c in parts]
