"""Rings whose cores are all the same."""

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, Point
from trmanifold._geometry.frames import Subspace
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.tangent import TangentVector
from trmanifold._ring.ring import TensorRing


class UniformRingManifold(ProductUnfoldingManifold):
    """Rings with one core that is used d times: X[i₁, …, i_d] = tr(U(i₁) ⋯ U(i_d)).

    Such a tensor is unchanged by a cyclic shift of its modes. A point is a list of d equal
    unfoldings, and a tangent vector too, so any cost for `ProductUnfoldingManifold` runs here. The
    metric of the one core is the sum of the d modes' metrics, its Euclidean gradient is the sum of
    their gradients, and the dimension is n r², or twice that if complex.

    Parameters
    ----------
    shape : sequence of d equal ints
        The tensor's shape.
    rank : int
        The rank of every bond.
    metric, seed, complex_valued
        As for `ProductUnfoldingManifold`.

    References
    ----------
    B. Gao, R. Peng and Y. Yuan, "Quotient geometry of tensor ring decomposition", arXiv 2601.21874.
    """

    _title = "Uniform {}tensor rings"

    def from_ring(self, ring: TensorRing) -> list[Array]:
        """Unfold a ring with equal cores into a new point."""
        return _checked("ring", super().from_ring(ring))

    def _checked_dimension(self) -> int:
        if len(set(self.shape)) > 1 or len(set(self.rank)) > 1:
            raise ValueError(
                f"A uniform ring needs one size and one rank for all modes, got shape {self.shape} "
                f"and rank {self.rank}. Use ProductUnfoldingManifold."
            )
        return self.shape[0] * self.rank[0] ** 2

    def _draw(self, generator: np.random.Generator) -> list[Array]:
        matrix = self._drawn(generator, self._shapes[0])
        return [matrix.copy() for _ in self.shape]

    def _subspace(self, point: Point) -> Subspace:
        at = self._snapshot(point)
        at.cached("uniform", lambda: _checked("point", list(at)))
        return _Equal()

    def _metric_matrices(self, point: Point) -> list[Array]:
        # On equal matrices the mean acts as the metric's own do, and it makes `_Equal` orthogonal.
        return [_mean(super()._metric_matrices(point))] * len(point)


class _Equal(Subspace):
    def vector(self, vector: TangentVector) -> TangentVector:
        mean = _mean(vector)
        return TangentVector(arrays.copy(mean) for _ in vector)

    def covector(self, covector: TangentVector) -> TangentVector:
        return self.vector(covector)


def _mean(parts: list[Array]) -> Array:
    return sum(parts[1:], parts[0]) / len(parts)


def _checked(name: str, point: list[Array]) -> list[Array]:
    if not arrays.all_true([matrix == point[0] for matrix in point[1:]]):
        raise ValueError(
            f"The cores of {name} differ, but a uniform ring has only one. Repeat it, as in "
            "TensorRing([core] * order), or start from problem.initial_point()."
        )
    return point
