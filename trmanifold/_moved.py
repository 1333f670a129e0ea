"""Pickles name a class by its module. This keeps those of earlier releases loading."""

import importlib
import sys
from collections.abc import Iterable
from types import ModuleType
from typing import Any

from trmanifold._data.samples import samples_of
from trmanifold._problem.problem import CompletionProblem, RingProblem
from trmanifold._solvers.descent import ConjugateGradient
from trmanifold._solvers.line_search import LineSearch
from trmanifold._solvers.loop import Solver

# The modules that earlier releases wrote into pickles, and where their names are now.
_MOVED = {
    "_manifold": "_geometry.manifold",
    "_metrics": "_geometry.metrics",
    "_observations": "_data.observations",
    "_penalty": "_problem.penalty",
    "_problem": "_problem.problem",
    "_ring": "_ring.ring",
    "_samples": "_data.samples",
    "_snapshot": "_geometry.snapshot",
    "_tangent": "_geometry.tangent",
    "_complete.estimate": "_complete.result.estimate",
    "_complete.fit": "_complete.result.fit",
    "_complete.intervals": "_complete.uncertainty.intervals",
}
# The attributes of its solvers and line searches. The others have only lost their underscore.
_RENAMED = {
    "_min_change": "min_relative_change",
    "_min_gradient": "min_relative_gradient",
    "_max_inner": "max_inner_iterations",
    "_decrease": "sufficient_decrease",
    "_rule": "initial_step",
    "_last": "_last",
    "_last_step": "_last_step",
}


def _restore(self: object, state: dict[str, object]) -> None:
    if "_min_change" in state or "_decrease" in state:
        state = {_RENAMED.get(key, key.removeprefix("_")): value for key, value in state.items()}
        if isinstance(self, ConjugateGradient):
            state["restart_margin"] = 0.1
    vars(self).update(state)


def _unchecked(cls: type[RingProblem], manifold: Any, data: object, penalty: object) -> RingProblem:
    """Version 0.1 pickled a problem as a call of this class method."""
    problem: RingProblem = cls.__new__(cls)
    RingProblem.__init__(problem, manifold, samples_of("observations", data), penalty, None)
    return problem


def install(public: Iterable[object]) -> None:
    """Let the old modules answer for their names, and name public classes by the package."""
    for old, new in _MOVED.items():
        target = importlib.import_module(f"trmanifold.{new}")
        module = sys.modules.setdefault(name := f"trmanifold.{old}", ModuleType(name))
        for key, value in vars(target).items():
            if isinstance(value, type):
                setattr(module, key, value)
    Solver.__setstate__ = LineSearch.__setstate__ = _restore  # type: ignore[attr-defined]
    CompletionProblem._unchecked = classmethod(_unchecked)
    for value in public:
        if isinstance(value, type):
            value.__module__ = "trmanifold"
