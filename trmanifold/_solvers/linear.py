"""Preconditioned conjugate gradients for a linear system in lists of matrices."""

from collections.abc import Callable

from trmanifold._base import arrays
from trmanifold._geometry.tangent import TangentVector

Map = Callable[[TangentVector], TangentVector]


def solve(
    apply: Map, precondition: Map, target: TangentVector, accuracy: float, max_iterations: int
) -> TangentVector:
    """Solve ``apply(x) = target`` from x = 0, until the residual has shrunk by `accuracy`."""
    solution, residual, search = 0 * target, target, precondition(target)
    size = arrays.dot(residual, search)
    enough = accuracy**2 * size
    for _ in range(max_iterations):
        product = apply(search)
        if not (curvature := arrays.dot(product, search)) > 0:
            break
        solution += size / curvature * search
        residual -= size / curvature * product
        sharpened = precondition(residual)
        old_size, size = size, arrays.dot(residual, sharpened)
        if size <= enough:
            break
        search = sharpened + size / old_size * search
    return solution
