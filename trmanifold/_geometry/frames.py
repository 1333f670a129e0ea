"""The linear algebra of one tangent space: vectors, covectors, and the metric between them."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from trmanifold._base import arrays
from trmanifold._geometry.operators import Operator
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.cores import reshaped

# Each Pymanopt manifold has types of its own for these.
AnyPoint: TypeAlias = Any
Vector: TypeAlias = Any
Covector: TypeAlias = Any
Packed: TypeAlias = Any
Scalar: TypeAlias = Any  # a float, or a number that is still on its device; see `read`


def read(*scalars: Scalar) -> list[float]:
    """Turn scalars into floats, waiting only once for their device."""
    if isinstance(scalars[0], float):
        return list(scalars)
    return list(arrays.to_host(arrays.namespace(scalars[0]).stack(scalars)).tolist())


class Frame:
    """A tangent space of any Pymanopt manifold. A covector is the vector that represents it."""

    def __init__(self, manifold: Manifold, point: AnyPoint) -> None:
        self._manifold, self._point = manifold, point

    def lower(self, vector: Vector) -> Covector:
        """Apply the metric."""
        return vector

    def sharpen(self, covector: Covector) -> Vector:
        """Apply the metric's inverse."""
        return covector

    def pair(self, covector: Covector, vector: Vector) -> Scalar:
        """Apply a covector to a vector."""
        return self.dot(covector, vector)

    def carried(self, source: "Frame", vector: Vector) -> Vector:
        """Transport a vector here from another frame."""
        return self._manifold.transport(source._point, self._point, vector)

    def packed(self, vector: Vector | Covector) -> Packed:
        """Return the form in which arithmetic and `dot` are quickest."""
        return vector

    def unpacked(self, packed: Packed) -> Vector | Covector:
        """Undo `packed`."""
        return packed

    def dot(self, covector: Packed, vector: Packed) -> Scalar:
        """Pair two `packed` values."""
        return float(self._manifold.inner_product(self._point, covector, vector))


class Subspace:
    """The directions in which a point of a ring manifold may move. Here, all."""

    def vector(self, vector: TangentVector) -> TangentVector:
        """Project, orthogonally in the metric."""
        return vector

    def covector(self, covector: TangentVector) -> TangentVector:
        """Apply the transpose of that projection."""
        return covector


class RingFrame(Frame):
    """A tangent space of a ring manifold. Its covectors are Euclidean gradients."""

    def __init__(
        self, operator: Operator, subspace: Subspace, shapes: Sequence[tuple[int, int]]
    ) -> None:
        self.operator, self.subspace, self._shapes = operator, subspace, shapes

    def lower(self, vector: Vector) -> TangentVector:
        return self.operator.apply(vector)

    def sharpen(self, covector: Covector) -> TangentVector:
        return self.subspace.vector(self.operator.solve(self.subspace.covector(covector)))

    def pair(self, covector: Covector, vector: Vector) -> Scalar:
        if type(covector[0]) is np.ndarray:
            return arrays.dot(covector, vector)
        return self.dot(self.packed(covector), self.packed(vector))

    def carried(self, source: Frame, vector: Vector) -> Vector:
        return self.subspace.vector(vector)

    def packed(self, vector: Vector | Covector) -> Packed:
        return arrays.namespace(vector[0]).concat(list(vector), axis=None)

    def unpacked(self, packed: Packed) -> TangentVector:
        parts, end = TangentVector(), 0
        for rows, columns in self._shapes:
            start, end = end, end + rows * columns
            parts.append(reshaped(packed[start:end], rows, columns))
        return parts

    def dot(self, covector: Packed, vector: Packed) -> Scalar:
        if type(covector) is np.ndarray:
            return arrays.dot([covector], [vector])
        return arrays.real(arrays.conj(covector) @ vector)
