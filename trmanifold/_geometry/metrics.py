"""Riemannian metrics on the unfoldings."""

import abc
import math
from collections.abc import Sequence
from typing import Any

from pymanopt.manifolds.manifold import Manifold

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, Point, doubled
from trmanifold._base.settings import Settings
from trmanifold._data.samples import Observed, as_complex, samples_of
from trmanifold._geometry import operators
from trmanifold._geometry.operators import Block, GramOperator, Operator, SharedBlock, shifted
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.contractions import Sums
from trmanifold._kernels.grams import factorised_grams, of_squares, scaled_grams

_SAMPLED_SHARE = 1e-2


class Metric(Settings, abc.ABC):
    """The interface of a metric g(ξ, η) = Re Σ_k tr(ξ_k H_k η_kᴴ). Subclass it to make your own.

    Implement `matrices`; the manifold factorises them and keeps them per point. Riemannian
    Hessians, as `pymanopt.optimizers.TrustRegions` uses, need `connection` too. Both must depend
    only on their arguments and on the metric's attributes, which you may change between calls.
    """

    @abc.abstractmethod
    def matrices(self, manifold: Manifold, point: Point) -> Sequence[Array]:
        """Return the symmetric (or Hermitian) positive definite H_k at a point.

        Parameters
        ----------
        manifold : ProductUnfoldingManifold
            Its `gram_matrices` and `to_ring` are the usual ingredients.
        point : sequence of d arrays
            The unfoldings W_k, of shapes (n_k, R_k) with R_k = r_k r_{k+1}. Do not change them.

        Returns
        -------
        sequence of d arrays
            Each of shape (R_k, R_k), or (n_k, R_k, R_k) for one matrix per row of ξ_k.
        """

    def connection(
        self, manifold: Manifold, point: Point, direction: Point, gradient: Point
    ) -> Sequence[Array]:
        """Return the term C in ``Hess f[ξ] = (∇²f[ξ] - C) H⁻¹`` that H's variation brings.

        With v the Riemannian gradient and DH[ξ] the derivative of H along ξ, it is
        C = ½ (v DH[ξ] - ξ DH[v] + ∇_W g(ξ, v)). So ⟨C, η⟩ = g(v, Γ(ξ, η)) for the Christoffel
        symbols Γ of the Levi-Civita connection.

        Parameters
        ----------
        manifold, point
            As for `matrices`.
        direction, gradient : sequence of d arrays
            The tangent vectors ξ and v.

        Returns
        -------
        sequence of d arrays
            Of the shapes of `point`.
        """
        raise NotImplementedError(
            f"{self} has no connection(), which the Riemannian Hessian needs. Implement it, or use "
            "an optimizer that needs no Hessian, such as ConjugateGradient or GaussNewton."
        )


class EuclideanMetric(Metric):
    """The flat metric g(ξ, η) = Re Σ_k tr(ξ_k η_kᴴ). Steepest descent under it is TR-GD."""

    def matrices(self, manifold: Manifold, point: Point) -> list[Array]:
        """Return identity matrices."""
        return [arrays.identity(matrix.shape[1], matrix) for matrix in point]

    def connection(
        self, manifold: Manifold, point: Point, direction: Point, gradient: Point
    ) -> list[Array]:
        """Return zeros."""
        return TangentVector(manifold.zero_vector(point))


class _ShiftedMetric(Metric):
    """A Gram matrix plus a shift δ I, where δ is given or relative to that matrix."""

    def __init__(self, delta: float | None = None) -> None:
        self._delta = None if delta is None else checks.number("delta", delta, positive=True)

    @property
    def delta(self) -> float | None:
        """The absolute shift, or None for a relative one."""
        return self._delta

    def _shifted(self, gram: Array, share: float) -> Array:
        return shifted(gram, self.delta or operators.relative_shift(gram, share))


def has_default_shift(metric: Metric) -> bool:
    """Tell whether H is in the units of the cost's Hessian, and its shift is ours to choose."""
    return isinstance(metric, _ShiftedMetric) and metric.delta is None


