"""Alternating least squares."""

from typing import Any, Unpack

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._geometry import operators
from trmanifold._geometry.snapshot import Snapshot
from trmanifold._geometry.tangent import TangentVector
from trmanifold._solvers.landscape import CompletionLandscape, Iterate, Landscape, completion_only
from trmanifold._solvers.loop import Rules, Solver, Stepper

_ENTRIES_AT_ONCE = 2**22  # of the rows' normal matrices


class AlternatingLeastSquares(Solver):
    """TR-ALS for a `CompletionProblem`: each step solves for every core in turn, row by row.

    A row with fewer samples than unknowns takes the smallest change that fits them, and one with
    none stays as it is, or shrinks under regularization. Under smoothness, which couples the rows,
    each update minimises a bound on the cost. A step costs ``O(|Ω| d r⁴)`` and does not use the
    metric.

    Parameters
    ----------
    damped : bool
        Whether to damp each row's change by the training error, as the default metric is. That
        vanishes at an exact fit and avoids most local minima. False is the paper's method.
    **rules
        The stopping rules of `Solver`.
    """

    def __init__(self, *, damped: bool = True, **rules: Unpack[Rules]) -> None:
        super().__init__(**rules)
        self._damped = damped

    def _stepper(self, landscape: Landscape) -> Stepper:
        return _Sweep(completion_only(landscape, self), self._damped)


class _Sweep:
    def __init__(self, landscape: CompletionLandscape, damped: bool) -> None:
        self._landscape, self._cost, self._damped = landscape, landscape.cost, damped

    def __call__(self, current: Iterate) -> tuple[float, Any]:
        point = current.point
        for mode in range(len(point)):
            point = Snapshot([*point[:mode], self._solved(point, mode), *point[mode + 1 :]])
        if not self._cost.expecting_gradient(point) < current.cost:
            return 0.0, current.point
        step = TangentVector(point) - current.point
        return float(self._landscape.manifold.norm(current.point, step)), point

    def _solved(self, point: Snapshot, mode: int) -> Array:
        # The cost is quadratic in one core, so a Newton step lands on the minimum. Unlike solving
        # for the core itself, it takes a guarding shift without a bias.
        cost, (size, width) = self._cost, point[mode].shape
        gradient, step = cost.differential(point)[mode], max(_ENTRIES_AT_ONCE // width**2, 1)
        share = operators.rounding_share(gradient) + self._damped * cost.damping(point).share

        def change(rows: range) -> Array:
            grams = cost.scale * cost.sums.row_grams(point, mode, rows)
            guard = operators.relative_shift(grams, share)
            blocks = operators.SliceBlocks(
                operators.shifted(grams, guard + cost.penalty.bound(mode))
            )
            return blocks.solve(gradient[rows.start : rows.stop, :])

        changes = (change(range(size)[start : start + step]) for start in range(0, size, step))
        return point[mode] - arrays.stack_rows(changes, size)
