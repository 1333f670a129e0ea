"""The coordinates in which the features of product measurements are orthonormal.

Features that are not orthonormal make the Hessian's block G_k ⊗ H_k, with G_k = R_kᴴ R_k their Gram
matrix. The paper's metric is then taken in the coordinates R_k W_k, where they are.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._geometry.operators import Operator
from trmanifold._geometry.tangent import TangentVector
from trmanifold._problem.measurements import safe_norm
from trmanifold._problem.penalty import Penalty


class Root(NamedTuple):
    """R and its inverse, where RᴴR is the Gram matrix of a mode's features at mean eigenvalue 1."""

    matrix: Array
    inverse: Array


def root_of(epsilon: float, features: HostArray) -> tuple[HostArray, HostArray]:
    """Return R and R⁻¹. Columns are brought to one length first, as powers of x have none."""
    count = features.shape[1]
    features = features.astype(np.result_type(features, np.float64)) / safe_norm(features)
    lengths = np.array([safe_norm(column) or count**-0.5 for column in features.T])
    _, sizes, turn = np.linalg.svd(np.linalg.qr(features / lengths, mode="r"))
    sizes = np.pad(sizes, (0, count - len(sizes)))
    # What the features cannot see keeps its scale, and what they barely see gets a bounded one.
    sizes = np.where(sizes < 100 * epsilon, 1.0, np.maximum(sizes, 10 * epsilon**0.5))
    lengths = lengths * math.sqrt(count)
    return sizes[:, None] * turn * lengths, arrays.hermitian(turn / lengths / sizes[:, None])


class WhitenedOperator(Operator):
    """An operator that acts in the coordinates R_k ξ_k."""

    def __init__(self, operator: Operator, roots: Sequence[Root]) -> None:
        self._operator, self._roots, self.exponents = operator, roots, ()

    def apply(self, vector: Point) -> TangentVector:
        pairs = zip(self._roots, self._operator.apply(whitened(self._roots, vector)), strict=True)
        return TangentVector([arrays.hermitian(root.matrix) @ part for root, part in pairs])

    def solve(self, vector: Point) -> TangentVector:
        pairs = zip(self._roots, vector, strict=True)
        found = self._operator.solve([arrays.hermitian(r.inverse) @ part for r, part in pairs])
        return TangentVector(unwhitened(self._roots, found))

    def inner(self, first: Point, second: Point) -> tuple[float, int]:
        return self._operator.inner(whitened(self._roots, first), whitened(self._roots, second))


def whitened(roots: Sequence[Root], matrices: Point) -> list[Array]:
    """Return the R_k W_k. Entries have no roots, as they need no change of basis."""
    return [roots[k].matrix @ part if roots else part for k, part in enumerate(matrices)]


def unwhitened(roots: Sequence[Root], matrices: Point) -> list[Array]:
    """Undo `whitened`."""
    return [roots[k].inverse @ part if roots else part for k, part in enumerate(matrices)]


def diagonalised(root: Root, penalty: Penalty, mode: int) -> tuple[Root, Array]:
    """Return Qᴴ R, with the unitary Q that makes R⁻ᴴ P_k R⁻¹ diagonal, and that diagonal."""
    inverse, like = arrays.to_host(root.inverse), root.inverse
    steps = math.sqrt(penalty.smoothness[mode]) * np.diff(inverse, penalty.order, axis=0)
    factor = np.concatenate([math.sqrt(penalty.regularization) * inverse, steps])
    _, sizes, turn = np.linalg.svd(factor, full_matrices=False)
    turn, diagonal = arrays.floats_like(turn, like), arrays.floats_like(sizes**2, arrays.real(like))
    return Root(turn @ root.matrix, root.inverse @ arrays.hermitian(turn)), diagonal
