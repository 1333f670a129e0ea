"""Our `Result` from any of Pymanopt's optimizers."""

import copy
import math
from collections.abc import Callable
from typing import Any

import pymanopt
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold
from pymanopt.optimizers.optimizer import Optimizer

from trmanifold._base import checks
from trmanifold._data.samples import Observed
from trmanifold._geometry.frames import AnyPoint, Scalar, Vector
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.tangent import TangentVector
from trmanifold._problem.cost import Cost
from trmanifold._solvers.log import Log
from trmanifold._solvers.loop import Solver, ending
from trmanifold._solvers.objective import Objective, objective_of, point_on
from trmanifold._solvers.result import Result, StoppingCriterion

_VANISHED = 2.0**-52  # of the first cost. Pymanopt's least step ends an exact fit near there
_WITH_POPULATIONS = pymanopt.optimizers.NelderMead, pymanopt.optimizers.ParticleSwarm
_REASONS = {
    "max time": StoppingCriterion.MAX_TIME,
    "max iterations": StoppingCriterion.MAX_ITERATIONS,
    "max cost evals": StoppingCriterion.MAX_ITERATIONS,
    "min grad norm": StoppingCriterion.GRADIENT_NORM,
}


def record(
    optimizer: Solver | Optimizer,
    problem: pymanopt.Problem,
    *,
    initial_point: AnyPoint = None,
    test: Observed | None = None,
    **options: Any,
) -> Result:
    """Run any optimizer, ours or Pymanopt's, and return a `Result` with its `History`.

    The optimizer takes the steps that it would take alone. Each point at which it asks for the
    Riemannian gradient is an iterate, and a step that it rejects repeats the last one. An optimizer
    that uses no gradient is recorded by its best point so far, with NaN for the gradient's norm.

    Parameters
    ----------
    optimizer : Solver or pymanopt.optimizers.optimizer.Optimizer
    problem : pymanopt.Problem
    initial_point : point or TensorRing, optional
        By default the optimizer's own.
    test : Observations, optional
        Entries on which to record the relative error at each step.
    **options
        Passed to the optimizer's ``run``, as ``Delta_bar`` is to ``TrustRegions``.

    Returns
    -------
    Result
        Its ``iterations`` are steps; Pymanopt's conjugate gradient counts the start as one too.

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C, with the run so far as its ``result`` attribute.
    """
    if isinstance(optimizer, Solver):
        return optimizer.run(problem, initial_point=initial_point, test=test, **options)
    fix = "Pass one of Pymanopt's optimizers, or one of our solvers."
    optimizer = copy.copy(checks.instance("optimizer", optimizer, Optimizer, fix))
    objective = objective_of(problem)
    if initial_point is not None and not isinstance(optimizer, _WITH_POPULATIONS):
        initial_point = point_on(problem.manifold, "initial_point", initial_point)
    watched = _Watched(objective, log := Log(objective, test))
    # Optimizers have no callback, but each one asks this once in an iteration.
    optimizer._check_stopping_criterion = watched.after_step(optimizer._check_stopping_criterion)
    with log.kept_on_interrupt():
        outcome = optimizer.run(watched, initial_point=initial_point, **options)
        watched.finish(outcome.point)
    said = str(outcome.stopping_criterion)
    reason = next((reason for words, reason in _REASONS.items() if words in said), None)
    if not reason and abs(outcome.cost) < _VANISHED * log.records[0].cost:
        reason = StoppingCriterion.ROUNDING
    return log.result(reason or ending(objective, objective._start(outcome.point)))


class _Watched:
    """A problem that logs the iterates of the optimizer that uses it."""

    def __init__(self, objective: Objective, log: Log) -> None:
        self._objective, self._problem, self._log = objective, objective._problem, log
        self._point: AnyPoint = None
        self._gradient: Vector = None
        self._best: tuple[float, AnyPoint] = math.inf, None
        self._fresh = False  # whether this iteration has its record
        # A `Cost` counts for itself, and our line searches must see that it is one.
        self._counts = not isinstance(objective.cost, Cost)
        self.cost = self._cost if self._counts else objective.cost

    def __getattr__(self, name: str) -> Any:
        return getattr(self._problem, name)

    def riemannian_gradient(self, point: AnyPoint) -> Vector:
        self._objective._tally.gradients += self._counts
        gradient = self._problem.riemannian_gradient(point)
        self._add(point, gradient)
        self._fresh = True
        return gradient

    def riemannian_hessian(self, point: AnyPoint, vector: Vector) -> Vector:
        self._objective._tally.gradients += self._counts
        self._fresh = False  # a step is being sought from the start
        return self._problem.riemannian_hessian(point, vector)

    def after_step(self, check: Callable[..., str | None]) -> Callable[..., str | None]:
        def checked(**state: object) -> str | None:
            point = self._best[1] if self._gradient is None else self._point
            if not self._fresh and point is not None:
                self._add(point, self._gradient)
            self._fresh = False
            return check(**state)

        return checked

    def finish(self, point: AnyPoint) -> None:
        """Record the last point, if the optimizer stopped before it needed the gradient there."""
        if point is not self._point:
            with self._log:
                smooth = self._gradient is not None
                gradient = self._problem.riemannian_gradient(point) if smooth else None
            self._add(point, gradient)

    def _cost(self, point: AnyPoint) -> Scalar:
        cost = self._objective._evaluated(point)
        if cost < self._best[0]:
            self._best = cost, point
        return cost

    def _add(self, point: AnyPoint, gradient: Vector) -> None:
        manifold, log = self._problem.manifold, self._log
        with log:
            if point is self._point:
                last = log.records[-1]
                log.add(point, last.cost, last.training_error, last.gradient_norm, 0.0)
            else:
                norm = math.nan if gradient is None else float(manifold.norm(point, gradient))
                step = 0.0 if self._point is None else _distance(manifold, self._point, point)
                log.add(point, *self._objective._value(point), norm, step)
        self._point, self._gradient = point, gradient


def _distance(manifold: Manifold, start: AnyPoint, end: AnyPoint) -> float:
    if isinstance(manifold, Product):
        return math.hypot(*map(_distance, manifold.manifolds, start, end))
    if isinstance(manifold, ProductUnfoldingManifold):
        return float(manifold.norm(start, TangentVector(end) - start))
    try:
        return float(manifold.dist(start, end))
    except NotImplementedError:
        return math.nan
