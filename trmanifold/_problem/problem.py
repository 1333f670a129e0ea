"""Tensor ring completion as a Pymanopt problem."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import pymanopt

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._data.samples import (
    Observed,
    Samples,
    samples_of,
    warn_of_empty_slices,
    within_range,
)
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.contractions import Contractions, Point, Sums
from trmanifold._problem.cost import Cost
from trmanifold._problem.penalty import Penalty
from trmanifold._problem.start import random_start


class CompletionProblem(pymanopt.Problem):  # type: ignore[misc]
    """Fit a tensor ring X to the observed entries of a tensor A, as a `pymanopt.Problem`.

    With ``p = |Ω| / (n_1 ⋯ n_d)`` and D the differences of neighbouring rows, the cost is

        f(W) = ‖P_Ω(X - A)‖² / 2p + (λ / 2) Σ_k ‖W_k‖² + ½ Σ_k μ_k ‖D W_k‖².

    Under a metric with the default shift, its ``preconditioner`` adds to each H_k the penalty's
    Hessian, and the mean eigenvalue of H_k times the training error. Our solvers use that damped
    metric throughout; Pymanopt's conjugate gradient and trust regions use it as a preconditioner.

    It computes in the library, device and dtype of the observed values, except that it takes
    float64 where the cost would leave the range of float32.

    Parameters
    ----------
    manifold : ProductUnfoldingManifold
        Fixes the rank and the metric.
    observations : Observations
        Ω and the values of A there.
    regularization : float
        λ, absolute as in the paper. For data of norm N = ‖P_Ω A‖ / √p it scales as N^(2 - 2/d).
    smoothness : float, sequence of d floats, or mapping of mode to float
        The weights μ_k, in the units of λ, for modes whose indices have an order.
    smoothness_order : {1, 2}
        Whether D takes first differences, or second ones, which suit smooth functions.

    Warns
    -----
    UserWarning
        If a slice has no samples and no smoothness to fill it from its neighbours.
    """

    def __init__(
        self,
        manifold: ProductUnfoldingManifold,
        observations: Observed | Samples,
        regularization: float = 0.0,
        *,
        smoothness: float | Sequence[float] | Mapping[int, float] = 0.0,
        smoothness_order: int = 1,
    ) -> None:
        fix = "Make one with ProductUnfoldingManifold(observations.shape, rank)."
        checks.instance("manifold", manifold, ProductUnfoldingManifold, fix)
        samples = samples_of("observations", observations, manifold.shape)
        penalty = Penalty(
            checks.number("regularization", regularization),
            checks.weights("smoothness", smoothness, len(manifold.shape)),
            checks.integer("smoothness_order", smoothness_order, 1, 2),
        )
        samples = within_range(samples)
        if isinstance(observations, Observed):
            warn_of_empty_slices(samples, penalty.smoothness)
        self._prepare(manifold, samples, penalty)

    @classmethod
    def _unchecked(
        cls, manifold: ProductUnfoldingManifold, observations: Samples, penalty: Penalty
    ) -> Self:
        problem: Self = cls.__new__(cls)
        problem._prepare(manifold, samples_of("observations", observations), penalty)
        return problem

    def _with_penalty(self, penalty: Penalty) -> Self:
        """Return the problem with another penalty, without sorting the samples again."""
        problem: Self = type(self).__new__(type(self))
        problem._prepare(self.manifold, self._observations, penalty, self._objective.sums)
        return problem

    def _prepare(
        self,
        manifold: ProductUnfoldingManifold,
        observations: Samples,
        penalty: Penalty,
        sums: Sums | None = None,
    ) -> None:
        sums = sums or observations.sums(manifold.rank)
        cost = Cost(manifold, sums, observations.summary, penalty)
        self._observations, self._objective = observations, cost
        damped = manifold._damped(cost)

        def preconditioner(point: Point, vector: TangentVector) -> TangentVector:
            return damped.euclidean_to_riemannian_gradient(point, manifold._lower(point, vector))

        super().__init__(
            manifold,
            pymanopt.function.numpy(manifold)(lambda *point: cost(point)),
            preconditioner=None if damped is manifold else preconditioner,
        )

    def __reduce__(self) -> tuple[Callable[..., Self], tuple[Any, ...]]:
        return self._unchecked, (self.manifold, self._observations, self._objective.penalty)

    @property
    def regularization(self) -> float:
        """λ."""
        return self._objective.penalty.regularization

    @property
    def smoothness(self) -> tuple[float, ...]:
        """The d weights μ_k."""
        return self._objective.penalty.smoothness

    @property
    def smoothness_order(self) -> int:
        """The order of the differences D."""
        return self._objective.penalty.order

    @property
    def cost(self) -> Callable[[Point], float]:
        """The function f, from a point to a float."""
        return self._objective

    def initial_point(self, seed: checks.Seed = None) -> list[Array]:
        """Draw a starting point whose ring has the norm ‖P_Ω A‖ / √p, shared evenly by the cores.

        Entries are uniform for data that is mostly of one sign, and otherwise normal.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            One seed gives one start, in every array library.

        Returns
        -------
        list of d arrays
        """
        return random_start(self._objective.summary, self.manifold.rank, checks.generator(seed))

    def cost_and_gradient(self, point: Point) -> tuple[float, TangentVector]:
        """Return f and its Euclidean gradient (d arrays) from one pass over the samples."""
        evaluation = self._objective.compute(point)
        if not math.isfinite(evaluation.cost):
            self.manifold._snapshot(point)  # raises if the point itself is at fault
        assert evaluation.differential is not None
        return evaluation.cost, evaluation.differential

    def euclidean_gradient(self, point: Point) -> TangentVector:
        """Return (S_(k) W≠k / p + penalty's gradient), with S the residual on Ω."""
        return _copied(self._objective.differential(point))

    def riemannian_gradient(self, point: Point) -> TangentVector:
        """Return the gradient under the manifold's metric."""
        return _copied(self._objective.gradient(point))

    def euclidean_hessian(self, point: Point, tangent_vector: Point) -> TangentVector:
        """Return the exact derivative of `euclidean_gradient` along a tangent vector."""
        return self._objective.hessian(self.manifold._snapshot(point), tangent_vector)

    def riemannian_hessian(self, point: Point, tangent_vector: Point) -> TangentVector:
        """Return the Hessian under the manifold's metric, applied to a tangent vector."""
        manifold: ProductUnfoldingManifold = self.manifold
        at = manifold._snapshot(point)
        differential, product = (
            self._objective.differential(at),
            self._objective.hessian(at, tangent_vector),
        )
        return manifold.euclidean_to_riemannian_hessian(at, differential, product, tangent_vector)

    def line_polynomial(self, point: Point, tangent_vector: Point) -> HostArray:
        """Return the 2d + 1 coefficients of s ↦ f(point + s tangent_vector), constant first."""
        return self._objective.line_polynomial(self.manifold._snapshot(point), tangent_vector)

    def sampled_values(self, point: Point) -> Array:
        """Compute the ring's entries at the observed indices, for a cost of your own.

        Parameters
        ----------
        point : sequence of d arrays
            The unfoldings.

        Returns
        -------
        array, shape (m,)
            In the order of the observations.
        """
        return self._contractions().values(self._checked(point))

    def sampled_adjoint(self, point: Point, weights: Array) -> TangentVector:
        """Compute the Euclidean gradient of ``weights @ sampled_values(point)``.

        For a cost Σ_s loss(x_s), the weights are the derivatives loss'(x_s).

        Parameters
        ----------
        point : sequence of d arrays
            The unfoldings.
        weights : array_like, shape (m,)
            In the order of the observations.

        Returns
        -------
        list of d arrays
        """
        like, count = self._objective.summary.like, len(self._observations)
        weights = checks.per_sample("weights", weights, count, "Check the loss's derivative.")
        checks.together("weights and the observations", [weights, like])
        weights = arrays.namespace(like).astype(weights, like.dtype, copy=False)
        return TangentVector(self._contractions().adjoint(self._checked(point), weights))

    def _checked(self, point: Point) -> Point:
        matrices = self._objective.matching("point", point)
        checks.finite("point", matrices, "Start from problem.initial_point().")
        return matrices

    def _contractions(self) -> Contractions:
        if not isinstance(sums := self._objective.sums, Contractions):
            raise TypeError(
                "A number per sample cannot be gathered from sharded observations. "
                "Use Observations for a cost of your own."
            )
        return sums


def _copied(vector: TangentVector) -> TangentVector:
    return TangentVector(arrays.copy(matrix) for matrix in vector)
