"""What a solver reports."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from trmanifold._base.arrays import HostArray

_LARGE_ERROR = 1e-3  # local minima of ill-conditioned rings can be this low


class StoppingCriterion(enum.Enum):
    """Why a solver stopped. The value says so in words, and what to do about it."""

    TOLERANCE = "The training error reached the tolerance."
    RELATIVE_CHANGE = "The cost stopped changing. To go on, lower min_relative_change."
    GRADIENT_NORM = (
        "The gradient vanished. To go on, lower min_relative_gradient, or in Pymanopt's optimizers "
        "min_gradient_norm."
    )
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
        """Pickles hold the words, and earlier versions had others."""
        renamed = {
            "No step lowers the cost": cls.LINE_SEARCH_FAILED,
            "The gradient vanished": cls.GRADIENT_NORM,
        }
        return renamed.get(str(value).partition(".")[0])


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
    cost_evaluations: int
    gradient_evaluations: int


@dataclass(frozen=True, eq=False)
class History:
    """A run, step by step: arrays of length ``iterations + 1``, with the start first.

    Attributes
    ----------
    cost : array
        The cost f.
    training_error : array or None
        ‖P_Ω(X - A)‖ / ‖P_Ω A‖; None for a cost of your own.
    test_error : array or None
        The same on the test set, if one was given.
    gradient_norm : array
        The length of the Riemannian gradient in the solver's metric. Our solvers use the damped one
        if one of our problems is damped, and then this is at most about
        ``manifold.norm(point, problem.riemannian_gradient(point))``. Otherwise it equals that.
    step_size : array
        The length in that metric of the step that led here; 0 at the start.
    time : array
        Seconds since the run began, less those spent on the test error and in the callback.
    cost_evaluations, gradient_evaluations : array of ints, or None
        How many the solver has made so far. A product with the Hessian counts as a gradient, and an
        exact line search's polynomial as a cost. The linear solves of ALS are not counted.
    """

    cost: HostArray
    training_error: HostArray | None
    test_error: HostArray | None
    gradient_norm: HostArray
    step_size: HostArray
    time: HostArray
    cost_evaluations: HostArray | None = None
    gradient_evaluations: HostArray | None = None

    def __len__(self) -> int:
        return len(self.cost)


def history(records: Sequence[Record]) -> History:
    """Turn a run's records into columns."""
    columns: dict[str, Any] = {}
    for name in (column.name for column in fields(History)):
        entries = [getattr(record, name) for record in records]
        kind = int if name.endswith("evaluations") else float
        columns[name] = None if entries[0] is None else np.array(entries, kind)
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
        Wall time, in seconds.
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

    def __str__(self) -> str:
        history, reason = self.history, self.stopping_criterion
        errors = {"training": history.training_error, "test": history.test_error}
        listed = "".join(f", {k} error {e[-1]:.3g}" for k, e in errors.items() if e is not None)
        steps = f"{self.iterations} steps in {self.time:.3g} s"
        text = f"{steps}: cost {self.cost:.6g}{listed}.\n{reason}"
        large = history.training_error is not None and history.training_error[-1] > _LARGE_ERROR
        if large and reason.name not in ("TOLERANCE", "CALLBACK", "INTERRUPTED"):
            text += (
                "\nUnless noise, a penalty or a low rank explains that training error, this may be "
                'a local minimum. Try the race: problem.initial_point(method="race").'
            )
        return text