class PreconditionedMetric(_ShiftedMetric):
    """The metric of Gao, Peng and Yuan: H_k = W≠kᵀ W≠k + δ I.

    H_k is the expected diagonal block of the cost's Hessian under uniform sampling. For complex
    cores the Gram matrix is W≠kᵀ conj(W≠k).

    Parameters
    ----------
    delta : float, optional
        The paper's absolute shift. By default the shift is a share of the mean eigenvalue of
        W≠kᵀ W≠k just above rounding, so that the steps do not depend on the data's units. A
        `CompletionProblem` then damps the metric further, through its ``preconditioner``.

    References
    ----------
    B. Gao, R. Peng and Y. Yuan, "Riemannian preconditioned algorithms for tensor completion via
    tensor ring decomposition", Computational Optimization and Applications 88, 2024.
    """

    def matrices(self, manifold: Manifold, point: Point) -> list[Array]:
        """Return W≠kᵀ W≠k + δ I for each mode."""
        grams = manifold.gram_matrices(point)
        return [self._shifted(gram, operators.rounding_share(gram)) for gram in grams]

    def connection(
        self, manifold: Manifold, point: Point, direction: Point, gradient: Point
    ) -> list[Array]:
        """Return the exact term, the derivative of a relative shift included."""
        # The term is homogeneous, so take it at a multiple of the point where H is in range.
        exponents = scaled_grams(point, manifold.rank)[1]
        power = sum(exponents) // len(exponents)
        factor = 2 ** (-power / (len(point) - 1))
        point = [factor * matrix for matrix in point]
        direction, gradient = ([doubled(x, power) for x in v] for v in (direction, gradient))
        squares = [matrix.mT @ arrays.conj(matrix) for matrix in point]
        share = 0.0 if self.delta else operators.rounding_share(point[0])

        def with_shift(grams: Sequence[Array]) -> list[Array]:
            return [shifted(gram, share * operators.mean_eigenvalue(gram)) for gram in grams]

        def symmetric(left: Point, right: Point) -> list[Array]:
            products = (x.mT @ arrays.conj(y) for x, y in zip(left, right, strict=True))
            return [product + arrays.hermitian(product) for product in products]

        def variation(changes: Sequence[Array]) -> list[Array]:
            # How the Gram matrices follow the W_kᵀ W_k. It is the Hessian of ‖X‖² in those, hence
            # self-adjoint, so it gives ∇_W g as well as DH.
            lines = [list(pair) for pair in zip(squares, changes, strict=True)]
            return [slope for _, slope in of_squares(lines, manifold.rank)]

        def times(left: Point, right: Point) -> TangentVector:
            return TangentVector(x @ y for x, y in zip(left, right, strict=True))

        return (factor / 2) * (
            times(gradient, with_shift(variation(symmetric(point, direction))))
            - times(direction, with_shift(variation(symmetric(point, gradient))))
            + times(point, variation(with_shift(symmetric(direction, gradient))))
        )


def is_the_papers(metric: Metric) -> bool:
    """Tell whether a metric's matrices are those of `PreconditionedMetric`."""
    return type(metric).matrices is PreconditionedMetric.matrices


def gram_operator(
    manifold: Manifold, point: Point, damping: float = 0.0, shift: float = 0.0
) -> Operator:
    """Return the paper's H_k, plus `damping` times its mean eigenvalue, plus `shift`."""
    metric, rank, delta = manifold.metric, manifold.rank, manifold.metric.delta or 0.0
    floor = 0.0 if delta else operators.rounding_share(point[0])
    share, shift = floor + damping * (1 + floor), shift + delta * (1 + damping)
    if quick := factorised_grams(point, rank, share, [shift] * len(point)):
        return GramOperator(*quick)
    grams, exponents = scaled_grams(point, rank)
    if shift:  # which is in range, and hides a Gram matrix that is far below that
        grams = [doubled(gram, 2 * min(e, 0)) for gram, e in zip(grams, exponents, strict=True)]
        exponents = [max(exponent, 0) for exponent in exponents]

    def block(gram: Array, exponent: int, share: float) -> Block:
        relative = operators.relative_shift(gram, share, 0.0 if shift else 1.0)
        return SharedBlock(shifted(gram, relative + math.ldexp(shift, -2 * exponent)))

    # Where the terms of the tensor cancel, rounding can leave a Gram matrix more indefinite.
    for extra in 0, 1e2 * floor, 1e4 * floor:
        blocks = [block(*pair, share + extra) for pair in zip(grams, exponents, strict=True)]
        if (operator := Operator(blocks, metric, exponents=exponents)).is_definite():
            break
    return operator


class SampledMetric(_ShiftedMetric):
    """The paper's operator H_Ω as a metric, for uneven sampling: one matrix per slice.

    Row i of mode k gets H = (1/p) Σ w wᴴ + δ I, summed over the rows w of W≠k that belong to the
    samples in that slice. These are the exact diagonal blocks of the cost's Hessian. They take
    Σ_k n_k (r_k r_{k+1})² numbers per point, and ``O(|Ω| d r⁴)`` operations. This metric has no
    `connection`.

    Parameters
    ----------
    observations : Observations
        The samples of the problem to be solved.
    delta : float, optional
        An absolute shift. By default it is 1% of the mean eigenvalue of each mode's matrices,
        which steadies slices with fewer samples than unknowns.

    References
    ----------
    B. Gao, R. Peng and Y. Yuan, "Riemannian preconditioned algorithms for tensor completion via
    tensor ring decomposition", Computational Optimization and Applications 88, 2024.
    """

    def __init__(self, observations: Observed, delta: float | None = None) -> None:
        super().__init__(delta)
        samples_of("observations", observations)
        self._observations = observations
        self._sums: dict[object, Sums] = {}

    @property
    def observations(self) -> Observed:
        """The samples."""
        return self._observations

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_sums": {}}

    def matrices(self, manifold: Manifold, point: Point) -> list[Array]:
        """Return the (n_k, R_k, R_k) matrices of each mode."""
        observations = samples_of("observations", self._observations, manifold.shape)
        size = sum(8 * matrix.shape[0] * matrix.shape[1] ** 2 for matrix in point)
        checks.fits_in_memory("SampledMetric", 3 * size, "Use PreconditionedMetric.")
        key = manifold.rank, manifold.complex_valued
        if (sums := self._sums.get(key)) is None:
            sums = (observations.map(as_complex) if key[1] else observations).sums(manifold.rank)
            self._sums = {key: sums}
        scale = observations.summary.inverse_rate
        grams = (scale * sums.row_grams(point, k, range(n)) for k, n in enumerate(manifold.shape))
        return [self._shifted(gram, _SAMPLED_SHARE) for gram in grams]
