"""Traces of products whose factors are sums of slices: x_s = tr Π_k Σ_j F_k[s, j] U_k(j)."""

import functools
import itertools
import operator
from collections.abc import Iterator, Sequence

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._kernels.cores import permuted, reshaped

_HOST_ENTRIES, _DEVICE_ENTRIES = 2**14, 2**22  # of one mode's factors, at once


class Products:
    """The x_s of some features, and their derivatives in the cores, which have the same dtype."""

    def __init__(self, features: Sequence[Array]) -> None:
        self._features, self._xp = features, arrays.namespace(features[0])

    def values(self, cores: Sequence[Array]) -> Array:
        """Return every x_s."""
        xp, pieces = self._xp, []
        for _, (*factors, last) in self._chunks(cores):
            pieces.append(xp.sum(functools.reduce(operator.matmul, factors) * last.mT, axis=(1, 2)))
        return xp.concat(pieces)

    def gradients(self, cores: Sequence[Array], slopes: Array) -> list[Array]:
        """Return the derivative of Σ slopes[s] x_s in each core. Nothing is conjugated."""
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
