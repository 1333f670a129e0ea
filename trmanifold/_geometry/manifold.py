"""The manifold of a tensor ring's unfolded cores."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from pymanopt.manifolds.manifold import Manifold

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, Point, doubled
from trmanifold._geometry.frames import RingFrame, Subspace
from trmanifold._geometry.metrics import (
    EuclideanMetric,
    Metric,
    PreconditionedMetric,
    gram_operator,
    is_the_papers,
)
from trmanifold._geometry.operators import Block, Operator, block
from trmanifold._geometry.snapshot import Snapshot, Snapshots
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.cores import bonds
from trmanifold._kernels.grams import subchain_grams
from trmanifold._kernels.threads import serial_blas
from trmanifold._ring.ring import TensorRing, as_ring, unfoldings

_LARGEST_RADIUS = 1e30  # trust regions square it, and may have to shrink it to 1, by 4 a step


class ProductUnfoldingManifold(Manifold):  # type: ignore[misc]
    """The product of the spaces of a ring's unfolded cores, as a Pymanopt manifold.

    A point is a list of d matrices W_k of shapes (n_k, r_k r_{k+1}), with
    ``W_k[i, a + b * r_k] = core_k[a, i, b]``. Tangent vectors have the same shapes.

    `retraction` adds and `transport` is the identity. Under a metric that depends on the point
    these are only a first-order retraction and a vector transport, so ``exp``, ``log`` and
    ``dist`` are not provided.

    Parameters
    ----------
    shape : sequence of d ints
        The tensor's shape, with d ≥ 2.
    rank : int or sequence of d ints
        The ranks r_k. A last entry that repeats the first, as TensorLy writes ranks, is accepted.
    metric : Metric, optional
        By default ``PreconditionedMetric()``.
    seed : int or numpy.random.Generator, optional
        Fixes `random_point` and `random_tangent_vector`.
    complex_valued : bool
        Whether the cores are complex. The manifold is then a real one of twice the dimension, and
        a Euclidean gradient is ∂f/∂Re + i ∂f/∂Im. Real matrices are taken as complex ones.

    References
    ----------
    B. Gao, R. Peng and Y. Yuan, "Riemannian preconditioned algorithms for tensor completion via
    tensor ring decomposition", Computational Optimization and Applications 88, 2024.
    """

    _title = "Unfoldings of {}tensor rings"
    _complex_valued = False  # for older pickles
    # Of a random point. At a larger norm a cost that ignores scale seems to have converged. A
    # problem raises it to its data's, as from far below that a penalty pulls a fit to zero.
    _largest_norm = 1e3

    def __init__(
        self,
        shape: Sequence[int],
        rank: checks.Rank,
        metric: Metric | None = None,
        *,
        seed: checks.Seed = None,
        complex_valued: bool = False,
    ) -> None:
        if not isinstance(complex_valued, bool | np.bool_):
            raise TypeError(f"complex_valued must be True or False, got {complex_valued!r}.")
        self._complex_valued = bool(complex_valued)
        self._shape = checks.shape(shape)
        self._rank = checks.rank(rank, self._shape)
        metric = PreconditionedMetric() if metric is None else metric
        fix = "Pass PreconditionedMetric(), EuclideanMetric() or a subclass of Metric."
        self._metric: Metric = checks.instance("metric", metric, Metric, fix)
        self._generator = checks.generator(seed)
        self._damper: Callable[[Snapshot], Operator] | None = None
        sides = zip(self._shape, bonds(self._rank), strict=True)
        self._shapes = [(size, left * right) for size, (left, right) in sides]
        self._snapshot = Snapshots(self._shapes, self._complex_valued)
        title = self._title.format("complex " if complex_valued else "")
        super().__init__(
            f"{title} of shape {self._shape} and rank {self._rank}, {metric}",
            self._checked_dimension() * (2 if complex_valued else 1),
            point_layout=len(self._shape),
        )

    @property
    def shape(self) -> tuple[int, ...]:
        """The tensor's shape."""
        return self._shape

    @property
    def rank(self) -> tuple[int, ...]:
        """The d ranks."""
        return self._rank

    @property
    def metric(self) -> Metric:
        """The Riemannian metric."""
        return self._metric

    @property
    def complex_valued(self) -> bool:
        """Whether the cores are complex."""
        return self._complex_valued

    @property
    def typical_dist(self) -> float:
        """The default trust radius: the length of cores in [0, 1) as a tangent vector."""
        point = self._draw(np.random.default_rng(0))
        if not isinstance(self.metric, PreconditionedMetric):  # others may be tied to a device
            return float(np.sqrt(arrays.dot(point, point)))
        return min(float(self.norm(point, point)), _LARGEST_RADIUS)

    def from_ring(self, ring: TensorRing) -> list[Array]:
        """Unfold a ring of this shape and rank into a new point."""
        checks.instance("ring", ring, TensorRing, "Wrap a list of cores in TensorRing(cores).")
        if (ring.shape, ring.rank) != (self.shape, self.rank):
            raise ValueError(
                f"ring has shape {ring.shape} and rank {ring.rank}, but the manifold has shape "
                f"{self.shape} and rank {self.rank}. Build it from ring.shape and ring.rank."
            )
        return [arrays.copy(matrix) for matrix in self._matrices("ring", unfoldings(ring))]

    def to_ring(self, point: Point) -> TensorRing:
        """Fold a point into a new `TensorRing`."""
        return as_ring(self._matrices("point", point), self.rank)

    @serial_blas
    def gram_matrices(self, point: Point) -> list[Array]:
        """Compute W≠kᵀ conj(W≠k) for each mode, in O(d n r⁴ + d r⁶) and without forming W≠k.

        Parameters
        ----------
        point : sequence of d arrays
            The unfoldings W_k.

        Returns
        -------
        list of d arrays
            Of shapes (r_k r_{k+1}, r_k r_{k+1}). The mode-k unfolding of the tensor is W_k W≠kᵀ.
        """
        at = self._snapshot(point)
        grams = at.cached("grams", lambda: subchain_grams(at, self.rank))
        return [arrays.copy(gram) for gram in grams]

    @serial_blas
    def inner_product(
        self, point: Point, tangent_vector_a: Point, tangent_vector_b: Point
    ) -> np.float64:
        """Return Re Σ_k tr(a_k H_k b_kᴴ)."""
        at, vector = self._placed(point, tangent_vector_a, "tangent_vector")
        product, exponent = self._operator(at).inner(vector, self._tangent(tangent_vector_b))
        # A Python float would turn 0 / 0 in Pymanopt's conjugate gradient into an exception.
        return np.float64(doubled(product, 2 * exponent))

    @serial_blas
    def norm(self, point: Point, tangent_vector: Point) -> np.float64:
        """Return the length of a tangent vector in the metric."""
        at, vector = self._placed(point, tangent_vector, "tangent_vector")
        square, exponent = self._operator(at).inner(vector, vector)
        return np.float64(doubled(math.sqrt(abs(square)), exponent))

    def projection(self, point: Point, vector: Point) -> TangentVector:
        """Return the tangent vector that is nearest to a list of matrices, in the metric."""
        return self._subspace(point).vector(self._tangent(vector))

    to_tangent_space = projection

    @serial_blas
    def euclidean_to_riemannian_gradient(
        self, point: Point, euclidean_gradient: Point
    ) -> TangentVector:
        """Return the projection of (G_k H_k⁻¹), for the Euclidean gradient (G_k)."""
        at, covector = self._placed(point, euclidean_gradient, "euclidean_gradient")
        return self._frame(at).sharpen(covector)

    @serial_blas
    def euclidean_to_riemannian_hessian(
        self,
        point: Point,
        euclidean_gradient: Point,
        euclidean_hessian: Point,
        tangent_vector: Point,
    ) -> TangentVector:
        """Apply the Hessian of the metric's Levi-Civita connection to a tangent vector."""
        at, vector = self._snapshot(point), self._tangent(tangent_vector)
        gradient = self.euclidean_to_riemannian_gradient(at, euclidean_gradient)
        correction = self._metric.connection(self, at, vector, gradient)
        return self.euclidean_to_riemannian_gradient(
            at, self._tangent(euclidean_hessian) - correction
        )

    def retraction(self, point: Point, tangent_vector: Point) -> Point:
        """Return ``point + tangent_vector``."""
        matrices, steps = self._matrices("point", point), self._tangent(tangent_vector)
        checks.together("point and tangent_vector", [matrices[0], steps[0]])
        moved = [matrix + step for matrix, step in zip(matrices, steps, strict=True)]
        # Only solvers hold snapshots, and they hand out copies. Staying one spares comparisons.
        return Snapshot(moved) if isinstance(point, Snapshot) else moved

    def transport(self, point_a: Point, point_b: Point, tangent_vector_a: Point) -> TangentVector:
        """Return the `projection` of the same matrices at `point_b`."""
        return self.projection(point_b, tangent_vector_a)

    def random_point(self) -> list[Array]:
        """Draw NumPy unfoldings uniform on [0, c), with c as near to 1 as a moderate ring allows.

        The ring's norm is between 1 and 1,000, where Pymanopt's absolute steps and tolerances mean
        something, or up to that of the data if one of our problems on this manifold has larger
        data. Complex entries get uniform phases. A problem's `initial_point` suits it better.
        """
        return self._random_point(self._generator)

    def random_tangent_vector(self, point: Point) -> TangentVector:
        """Draw a tangent vector of length 1, in the library, device and dtype of `point`."""
        at = self._snapshot(point)
        draws = (arrays.normal(self._generator, s, self._complex_valued) for s in self._shapes)
        vector = self.projection(at, [arrays.floats_like(draw, at[0]) for draw in draws])
        return vector / self.norm(at, vector)

    def zero_vector(self, point: Point) -> TangentVector:
        """Return the zero tangent vector."""
        matrices = self._matrices("point", point)
        return TangentVector(arrays.namespace(matrix).zeros_like(matrix) for matrix in matrices)

    def _checked_dimension(self) -> int:
        return sum(rows * columns for rows, columns in self._shapes)

    def _random_point(self, generator: np.random.Generator) -> list[Array]:
        point = self._draw(generator)
        # A ring of cores of about unit length has a norm within range.
        unit = math.exp(-np.log([np.linalg.norm(matrix) for matrix in point]).mean())
        norm = float(as_ring([unit * matrix for matrix in point], self.rank).norm())
        low, high = (unit * (bound / norm) ** (1 / len(point)) for bound in (1, self._largest_norm))
        return [min(max(low, 1), high) * matrix for matrix in point]

    def _draw(self, generator: np.random.Generator) -> list[Array]:
        return [self._drawn(generator, shape) for shape in self._shapes]

    def _drawn(self, generator: np.random.Generator, shape: tuple[int, int]) -> Array:
        sizes = generator.random(shape)
        phases = np.exp(2j * np.pi * generator.random(shape)) if self._complex_valued else 1
        return sizes * phases

    def _subspace(self, point: Point) -> Subspace:
        return Subspace()

    def _matrices(self, name: str, value: Point) -> Point:
        if isinstance(value, Snapshot):
            return value
        return checks.matrices(name, value, self._shapes, self._complex_valued)

    def _tangent(self, value: Point, name: str = "tangent_vector") -> TangentVector:
        if (
            isinstance(value, TangentVector)
            and [part.shape for part in value] == self._shapes
            and arrays.is_complex(value[0]) == self._complex_valued
        ):
            return value
        return TangentVector(self._matrices(name, value))

    def _placed(self, point: Point, vector: Point, name: str) -> tuple[Snapshot, TangentVector]:
        at, tangent = self._snapshot(point), self._tangent(vector, name)
        checks.together(f"point and {name}", [at[0], tangent[0]])
        return at, tangent

    def _frame(self, point: Point) -> RingFrame:
        at = self._snapshot(point)
        return RingFrame(self._operator(at), self._subspace(at), self._shapes)

    def _converted(self, at: Snapshot, gradient: Point, operator: Operator) -> TangentVector:
        """Turn a gradient under the metric into one under another operator."""
        other = RingFrame(operator, self._subspace(at), self._shapes)
        return other.sharpen(self._operator(at).apply(gradient))

    def _operator(self, at: Snapshot) -> Operator:
        return self._damper(at) if self._damper else self._own_operator(at)

    def _own_operator(self, at: Snapshot) -> Operator:
        metric = self._metric

        def built() -> Operator:
            if is_the_papers(metric):
                return gram_operator(self, at)
            if type(metric).matrices is EuclideanMetric.matrices:
                return Operator([Block()] * len(at), metric)
            return Operator([*map(block, self._metric_matrices(at))], metric)

        return at.cached(id(metric), built, metric)

    def _metric_matrices(self, point: Point) -> list[Array]:
        name = f"{type(self._metric).__name__}.matrices"
        return checks.metric_matrices(name, self._metric.matrices(self, point), point)
