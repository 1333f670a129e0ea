"""The record of a run, kept so that measuring it counts neither as time nor as evaluations."""

import operator
import time
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any

from trmanifold._base import progress
from trmanifold._data.samples import Observed, RelativeError, samples_of
from trmanifold._geometry.frames import AnyPoint
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._solvers.objective import Objective, released
from trmanifold._solvers.result import Record, Result, StoppingCriterion, history


class Log:
    """Measure within ``with log:``, which stops its clock and its counts."""

    def __init__(self, objective: Objective, test: Observed | None) -> None:
        self.records: list[Record] = []
        self._began, self._tally = time.perf_counter(), objective._tally
        self._test_error = None if test is None else _error_on(test, objective)
        self._last: tuple[Record, AnyPoint] | None = None  # one write, so Ctrl-C cannot split it
        self._offsets = self._less((0, 0, 0))
        self._spent = self._less(self._offsets)

    def __enter__(self) -> None:
        self._spent = self._less(self._offsets)

    def __exit__(self, *_: object) -> None:
        self._offsets = self._less(self._spent)

    def _less(self, other: tuple[Any, ...]) -> tuple[Any, ...]:
        """Return the clock and the counts of costs and gradients, less three others."""
        now = time.perf_counter(), self._tally.costs, self._tally.gradients
        return tuple(map(operator.sub, now, other))

    def wall_time(self) -> float:
        """Return the seconds since the run began, the measuring included."""
        return time.perf_counter() - self._began

    def add(
        self, point: AnyPoint, cost: float, error: float | None, norm: float, step: float
    ) -> Record:
        """Record an iterate, with its training error and the lengths of its gradient and step."""
        test_error = self._test_error(point) if self._test_error else None
        record = Record(len(self.records), cost, error, test_error, norm, step, *self._spent)
        self._last = record, point
        self.records.append(record)
        return record

    def result(self, reason: StoppingCriterion) -> Result:
        """Return the run up to the last iterate."""
        assert self._last
        last, point = self._last
        figures = last.cost, last.gradient_norm, last.iteration, self.wall_time()
        steps = history([*self.records[: last.iteration], last])
        return Result(released(point), *figures, reason, steps)

    def kept_on_interrupt(self) -> AbstractContextManager[None]:
        """Give an interrupt the run so far."""
        reason = StoppingCriterion.INTERRUPTED
        return progress.kept_on_interrupt("run", lambda: self._last and self.result(reason))


def _error_on(test: Observed, objective: Objective) -> Callable[[AnyPoint], float]:
    if not isinstance(manifold := objective.manifold, ProductUnfoldingManifold):
        raise TypeError(
            "test needs a problem on a ProductUnfoldingManifold. Use a callback instead."
        )
    return RelativeError(samples_of("test", test, manifold.shape), manifold.rank)
