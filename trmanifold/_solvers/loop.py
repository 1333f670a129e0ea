"""The loop that every solver shares: step, record, and decide whether to stop."""

import abc
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import TypedDict

import pymanopt

from trmanifold._base import checks
from trmanifold._base.settings import Settings
from trmanifold._data import cluster
from trmanifold._data.samples import Observed
from trmanifold._geometry.frames import AnyPoint
from trmanifold._kernels.threads import serial_blas
from trmanifold._solvers.log import Log
from trmanifold._solvers.objective import Iterate, Objective, objective_of, released
from trmanifold._solvers.result import Record, Result, StoppingCriterion

_NEGLIGIBLE = 1e-8  # a share of the cost that is never worth going on for


@dataclass(frozen=True)
class Progress(Record):
    """What a callback is given: the fields of `History` for this step, `iteration` and `point`."""

    _point: AnyPoint = field(repr=False)

    @property
    def point(self) -> AnyPoint:
        """A copy of the current iterate."""
        return released(self._point)


class Rules(TypedDict, total=False):
    """The keyword arguments of `Solver`."""

    max_iterations: int
    tolerance: float
    min_relative_change: float
    min_relative_gradient: float
    max_time: float | None


class Solver(Settings, abc.ABC):
    """The stopping rules and the `run` method of all solvers. Implement `steps` to make your own.

    The rules are the paper's five, in forms that do not depend on the data's units. Zero turns a
    threshold off. A small change or gradient ends a run only if the cost's curvature along the
    gradient confirms that little is left to gain. Every argument is kept as an attribute.

    Parameters
    ----------
    max_iterations : int
        The most steps to take.
    tolerance : float
        Stop at this training error, ‖P_Ω(X - A)‖ / ‖P_Ω A‖. Not for a cost of your own.
    min_relative_change : float
        Stop when a step changes √f by less than this share. Without penalties that is the relative
        change of the training error.
    min_relative_gradient : float
        Stop when ‖grad f‖ / √f falls below this share of its value at the start.
    max_time : float, optional
        Stop after this many seconds of wall time.
    """

    def __init__(
        self,
        *,
        max_iterations: int = 1000,
        tolerance: float = 1e-12,
        min_relative_change: float = 1e-8,
        min_relative_gradient: float = 1e-8,
        max_time: float | None = None,
    ) -> None:
        self.max_iterations = checks.integer("max_iterations", max_iterations)
        self.tolerance = checks.number("tolerance", tolerance)
        self.min_relative_change = checks.number("min_relative_change", min_relative_change)
        self.min_relative_gradient = checks.number("min_relative_gradient", min_relative_gradient)
        self.max_time = None if max_time is None else checks.time_limit(max_time)

    @abc.abstractmethod
    def steps(self, objective: Objective, current: Iterate) -> Iterator[Iterate]:
        """Yield one iterate after another, and return when no step helps.

        Keep the method's memory in local variables, so that a solver can serve several runs. After
        a return it is called again from the last iterate, until it makes no step at all.

        Parameters
        ----------
        objective : Objective
            Its `move` and `search` make the iterates.
        current : Iterate
            Where to start.

        Yields
        ------
        Iterate
        """

    @serial_blas
    def run(
        self,
        problem: pymanopt.Problem,
        *,
        initial_point: AnyPoint = None,
        test: Observed | None = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Result:
        """Minimise a problem's cost.

        Parameters
        ----------
        problem : pymanopt.Problem
            A `CompletionProblem`, a `RecoveryProblem`, or a problem of your own.
        initial_point : point or TensorRing, optional
            By default ``problem.initial_point(seed=0)``, or the manifold's random point.
        test : Observations, optional
            Entries on which to record the relative error at each step.
        callback : callable, optional
            Called at the start and after each step, with an object that has this step's `History`
            fields, ``iteration`` and ``point``. A true return value stops the run.

        Returns
        -------
        Result

        Raises
        ------
        KeyboardInterrupt
            On Ctrl-C, with the run so far as its ``result`` attribute.
        """
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument, got {callback!r}.")
        objective = objective_of(problem)
        log = Log(objective, test)
        with cluster.waiting_at_most(self.max_time or math.inf), log.kept_on_interrupt():
            for now in self._iterates(objective, objective._start(initial_point)):
                with log:
                    figures = now.cost, now.training_error, now.gradient_norm, now.step_size
                    record = log.add(now.point, *figures)
                    asked = callback and callback(Progress(**vars(record), _point=now.point))
                if reason := self._reason(objective, now, log, bool(asked)):
                    return log.result(reason)
            return log.result(ending(objective, now))

    def _iterates(self, objective: Objective, current: Iterate) -> Iterator[Iterate]:
        yield _checked(current, "at initial_point")
        if shrunk := self._opening(objective, current):
            yield (current := shrunk)
        start = None
        while current is not start:  # forget the past before giving up
            start = current
            objective._searchers.clear()
            for current in self.steps(objective, start):
                yield _checked(current, "after a step")

    def _opening(self, objective: Objective, start: Iterate) -> Iterate | None:
        return objective._shrunk(start)

    def _reason(
        self, objective: Objective, current: Iterate, log: Log, asked: bool
    ) -> StoppingCriterion | None:
        records = log.records
        first, last = records[0], records[-1]
        if last.training_error is not None and last.training_error <= self.tolerance:
            return StoppingCriterion.TOLERANCE
        expected = first.gradient_norm * math.sqrt(abs(last.cost / first.cost) if first.cost else 1)
        flat = last.gradient_norm <= self.min_relative_gradient * expected
        if flat and objective._stationary(current, self.min_relative_gradient**2 + _NEGLIGIBLE):
            return StoppingCriterion.GRADIENT_NORM
        before, share = records[max(last.iteration - 1, 0)].cost, 2 * self.min_relative_change
        slow = last.iteration and abs(last.cost - before) < share * abs(before)
        if slow and objective._stationary(current, share):
            return StoppingCriterion.RELATIVE_CHANGE
        if last.iteration >= self.max_iterations:
            return StoppingCriterion.MAX_ITERATIONS
        if self.max_time is not None and log.wall_time() >= self.max_time:
            return StoppingCriterion.MAX_TIME
        return StoppingCriterion.CALLBACK if asked else None


def ending(objective: Objective, current: Iterate) -> StoppingCriterion:
    """Tell why no step was found."""
    settled = objective._stationary(current, _NEGLIGIBLE)
    return StoppingCriterion["ROUNDING" if settled else "LINE_SEARCH_FAILED"]


def _checked(current: Iterate, where: str) -> Iterate:
    if not isinstance(current, Iterate):
        raise TypeError(
            f"steps must yield what objective.move or objective.search gives, got "
            f"{type(current).__name__}. When search gives None, return."
        )
    if not math.isfinite(current.cost + current.gradient_norm):
        raise ValueError(
            f"The cost or its gradient is not finite {where}. Start nearer to the scale of the "
            "data, as problem.initial_point() does, and check a cost of your own for NaN."
        )
    return current
