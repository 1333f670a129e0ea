"""What a solver reports."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from trmanifold._base.arrays import HostArray


class StoppingCriterion(enum.Enum):
    """Why a solver stopped. The value says so in words, and what to do about it."""

    TOLERANCE = "The training error reached the tolerance."
    RELATIVE_CHANGE = "The cost stopped changing. To go on, lower min_relative_change."
    GRADIENT_NORM = "The gradient vanished. To go on, lower min_relative_gradient."
    ROUNDING = "No step lowers the cost by more than its rounding error."
    LINE_SEARCH_FAILED = (
        "No step was found, though the point may not be stationary. Use one of trmanifold's line "
        "searches, and test a cost of your own with check_gradient."
    )
    MAX_ITERATIONS = "The iterations ran out. Raise max_iterations, or restart from the point."
    MAX_TIME = "The time ran out. Raise max_time, or restart from the point."
    CALLBACK = "The callback asked to stop."
    INTERRUPTED = "The run was interrupted."

    @property
    def converged(self) -> bool:
        """Whether this is the end of the descent, rather than of a budget."""
        return self.name in ("TOLERANCE", "RELATIVE_CHANGE", "GRADIENT_NORM", "ROUNDING")

    def __str__(self) -> str:
        return self.value

    @classmethod
    def _missing_(cls, value: object) -> "StoppingCriterion | None":
        """Pickles hold the words, and version 0.1 had others for a failed search."""
        return cls.LINE_SEARCH_FAILED if str(value).startswith("No step lowers the cost.") else None


@dataclass(frozen=True)
class Record:
    """The state after one step; see `History` for the fields."""

    iteration: int
    cost: float
    training_error: float | None
    test_error: float | None
    gradient_norm: float
    step_size: float
    time: float


@dataclass(frozen=True, eq=False)
class History:
    """A run, step by step: arrays of length ``iterations + 1``, with the start first.

    Attributes
    ----------
    cost : array
        The cost f.
    training_error : array or None
        ‖P_Ω(X - A)‖ / ‖P_Ω A‖; None unless the problem is a `CompletionProblem`.
    test_error : array or None
        The same on the test set, if one was given.
    gradient_norm : array
        The length of the Riemannian gradient in the solver's metric. Under a default shift that is
        the damped metric, so this is at most about
        ``manifold.norm(point, problem.riemannian_gradient(point))``. Otherwise it equals that.
    step_size : array
        The length in that metric of the step that led here; 0 at the start.
    time : array
        Seconds since the run began.
    """

    cost: HostArray
    training_error: HostArray | None
    test_error: HostArray | None
    gradient_norm: HostArray
    step_size: HostArray
    time: HostArray

    def __len__(self) -> int:
        return len(self.cost)


def history(records: Sequence[Record]) -> History:
    """Turn a run's records into columns."""
    columns: dict[str, Any] = {}
    for name in (column.name for column in fields(History)):
        entries = [getattr(record, name) for record in records]
        columns[name] = None if entries[0] is None else np.array(entries, np.float64)
    return History(**columns)


@dataclass(frozen=True, eq=False)
class Result:
    """The outcome of a solver's run.

    Attributes
    ----------
    point : list of arrays
        The last iterate; ``manifold.to_ring(point)`` makes it a ring.
    cost, gradient_norm : float
        At that point. The norm is the solver's, which may be damped: see `History`.
    iterations : int
        The steps taken.
    time : float
        In seconds.
    stopping_criterion : StoppingCriterion
        Why the run ended.
    history : History
        Every step's figures.
    """

    point: Any = field(repr=False)
    cost: float
    gradient_norm: float
    iterations: int
    time: float
    stopping_criterion: StoppingCriterion
    history: History = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the run ended at a solution or a local minimum, and not on a budget."""
        return self.stopping_criterion.converged
