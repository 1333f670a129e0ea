"""Rings up to their gauge."""

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, Point
from trmanifold._geometry.frames import Subspace
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.operators import Operator
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.cores import bonds, reshaped
from trmanifold._kernels.threads import serial_blas


class QuotientRingManifold(ProductUnfoldingManifold):
    """Rings up to the gauge U_k(i) → A_k U_k(i) A_{k+1}⁻¹, which leaves the tensor as it is.

    Points are those of `ProductUnfoldingManifold`. Tangent vectors are horizontal: orthogonal in
    the metric to every gauge direction D_k U_k(i) - U_k(i) D_{k+1}. `projection`, `transport`, the
    gradient and the Hessian all return such vectors, so at an isolated solution the Hessian has no
    null space. The dimension is Σ r_k n_k r_{k+1} - Σ r_k² + 1, or twice that if complex.

    A penalty changes with the gauge, so horizontal steps cannot reach its minimum: for a penalised
    fit use `ProductUnfoldingManifold`.

    Parameters
    ----------
    shape, rank, metric, seed, complex_valued
        As for `ProductUnfoldingManifold`. Every unfolding must be able to have full column rank,
        so r_k r_{k+1} ≤ n_k.

    References
    ----------
    B. Gao, R. Peng and Y. Yuan, "Quotient geometry of tensor ring decomposition", arXiv 2601.21874.
    """

    _title = "Gauge classes of {}tensor rings"

    def _checked_dimension(self) -> int:
        for mode, (rows, columns) in enumerate(self._shapes):
            if columns > rows:
                raise ValueError(
                    f"At rank {self.rank} the unfolding of mode {mode} has {columns} columns and "
                    f"only {rows} rows, so it cannot have full column rank. Lower the rank, or use "
                    "ProductUnfoldingManifold."
                )
        if len(self.rank) == 2 and 1 not in self.rank:
            raise ValueError(
                f"For a matrix, a ring of rank {self.rank} has more freedom than its gauge. The "
                f"rank (1, {self._shapes[0][1]}) gives the same matrices: use that."
            )
        return super()._checked_dimension() - sum(r * r for r in self.rank) + 1

    def _subspace(self, point: Point) -> Subspace:
        at = self._snapshot(point)
        key, metric = ("gauge", id(self.metric)), self.metric
        return at.cached(key, lambda: _Horizontal(at, self.rank, self._own_operator(at)), metric)


class _Horizontal(Subspace):
    """The projection ξ - ξ H Vᴴ (V H Vᴴ)⁺ V, where the rows of V are the gauge directions."""

    @serial_blas
    def __init__(self, point: Point, rank: tuple[int, ...], operator: Operator) -> None:
        xp, sides = arrays.namespace(point[0]), list(zip(point, bonds(rank), strict=True))
        entries = sum((a * a + b * b) * matrix.shape[0] * a * b for matrix, (a, b) in sides)
        checks.fits_in_memory("The gauge directions", 24 * entries, "Use ProductUnfoldingManifold.")
        stacks = [_gauge_directions(matrix, *bond) for matrix, bond in sides]
        self._rows = [reshaped(stack, stack.shape[0], -1) for stack in stacks]
        lowered = operator.within_range().apply(stacks)  # H's scale cancels in the projection
        self._lowered = [reshaped(stack, stack.shape[0], -1) for stack in lowered]
        # Mode k sees only D_k and D_{k+1}, so V H Vᴴ is cyclic and block tridiagonal.
        starts = [sum(r * r for r in rank[:k]) for k in range(len(rank) + 1)]
        identity = arrays.identity(starts[-1], point[0])
        own = [identity[starts[k] : starts[k + 1], :] for k in range(len(rank))]
        self._picks = [xp.concat([own[k], own[(k + 1) % len(own)]]) for k in range(len(own))]
        parts = zip(self._picks, self._rows, self._lowered, strict=True)
        gram = sum(pick.mT @ (arrays.conj(v) @ vh.mT) @ pick for pick, v, vh in parts)
        # It is singular along D_k = c I. Equal diagonal entries keep that apart from bad scaling.
        diagonal = arrays.real(xp.linalg.diagonal(gram))
        scales = xp.where(diagonal > 0, diagonal, xp.ones_like(diagonal)) ** -0.5
        scales = arrays.cast(scales[:, None] * scales, gram)
        self._inverse = scales * xp.linalg.pinv(scales * gram, rtol=10 * arrays.epsilon(gram))

    def vector(self, vector: TangentVector) -> TangentVector:
        return self._without(vector, self._lowered, self._rows)

    def covector(self, covector: TangentVector) -> TangentVector:
        return self._without(covector, self._rows, self._lowered)

    def _without(self, vector: TangentVector, tests: Point, basis: Point) -> TangentVector:
        xp = arrays.namespace(self._inverse)
        flat = [xp.astype(reshaped(part, -1), self._inverse.dtype, copy=False) for part in vector]
        parts = zip(self._picks, tests, flat, strict=True)
        gauge = self._inverse @ sum(pick.mT @ (arrays.conj(v) @ part) for pick, v, part in parts)
        changes = zip(self._picks, basis, vector, strict=True)
        return vector - [reshaped(pick @ gauge @ rows, *part.shape) for pick, rows, part in changes]


def _gauge_directions(matrix: Array, left: int, right: int) -> Array:
    """Return the change of one unfolding for each entry of D_k, then for each of D_{k+1}."""
    slices = reshaped(matrix, -1, right, left)  # transposed, and so are the D
    before, after = (reshaped(arrays.identity(r * r, matrix), -1, 1, r, r) for r in (left, right))
    changes = arrays.namespace(matrix).concat([slices @ before, -after @ slices])
    return reshaped(changes, -1, *matrix.shape)
