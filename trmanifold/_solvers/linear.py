"""Preconditioned conjugate gradients, for arrays and for lists of them."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from trmanifold._base import arrays


class Solved(NamedTuple):
    """The outcome of `conjugate_gradients`."""

    solution: Any
    residual: float  # over the target, in the preconditioner's norm; at the limit, a step old
    iterations: int
    converged: bool
    rest: Any  # the target less the map of the solution


def _dot(left: Any, right: Any) -> float:
    return arrays.dot(left, right) if isinstance(left, list) else arrays.dot([left], [right])


def conjugate_gradients(
    apply: Callable[[Any], Any],
    precondition: Callable[[Any], Any],
    target: Any,
    accuracy: float,
    max_iterations: int,
    *,
    start: Any = None,
    dot: Callable[[Any, Any], float] = _dot,
    stop: Callable[[], object] | None = None,
) -> Solved:
    """Solve ``apply(x) = target`` for a positive definite map, to a relative residual `accuracy`.

    It begins at `start`, or at 0, and changes no argument. It ends unconverged, with its last
    iterate, after `max_iterations`, once `stop` returns true, or where the map is not definite.
    """
    solution, residual, search = 0 * target, target, precondition(target)
    size = whole = dot(target, search)
    if start is not None and whole:
        solution, residual = start, target - apply(start)
        size = dot(residual, search := precondition(residual))
    enough, iterations = accuracy**2 * whole, 0
    while size > enough and iterations < max_iterations and not (stop and stop()):
        product = apply(search)
        if not (curvature := dot(product, search)) > 0:
            break
        solution = solution + size / curvature * search
        residual = residual - size / curvature * product
        if (iterations := iterations + 1) == max_iterations:
            break  # and spare the preconditioner
        sharpened = precondition(residual)
        old_size, size = size, dot(residual, sharpened)
        search = sharpened + size / old_size * search
    left = math.sqrt(abs(size / whole)) if whole else 0.0
    return Solved(solution, left, iterations, left <= accuracy, residual)
