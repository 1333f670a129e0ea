"""A problem as solvers see it."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field

import numpy as np
import pymanopt
from pymanopt.manifolds import Product
from pymanopt.manifolds.manifold import Manifold

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array
from trmanifold._geometry.frames import AnyPoint, Covector, Frame, Scalar, Vector, read
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.snapshot import Snapshot
from trmanifold._geometry.tangent import TangentVector
from trmanifold._problem.cost import Cost, Tally
from trmanifold._problem.damping import Damping, shrunk
from trmanifold._problem.problem import RingProblem, own_cost
from trmanifold._ring.ring import TensorRing
from trmanifold._solvers.conditioning import Balance, damped
from trmanifold._solvers.line_search import Line, LineSearcher, checked_searcher, searched

_LENIENCY = 10  # how far what is left to gain may exceed a rule's threshold, or the rounding error


@dataclass(frozen=True, eq=False)
class Iterate:
    """A point of a run, as an `Objective` makes it. Do not change its arrays.

    Attributes
    ----------
    point
        On the objective's manifold.
    cost, gradient_norm : float
        At that point.
    gradient : tangent vector
        The Riemannian gradient, under the metric of the objective's manifold.
    step : tangent vector
        The step that led here, transported to this point; zero at the start.
    step_size : float
        Its length where it was taken.
    training_error : float or None
        As in `History`.
    """

    point: AnyPoint = field(repr=False)
    cost: float
    gradient_norm: float
    gradient: Vector = field(repr=False)
    step: Vector = field(repr=False)
    step_size: float
    training_error: float | None
    _frame: Frame = field(repr=False)
    _differential: Covector = field(repr=False)
    _curvature: float = field(repr=False)  # the change of the differential, applied to the step
    _same_metric: bool = field(repr=False)  # as at the last iterate


class Objective:
    """Any Pymanopt problem, as `Solver.steps` is given it for one run.

    Attributes
    ----------
    manifold : pymanopt.manifolds.manifold.Manifold
        The problem's, for inner products and transport. If the problem is one of ours and is
        damped, its metric is the damped one.
    cost : callable
        From a point to a float.
    """

    def __init__(self, problem: pymanopt.Problem) -> None:
        self._problem, self.manifold, self._tally = problem, problem.manifold, Tally()
        self.cost: Callable[[AnyPoint], float] = self._remembered
        self._last: tuple[AnyPoint, float] = None, math.nan
        self._searchers: dict[int, tuple[LineSearcher, LineSearcher]] = {}
        self._typical_cost = 0.0  # which sets the rounding error of a cost near zero
        self._balance = Balance(self.manifold) if type(self.manifold) is Product else None
        self._reuses_metric = False  # a solver may set this

    def move(self, current: Iterate, step: Vector) -> Iterate:
        """Take a step, whatever it does to the cost.

        Parameters
        ----------
        current : Iterate
        step : tangent vector
            At ``current.point``.

        Returns
        -------
        Iterate
        """
        return self._arrive(self.manifold.retraction(current.point, step), current, step)

    def search(
        self, current: Iterate, direction: Vector, line_searcher: LineSearcher
    ) -> Iterate | None:
        """Take a step that lowers the cost.

        Parameters
        ----------
        current : Iterate
        direction : tangent vector
            At ``current.point``.
        line_searcher
            One of ours or of Pymanopt's. The run works on a copy, which remembers its last step.

        Returns
        -------
        Iterate or None
            None if the direction leads uphill, or the search finds no step.
        """
        return self._search(current, direction, line_searcher, None)

    def _search(
        self, current: Iterate, direction: Vector, line_searcher: LineSearcher, downhill: Vector
    ) -> Iterate | None:
        line = self._line(current, direction, downhill)
        if not -math.inf < line.slope < 0:
            return None
        if (key := id(line_searcher)) not in self._searchers:
            self._searchers[key] = line_searcher, copy.deepcopy(checked_searcher(line_searcher))
        step, point = searched(self._searchers[key][1], line)
        if not step > 0 or self.cost(point) == current.cost:  # Pymanopt's searches accept that
            return None
        return self._arrive(point, current, step * direction, step * line.slope)

    def _evaluated(self, point: AnyPoint) -> Scalar:
        self._tally.costs += 1
        cost = self._problem.cost(point)
        if isinstance(cost, complex) or (hasattr(cost, "dtype") and arrays.is_complex(cost)):
            raise TypeError(f"The cost must be real, got {cost}. Return its real part.")
        self._last = point, float(cost)
        return cost

    def _remembered(self, point: AnyPoint) -> float:
        """Keep the last value, as a line search has just found the cost of the next iterate."""
        return self._last[1] if point is self._last[0] else float(self._evaluated(point))

    def _start(self, point: AnyPoint | None) -> Iterate:
        problem, manifold = self._problem, self.manifold
        ours = isinstance(problem, RingProblem)
        if point is None:
            point = problem.initial_point(seed=0) if ours else manifold.random_point()
        point = point_on(manifold, "initial_point", point)
        if isinstance(manifold, ProductUnfoldingManifold):
            point = problem._function.matching("initial_point", point) if ours else point
            point = manifold._snapshot(point)
        else:
            point = manifold.retraction(point, manifold.zero_vector(point))  # a copy
        start = self._arrive(point, None, manifold.zero_vector(point))
        self._typical_cost = self._typical_cost or abs(start.cost)
        return start

    def _jump(self, current: Iterate, point: Snapshot) -> Iterate:
        return self._arrive(point, current, TangentVector(point) - current.point)

    def _arrive(
        self, point: AnyPoint, last: Iterate | None, step: Vector, slope: float = math.nan
    ) -> Iterate:
        """Make the iterate after a step, along which the cost had this slope at `last`."""
        cost, error = self._value(point)
        if not math.isfinite(cost):  # the loop says so; the metric would fail less clearly
            frame = Frame(self.manifold, point)
            return Iterate(point, cost, math.nan, None, step, 0, error, frame, None, 0, False)
        same = last is not None and self._kept_metric(last, point)
        frame, differential, gradient = self._derivatives(point)
        source, taken = last._frame if last else frame, step
        step = self.manifold.transport(last.point, point, step) if last else step
        norm, new_slope, size = read(
            frame.pair(differential, gradient),
            frame.pair(differential, step),
            source.pair(source.lower(taken), taken),
        )
        public = point, cost, abs(norm) ** 0.5, gradient, step, abs(size) ** 0.5, error
        return Iterate(*public, frame, differential, new_slope - slope, same)

    def _value(self, point: AnyPoint) -> tuple[float, float | None]:
        return self.cost(point), None

    def _derivatives(self, point: AnyPoint) -> tuple[Frame, Covector, Vector]:
        manifold = self.manifold
        ring = isinstance(manifold, ProductUnfoldingManifold)
        frame = manifold._frame(point) if ring else Frame(manifold, point)
        self._tally.gradients += 1
        gradient = manifold.to_tangent_space(point, self._problem.riemannian_gradient(point))
        return frame, frame.lower(gradient), gradient

    def _precondition(self, at: Iterate, vector: Vector) -> Vector:
        if self._balance is None:
            return self._unbalanced(at, vector)
        if at.point is not self._balance.point:
            line = self._line(at, -self._unbalanced(at, at.gradient))
            self._balance.measure(line, _epsilon(at.point))
        return self._balance.scaled(self._unbalanced(at, vector))

    def _unbalanced(self, at: Iterate, vector: Vector) -> Vector:
        sharper = self._problem.preconditioner(at.point, vector)
        if sharper is vector and not isinstance(self._problem, RingProblem):  # those have a switch
            sharper = damped(self.manifold, at.point, at.step, vector, self._tally)
        return self.manifold.to_tangent_space(at.point, sharper)

    def _kept_metric(self, last: Iterate, point: AnyPoint) -> bool:
        return False

    def _shrunk(self, start: Iterate) -> Iterate | None:
        return None

    def _downhill(self, current: Iterate) -> Vector:
        return -self._precondition(current, current.gradient)

    def _line(self, current: Iterate, direction: Vector, downhill: Vector = None) -> Line:
        [slope] = read(current._frame.pair(current._differential, direction))
        known = current.cost, slope, current.gradient, downhill
        return Line(self.cost, self.manifold, current.point, direction, *known)

    def _stationary(self, current: Iterate, share: float) -> bool:
        """Tell whether the gradient's direction has only about this share of the cost to give.

        A parabola that dips by g is back up where its tangent has come down by 4 g. So look that
        far, and both ways, which exposes a wrong gradient too.
        """
        line, size = self._line(current, self._downhill(current)), abs(current.cost)
        if not line.slope:
            return True
        epsilon = _epsilon(current.point)
        rounding = epsilon * math.sqrt(size) * math.sqrt(max(size, self._typical_cost))
        fall = 4 * _LENIENCY * (share * size + rounding)
        with np.errstate(over="ignore", invalid="ignore"):
            rises = [line.probe(side * fall / line.slope) - line.cost for side in (-1, 1)]
        return sum(rises) >= 2 * fall > 0 and min(rises) >= -fall


class _Ours(Objective):
    """The shortcuts of our own problems. Their preconditioner becomes part of the metric."""

    def __init__(self, problem: RingProblem, cost: Cost) -> None:
        super().__init__(problem)
        self.cost = self._cost = cost
        self._tally = cost.tally
        self._typical_cost = cost.summary.full_norm**2 / 2
        self._damping = Damping(cost) if cost.damped else None
        self.manifold = self._damping.manifold() if self._damping else cost.manifold

    def _value(self, point: Snapshot) -> tuple[float, float]:
        evaluation = self._cost.evaluate(point)
        return evaluation.cost, evaluation.training_error

    def _derivatives(self, point: Snapshot) -> tuple[Frame, TangentVector, TangentVector]:
        frame = self.manifold._frame(point)
        differential = frame.subspace.covector(self._cost.differential(point))
        return frame, differential, frame.sharpen(differential)

    def _precondition(self, at: Iterate, vector: TangentVector) -> TangentVector:
        return vector

    def _kept_metric(self, last: Iterate, point: Snapshot) -> bool:
        damping = self._damping if self._reuses_metric else None
        return damping is not None and damping.reuse(last.point, self.manifold._snapshot(point))

    def _shrunk(self, start: Iterate) -> Iterate | None:
        point = shrunk(self._cost, start.point) if self._damping else None
        return self._jump(start, point) if point else None


def objective_of(problem: pymanopt.Problem) -> Objective:
    """Check a problem, and wrap it for one run."""
    checks.instance("problem", problem, pymanopt.Problem, "Make a CompletionProblem.")
    return _Ours(problem, cost) if (cost := own_cost(problem)) else Objective(problem)


def completion_cost(objective: Objective, solver: object) -> Cost:
    """Check that a solver that needs the structure of a sum over samples has it."""
    if not isinstance(objective.cost, Cost):
        raise TypeError(
            f"problem must be a CompletionProblem or RecoveryProblem for {type(solver).__name__}, "
            "with its own cost and gradient. For a cost of your own, pass it a Loss, or use LBFGS."
        )
    return objective.cost


def point_on(manifold: Manifold, name: str, value: AnyPoint) -> AnyPoint:
    """Check a caller's point as far as we know its manifold, and unfold any rings in it."""
    if isinstance(manifold, ProductUnfoldingManifold):
        point = manifold.from_ring(value) if isinstance(value, TensorRing) else value
        return manifold._matrices(name, point)
    if isinstance(manifold, Product):
        parts = checks.sequence(name, value, "points, one for each factor")
        if len(parts) != len(factors := manifold.manifolds):
            raise ValueError(
                f"{name} must list a point for each of {len(factors)} factors, got {len(parts)} "
                "items. A ring's point is one item: a list of matrices, or a TensorRing."
            )
        return [point_on(factors[k], f"{name}[{k}]", part) for k, part in enumerate(parts)]
    if isinstance(value, TensorRing):
        raise TypeError(f"{name} is a TensorRing, but must be a point of the {manifold}.")
    return value


def released(point: AnyPoint) -> AnyPoint:
    """Return a point that a caller may keep and edit."""
    return [arrays.copy(matrix) for matrix in point] if isinstance(point, Snapshot) else point


def _epsilon(point: AnyPoint) -> float:
    return max(map(arrays.epsilon, leaves(point)))


def leaves(value: object) -> Iterator[Array]:
    """Yield the arrays of a point or tangent vector of any manifold."""
    if isinstance(value, list | tuple):
        for part in value:
            yield from leaves(part)
    else:
        yield value
