"""Preconditioned conjugate gradients, for arrays and for lists of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

from trmanifold._base import arrays


class Solved(NamedTuple):
    """The outcome of `conjugate_gradients`."""

    solution: Any
    iterations: int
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
    stop: Callable[[], object] | None = None,
) -> Solved:
    """Solve ``apply(x) = target`` for a positive definite map, to a relative residual `accuracy`.

    It begins at 0, and changes no argument. It ends short of that accuracy, with its last iterate,
    after `max_iterations`, once `stop` returns true, or where the map is not definite.
    """
    solution, residual, search = 0 * target, target, precondition(target)
    size = _dot(target, search)
    enough, iterations = accuracy**2 * size, 0
    while size > enough and iterations < max_iterations and not (stop and stop()):
        product = apply(search)
        if not (curvature := _dot(product, search)) > 0:
            break
        solution = solution + size / curvature * search
        residual = residual - size / curvature * product
        if (iterations := iterations + 1) == max_iterations:
            break  # and spare the preconditioner
        sharpened = precondition(residual)
        old_size, size = size, _dot(residual, sharpened)
        search = sharpened + size / old_size * search
    return Solved(solution, iterations, residual)
