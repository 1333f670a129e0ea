"""The record of a run, kept so that measuring it counts neither as time nor as evaluations."""

import time
from collections.abc import Callable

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
        self._spent: tuple[float, int, int] = 0.0, 0, 0
        self.__exit__()

    def __enter__(self) -> None:
        (seconds, costs, gradients), tally = self._offsets, self._tally
        self._spent = (
            time.perf_counter() - seconds,
            tally.costs - costs,
            tally.gradients - gradients,
        )

    def __exit__(self, *_: object) -> None:
        (seconds, costs, gradients), tally = self._spent, self._tally
        self._offsets: tuple[float, int, int] = (
            time.perf_counter() - seconds,
            tally.costs - costs,
            tally.gradients - gradients,
        )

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

    def attach(self, interrupt: KeyboardInterrupt) -> None:
        """Give an interrupt the run so far."""
        if self._last:
            vars(interrupt)["result"] = self.result(StoppingCriterion.INTERRUPTED)
            interrupt.add_note("The run so far is in this exception's `result`.")


def _error_on(test: Observed, objective: Objective) -> Callable[[AnyPoint], float]:
    if not isinstance(manifold := objective.manifold, ProductUnfoldingManifold):
        raise TypeError(
            "test needs a problem on a ProductUnfoldingManifold. Use a callback instead."
        )
    return RelativeError(samples_of("test", test, manifold.shape), manifold.rank)
