"""The cost of a problem, whatever was measured, and its derivatives."""

import functools
import math
import threading
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._data.samples import Samples
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.metrics import has_default_shift
from trmanifold._geometry.tangent import TangentVector
from trmanifold._problem.losses import Loss, LossSums
from trmanifold._problem.measured import Measured
from trmanifold._problem.penalty import Penalty


class Evaluation(NamedTuple):
    """The cost at one point."""

    cost: float
    training_error: float
    differential: TangentVector | None  # the Euclidean gradient


class Tally(threading.local):
    """What this thread has computed. A product with the Hessian counts as a gradient."""

    costs = gradients = 0


class Cost:
    """f(W) = Σ w ℓ(x, a) / p + penalty, as the callable that line searches are given."""

    def __init__(
        self,
        manifold: ProductUnfoldingManifold,
        samples: Samples | Measured,
        penalty: Penalty,
        loss: Loss | None,
        damping: bool | None = None,
    ) -> None:
        self.manifold, self.samples, self.penalty, self.loss = manifold, samples, penalty, loss
        self.damped = has_default_shift(manifold.metric) if damping is None else damping
        self.tally = Tally()
        wrap = None if loss is None else functools.partial(LossSums, loss)
        self.sums, self.summary = samples.sums(manifold.rank, wrap), samples.summary
        self.scale = self.summary.inverse_rate
        self._key = object()  # not self, or every snapshot would keep the samples' plan alive

    def __call__(self, point: Point) -> float:
        return self.evaluate(point, differential=False).cost

    def evaluate(self, point: Point, *, differential: bool = True) -> Evaluation:
        """Return the evaluation that is kept with the point's snapshot. Do not hand it out."""
        at = self.manifold._snapshot(point)
        known: Evaluation | None = at.memo.get(self._key)
        if known is None or (differential and known.differential is None):
            self.tally.costs += known is None
            self.tally.gradients += differential
            known = at.memo[self._key] = self.compute(at, differential=differential)
        return known

    def compute(self, point: Point, *, differential: bool = True) -> Evaluation:
        """Evaluate afresh."""
        point = self.matching("point", point)
        pull = self.penalty.apply(point) if self.penalty else None
        if differential:
            totals, sums = self.sums.squares_and_gradient(point, self.scale)
        else:
            totals, sums = self.sums.squares(point), None
        misfit, squares = (totals, totals) if self.loss is None else np.asarray(totals).tolist()
        cost = 0.5 * (self.scale * misfit + (arrays.dot(point, pull) if pull else 0.0))
        if math.isnan(cost):  # from overflow, where a line search must see a cost that is too high
            cost = math.inf
        gradient = None if sums is None else _plus(sums, pull)
        return Evaluation(cost, self.summary.relative(squares), gradient)

    def differential(self, point: Point) -> TangentVector:
        """Return the Euclidean gradient that is kept with the point's snapshot."""
        differential = self.evaluate(point).differential
        assert differential is not None
        return differential

    def hessian(
        self, point: Point, direction: Point, *, gauss_newton: bool = False
    ) -> TangentVector:
        """Apply the Euclidean Hessian, or its part without the residual's curvature."""
        point, direction = self.matching("point", point), self.matching("direction", direction)
        self.tally.gradients += 1
        product = self.sums.gauss_newton if gauss_newton else self.sums.hessian
        pull = self.penalty.apply(direction) if self.penalty else None
        return _plus(product(point, direction, self.scale), pull)

    def line_polynomial(self, point: Point, direction: Point) -> HostArray:
        """Return the 2d + 1 coefficients of s ↦ f(point + s direction), from the constant up."""
        point, direction = self.matching("point", point), self.matching("direction", direction)
        self.tally.costs += 1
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
        return [arrays.cast(matrix, like) for matrix in matrices]


def _plus(sums: list[Array], pull: list[Array] | None) -> TangentVector:
    return TangentVector(sums) + pull if pull else TangentVector(sums)
