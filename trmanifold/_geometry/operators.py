"""A metric at one point: the operator that it applies, and its inverse."""

import functools
import math
from collections.abc import Sequence

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._geometry.tangent import TangentVector


class Block:
    """The identity on one mode, and the base of the other blocks."""

    def apply(self, matrix: Array) -> Array:
        return matrix

    def solve(self, matrix: Array) -> Array:
        return matrix

    def evidence(self) -> list[Array]:
        """Factorise, and return arrays that are finite only if the block is positive definite."""
        return []


class SharedBlock(Block):
    """ξ ↦ ξ H, with one matrix H for all the slices of a mode."""

    def __init__(self, gram: Array) -> None:
        self._gram = gram

    @functools.cached_property
    def _inverse(self) -> Array:
        root = arrays.inverse_cholesky(self._gram)
        return arrays.hermitian(root) @ root

    def apply(self, matrix: Array) -> Array:
        return matrix @ self._gram

    def solve(self, matrix: Array) -> Array:
        return matrix @ self._inverse

    def evidence(self) -> list[Array]:
        return [self._inverse]


class SliceBlocks(Block):
    """Row i of ξ times its own matrix H[i]."""

    def __init__(self, grams: Array) -> None:
        self._grams, self._xp = grams, arrays.namespace(grams)

    def apply(self, matrix: Array) -> Array:
        return (self._grams.mT @ matrix[..., None])[..., 0]

    def solve(self, matrix: Array) -> Array:
        return self._xp.linalg.solve(self._grams.mT, matrix[..., None])[..., 0]

    def evidence(self) -> list[Array]:
        return [self._xp.linalg.diagonal(arrays.cholesky(self._grams))]


def block(gram: Array) -> Block:
    """Return the block for one mode's matrix, or stack of matrices."""
    return SharedBlock(gram) if gram.ndim == 2 else SliceBlocks(gram)


class Operator:
    """The blocks of all modes. `owner` names the metric in errors, unless it is `checked`."""

    def __init__(self, blocks: Sequence[Block], owner: object, *, checked: bool = False) -> None:
        self._blocks, self._owner, self._checked = blocks, owner, checked

    def apply(self, vector: Sequence[Array]) -> TangentVector:
        return TangentVector([b.apply(part) for b, part in zip(self._blocks, vector, strict=True)])

    def solve(self, vector: Sequence[Array]) -> TangentVector:
        if not self._checked:
            evidence = [array for b in self._blocks for array in b.evidence()]
            if evidence and not arrays.all_finite(evidence):
                raise ValueError(
                    f"The matrices of {self._owner} are not positive definite at this point, or "
                    "overflow. Give the metric a larger shift (delta), or work in float64."
                )
            self._checked = True
        return TangentVector([b.solve(part) for b, part in zip(self._blocks, vector, strict=True)])


def shifted(gram: Array, shift: Array | float) -> Array:
    """Return ``gram + shift I``, also for a stack."""
    return gram + shift * arrays.identity(gram.shape[-1], gram)


def mean_eigenvalue(gram: Array) -> Array:
    """Return the mean eigenvalue of a matrix or of a whole stack."""
    xp = arrays.namespace(gram)
    diagonal = arrays.real(xp.linalg.diagonal(gram))
    return xp.sum(diagonal) / math.prod(diagonal.shape)


def relative_shift(gram: Array, share: float) -> Array:
    """Return `share` of the mean eigenvalue; for a zero matrix, which has no scale, 1."""
    xp, shift = arrays.namespace(gram), share * mean_eigenvalue(gram)
    return xp.where(shift > xp.finfo(gram.dtype).smallest_normal, shift, xp.ones_like(shift))


def rounding_share(gram: Array) -> float:
    """Return the relative shift that keeps a singular Gram matrix safe to invert."""
    return float(arrays.epsilon(gram) ** (2 / 3) * 10)
