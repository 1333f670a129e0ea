"""A metric at one point: the operator that it applies, and its inverse."""

import functools
import math
import operator
from collections.abc import Callable, Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, doubled
from trmanifold._geometry.tangent import TangentVector

_TINY = 2.0**-100  # in float32 a smaller sum may have lost terms to underflow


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
    """The blocks of all modes, each times 4 to its exponent, as H_k may be out of range.

    `owner` names the metric in errors, unless it is `checked`.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        owner: object,
        *,
        checked: bool = False,
        exponents: Sequence[int] = (),
    ) -> None:
        self._blocks, self._owner, self._checked = blocks, owner, checked
        self.exponents = exponents if any(exponents) else ()

    def apply(self, vector: Sequence[Array]) -> TangentVector:
        return self._mapped([b.apply for b in self._blocks], vector, 1)

    def solve(self, vector: Sequence[Array]) -> TangentVector:
        if not self.is_definite():
            raise ValueError(
                f"The matrices of {self._owner} are not positive definite at this point, or "
                "overflow. Give the metric a larger shift (delta), or work in float64."
            )
        return self._mapped([b.solve for b in self._blocks], vector, -1)

    def is_definite(self) -> bool:
        """Factorise the blocks, and tell whether that worked."""
        if not self._checked:
            evidence = [array for b in self._blocks for array in b.evidence()]
            self._checked = not evidence or arrays.all_finite(evidence)
        return self._checked

    def inner(self, first: Sequence[Array], second: Sequence[Array]) -> tuple[float, int]:
        """Return m and e, where the inner product is m 4ᵉ."""
        with np.errstate(over="ignore", invalid="ignore"):
            product = 0.0 if self.exponents else arrays.dot(self.apply(first), second)
        if _TINY < abs(product) < math.inf:
            return product, 0
        terms, exponents = [], self.exponents or [0] * len(first)
        for b, exponent, *parts in zip(self._blocks, exponents, first, second, strict=True):
            sizes = [math.frexp(float(arrays.namespace(x).max(abs(x))))[1] for x in parts]
            left, right = (doubled(x, -size) for x, size in zip(parts, sizes, strict=True))
            terms.append((arrays.dot([b.apply(left)], [right]), 2 * exponent + sum(sizes)))
        top = max((power for term, power in terms if term), default=0) // 2
        return sum(math.ldexp(term, power - 2 * top) for term, power in terms), top

    def within_range(self) -> "Operator":
        """Return a multiple of this operator whose largest block is in range."""
        exponents = [exponent - max(self.exponents) for exponent in self.exponents]
        return Operator(self._blocks, self._owner, exponents=exponents)

    def _mapped(
        self, maps: list[Callable[[Array], Array]], vector: Sequence[Array], sign: int
    ) -> TangentVector:
        if not self.exponents:
            return TangentVector(map(operator.call, maps, vector))
        # Half of the factor on each side keeps the block's input between the vector and the result.
        parts = zip(maps, vector, (sign * exponent for exponent in self.exponents), strict=True)
        return TangentVector(doubled(f(doubled(part, e)), e) for f, part, e in parts)


class GramOperator(Operator):
    """The usual case, in half the time: one matrix for each mode, in range and inverted."""

    def __init__(self, grams: list[Array], inverses: list[Array]) -> None:
        self._grams, self._inverses = grams, inverses
        self.exponents, self._checked, self._owner = (), True, None

    @functools.cached_property
    def _blocks(self) -> Sequence[Block]:  # type: ignore[override]
        return list(map(SharedBlock, self._grams))

    def apply(self, vector: Sequence[Array]) -> TangentVector:
        return TangentVector(map(np.dot, vector, self._grams))

    def solve(self, vector: Sequence[Array]) -> TangentVector:
        return TangentVector(map(np.dot, vector, self._inverses))


def shifted(gram: Array, shift: Array | float) -> Array:
    """Return ``gram + shift I``, also for a stack."""
    return gram + shift * arrays.identity(gram.shape[-1], gram)


def mean_eigenvalue(gram: Array) -> Array:
    """Return the mean eigenvalue of a matrix or of a whole stack."""
    if type(gram) is np.ndarray and gram.ndim == 2:  # a third of the time
        return gram.trace().real / len(gram)
    xp = arrays.namespace(gram)
    diagonal = arrays.real(xp.linalg.diagonal(gram))
    return xp.sum(diagonal) / math.prod(diagonal.shape)


def relative_shift(gram: Array, share: float, otherwise: float = 1.0) -> Array:
    """Return `share` of the mean eigenvalue, or `otherwise` for a zero matrix."""
    xp, shift = arrays.namespace(gram), share * mean_eigenvalue(gram)
    usable = shift > xp.finfo(gram.dtype).smallest_normal
    if xp is np and usable:
        return shift
    return xp.where(usable, shift, xp.full_like(shift, otherwise))


def rounding_share(gram: Array) -> float:
    """Return the relative shift that keeps a singular Gram matrix safe to invert."""
    return float(arrays.epsilon(gram) ** (2 / 3) * 10)
