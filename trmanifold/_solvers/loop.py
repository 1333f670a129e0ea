"""The loop that every solver shares: step, record, and decide whether to stop."""

import abc
import math
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Protocol, TypedDict

import pymanopt

from trmanifold._base import checks
from trmanifold._data.samples import Observed, RelativeError, samples_of
from trmanifold._kernels.threads import serial_blas
from trmanifold._solvers.landscape import Iterate, Landscape, landscape_of, released
from trmanifold._solvers.result import Record, Result, StoppingCriterion, history

# A stall counts as convergence, for a gradient that we cannot vouch for, once it has shrunk so far.
_TRUSTED_SHRINKAGE = 1e-3


class Stepper(Protocol):
    """One run's way from an iterate to the next."""

    def __call__(self, current: Iterate) -> tuple[float, Any]:
        """Return the length of the step and the new point; length 0 if no step helps."""


@dataclass(frozen=True)
class Progress(Record):
    """What a callback is given: the fields of `History` for this step, `iteration` and `point`."""

    _point: Any = field(repr=False)

    @property
    def point(self) -> Any:
        """A copy of the current iterate."""
        return released(self._point)


class Rules(TypedDict, total=False):
    """The keyword arguments of `Solver`."""

    max_iterations: int
    tolerance: float
    min_relative_change: float
    min_relative_gradient: float
    max_time: float | None


class Solver(abc.ABC):
    """The stopping rules and the `run` method that all solvers share.

    The rules are the paper's five, in forms that do not depend on the data's units. Zero turns a
    threshold off.

    Parameters
    ----------
    max_iterations : int
        The most steps to take.
    tolerance : float
        Stop at this training error, ‖P_Ω(X - A)‖ / ‖P_Ω A‖. For a `CompletionProblem` only.
    min_relative_change : float
        Stop when a step changes √f by less than this share. Without penalties that is the relative
        change of the training error.
    min_relative_gradient : float
        Stop when ‖grad f‖ / √f falls below this share of its value at the start.
    max_time : float, optional
        Stop after this many seconds.
    """

    _damped = True  # False keeps a solver to the paper's steps, whatever the metric

    def __init__(
        self,
        *,
        max_iterations: int = 1000,
        tolerance: float = 1e-12,
        min_relative_change: float = 1e-8,
        min_relative_gradient: float = 1e-8,
        max_time: float | None = None,
    ) -> None:
        self._max_iterations = checks.integer("max_iterations", max_iterations)
        self._tolerance = checks.number("tolerance", tolerance)
        self._min_change = checks.number("min_relative_change", min_relative_change)
        self._min_gradient = checks.number("min_relative_gradient", min_relative_gradient)
        self._max_time = checks.time_limit(max_time)

    @abc.abstractmethod
    def _stepper(self, landscape: Landscape) -> Stepper:
        """Set up one run. All that a run changes lives in the stepper, so solvers can be shared."""

    @serial_blas
    def run(
        self,
        problem: pymanopt.Problem,
        *,
        initial_point: Any = None,
        test: Observed | None = None,
        callback: Callable[[Progress], object] | None = None,
    ) -> Result:
        """Minimise a problem's cost.

        Parameters
        ----------
        problem : pymanopt.Problem
            A `CompletionProblem`, or a problem of your own.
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
        began, landscape = time.perf_counter(), landscape_of(problem)
        if callback is not None and not callable(callback):
            raise TypeError(f"callback must be a function of one argument, got {callback!r}.")
        test_error = (lambda _: None) if test is None else _error_on(test, landscape)
        step = self._stepper(landscape)
        visited: list[tuple[Record, Any]] = []  # one append per step, so Ctrl-C cannot split it
        records: list[Record] = []
        step_size, point = 0.0, landscape.start(initial_point)
        try:
            while True:
                current = _checked(landscape.evaluate(point), len(records))
                errors = current.training_error, test_error(point)
                figures = current.cost, *errors, current.gradient_norm, float(step_size)
                record = Record(len(records), *figures, time.perf_counter() - began)
                visited[:] = [(record, point)]
                records.append(record)
                asked = callback and callback(Progress(**vars(record), _point=point))
                if reason := self._reason(records, bool(asked)):
                    break
                shrinks = self._damped and not record.iteration
                step_size, point = (shrinks and landscape.shrinking_step(current)) or step(current)
                if not step_size > 0:
                    reason = _stall(records)
                    break
        except KeyboardInterrupt as interrupt:
            if visited:
                result = _result(records, *visited[0], began, StoppingCriterion.INTERRUPTED)
                vars(interrupt)["result"] = result
                interrupt.add_note("The run so far is in this exception's `result`.")
            raise
        return _result(records, *visited[0], began, reason)

    def _reason(self, records: list[Record], asked: bool) -> StoppingCriterion | None:
        first, last = records[0], records[-1]
        if last.training_error is not None and last.training_error <= self._tolerance:
            return StoppingCriterion.TOLERANCE
        expected = first.gradient_norm * math.sqrt(abs(last.cost / first.cost) if first.cost else 1)
        if last.gradient_norm <= self._min_gradient * expected:
            return StoppingCriterion.GRADIENT_NORM
        if last.iteration:
            before = records[-2].cost
            if abs(last.cost - before) < 2 * self._min_change * abs(before):
                return StoppingCriterion.RELATIVE_CHANGE
        if last.iteration >= self._max_iterations:
            return StoppingCriterion.MAX_ITERATIONS
        if last.time >= self._max_time:
            return StoppingCriterion.MAX_TIME
        return StoppingCriterion.CALLBACK if asked else None


def _error_on(test: Observed, landscape: Landscape) -> Callable[[Any], float | None]:
    if not landscape.flat:
        raise TypeError(
            "test needs a problem on a ProductUnfoldingManifold. Use a callback instead."
        )
    samples = samples_of("test", test, landscape.manifold.shape)
    return RelativeError(samples, landscape.manifold.rank)


def _checked(current: Iterate, iteration: int) -> Iterate:
    if not (math.isfinite(current.cost) and math.isfinite(current.gradient_norm)):
        where = f"after step {iteration}" if iteration else "at initial_point"
        raise ValueError(
            f"The cost or its gradient is not finite {where}. Start nearer to the scale of the "
            "data, as problem.initial_point() does, and check a cost of your own for NaN."
        )
    return current


def _stall(records: list[Record]) -> StoppingCriterion:
    first, last = records[0], records[-1]
    ours = last.training_error is not None
    if ours or last.gradient_norm < _TRUSTED_SHRINKAGE * first.gradient_norm:
        return StoppingCriterion.ROUNDING
    return StoppingCriterion.LINE_SEARCH_FAILED


def _result(
    records: list[Record], last: Record, point: Any, began: float, reason: StoppingCriterion
) -> Result:
    steps = history([*records[: last.iteration], last])
    elapsed = time.perf_counter() - began
    return Result(
        released(point), last.cost, last.gradient_norm, last.iteration, elapsed, reason, steps
    )
