"""The completion cost and its derivatives."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._data.samples import Summary
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.operators import Damping
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.contractions import Point, Sums
from trmanifold._problem.penalty import Penalty


@dataclass(frozen=True)
class Evaluation:
    """The cost at one point."""

    cost: float
    squares: float  # of the residual
    differential: TangentVector | None  # the Euclidean gradient


class Cost:
    """f(W) = ‖P_Ω(X - A)‖² / 2p + penalty, as the callable that line searches are given.

    Beside being called, it offers them what the plain protocol cannot: see `line_search`.
    """

    def __init__(
        self, manifold: ProductUnfoldingManifold, sums: Sums, summary: Summary, penalty: Penalty
    ) -> None:
        self.manifold, self.sums, self.summary, self.penalty = manifold, sums, summary, penalty
        self.scale = summary.inverse_rate
        self.key = object()  # not self, or every snapshot would keep the samples' plan alive

    def __call__(self, point: Point) -> float:
        return self.evaluate(point, differential=False).cost

    def expecting_gradient(self, point: Point) -> float:
        """Return the cost, and keep the gradient, which then needs no pass of its own."""
        return self.evaluate(point).cost

    def evaluate(self, point: Point, *, differential: bool = True) -> Evaluation:
        """Return the evaluation that is kept with the point's snapshot. Do not hand it out."""
        at = self.manifold._snapshot(point)
        known: Evaluation | None = at.memo.get(self.key)
        if known is None or (differential and known.differential is None):
            known = at.memo[self.key] = self.compute(at, differential=differential)
        return known

    def compute(self, point: Point, *, differential: bool = True) -> Evaluation:
        """Evaluate afresh."""
        point = self.matching("point", point)
        pull = self.penalty.apply(point) if self.penalty else None
        if differential:
            squares, sums = self.sums.squares_and_gradient(point, self.scale)
        else:
            squares, sums = self.sums.squares(point), None
        cost = 0.5 * (self.scale * squares + (arrays.dot(point, pull) if pull else 0.0))
        if math.isnan(cost):  # from overflow, where a line search must see a cost that is too high
            cost = math.inf
        return Evaluation(cost, squares, None if sums is None else _plus(sums, pull))

    def damping(self, point: Point) -> Damping:
        """Damp by the training error, and by the penalty.

        Far from a solution, a Gram matrix's small eigenvalues say nothing of the data, and long
        steps along them lead into local minima. Near one the share vanishes, so that
        ill-conditioned rings still converge fast.
        """
        squares = self.evaluate(point, differential=False).squares
        return Damping(min(1.0, self.summary.relative(squares)), self.penalty)

    def differential(self, point: Point) -> TangentVector:
        """Return the Euclidean gradient that is kept with the point's snapshot."""
        differential = self.evaluate(point).differential
        assert differential is not None
        return differential

    def gradient(
        self, point: Point, manifold: ProductUnfoldingManifold | None = None
    ) -> TangentVector:
        """Return the Riemannian gradient, kept likewise; `manifold` may be a damped copy."""
        at, manifold = self.manifold._snapshot(point), manifold or self.manifold
        key = self.key, manifold._damper is None
        return at.cached(
            key, lambda: manifold.euclidean_to_riemannian_gradient(at, self.differential(at))
        )

    def hessian(
        self, point: Point, direction: Point, *, gauss_newton: bool = False
    ) -> TangentVector:
        """Apply the Euclidean Hessian, or its part without the residual's curvature."""
        point, direction = self.matching("point", point), self.matching("direction", direction)
        product = self.sums.gauss_newton if gauss_newton else self.sums.hessian
        pull = self.penalty.apply(direction) if self.penalty else None
        return _plus(product(point, direction, self.scale), pull)

    def line_polynomial(self, point: Point, direction: Point) -> HostArray:
        """Return the 2d + 1 coefficients of s ↦ f(point + s direction), from the constant up."""
        point, direction = self.matching("point", point), self.matching("direction", direction)
        coefficients = 0.5 * self.scale * self.sums.line_polynomial(point, direction)
        if self.penalty:
            pull = self.penalty.apply(point)
            coefficients[0] += 0.5 * arrays.dot(point, pull)
            coefficients[1] += arrays.dot(direction, pull)
            coefficients[2] += 0.5 * arrays.dot(direction, self.penalty.apply(direction))
        return np.asarray(coefficients)

    def matching(self, name: str, value: Point) -> Sequence[Array]:
        """Check a point or direction against the observations, and give it their dtype."""
        matrices, like = self.manifold._matrices(name, value), self.summary.like
        checks.together(f"{name} and the observations", [matrices[0], like])
        if matrices[0].dtype == like.dtype:
            return matrices
        return [arrays.namespace(like).astype(matrix, like.dtype) for matrix in matrices]


def _plus(sums: list[Array], pull: list[Array] | None) -> TangentVector:
    return TangentVector(sums) + pull if pull else TangentVector(sums)
