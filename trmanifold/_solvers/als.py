"""Alternating least squares."""

from collections.abc import Iterator
from typing import Unpack

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._geometry.snapshot import Snapshot
from trmanifold._geometry.tangent import TangentVector
from trmanifold._geometry.uniform import UniformRingManifold
from trmanifold._problem.cost import Cost
from trmanifold._problem.damping import damped_rows
from trmanifold._solvers.loop import Rules, Solver
from trmanifold._solvers.objective import Iterate, Objective, completion_cost

_ENTRIES_AT_ONCE = 2**22  # of the rows' normal matrices
_HALVINGS = 12


class AlternatingLeastSquares(Solver):
    """TR-ALS for a `CompletionProblem`: each step solves for every core in turn, row by row.

    A row with fewer samples than unknowns takes the smallest change that fits them, and one with
    none stays as it is, or shrinks under regularization. Under smoothness, which couples the rows,
    each update minimises a bound on the cost. A step costs ``O(|Ω| d r⁴)`` and does not use the
    metric. Under a `Loss` it reweights the samples before each core.

    Parameters
    ----------
    damped : bool
        Whether to damp each row's change by the training error, as the default metric is. That
        vanishes at an exact fit and avoids most local minima. False is the paper's method.
    **rules
        The stopping rules of `Solver`.

    References
    ----------
    W. Wang, V. Aggarwal and S. Aeron, "Efficient low rank tensor ring completion", ICCV 2017.
    """

    def __init__(self, *, damped: bool = True, **rules: Unpack[Rules]) -> None:
        super().__init__(**rules)
        self.damped = damped

    def steps(self, objective: Objective, current: Iterate) -> Iterator[Iterate]:
        """Yield the iterate after each sweep over the cores."""
        cost = completion_cost(objective, self)
        if isinstance(cost.manifold, UniformRingManifold):
            raise TypeError("A uniform ring has no cores to alternate between. Use GaussNewton.")
        while True:
            point = current.point
            for mode in range(len(point)):
                point = self._solved(cost, point, mode)
            if not cost.evaluate(point).cost < current.cost:
                return
            yield (
                current := objective._arrive(point, current, TangentVector(point) - current.point)
            )

    def _opening(self, objective: Objective, start: Iterate) -> Iterate | None:
        return super()._opening(objective, start) if self.damped else None

    def _solved(self, cost: Cost, point: Snapshot, mode: int) -> Snapshot:
        # The squared error is quadratic in one core, so a Newton step lands on the minimum. Unlike
        # solving for the core itself, it takes a guarding shift without a bias.
        gradient, (size, width) = cost.differential(point)[mode], point[mode].shape
        count = max(_ENTRIES_AT_ONCE // width**2, 1)

        def newton(rows: range) -> Array:
            blocks = damped_rows(cost, point, mode, rows, by_error=self.damped)
            return blocks.solve(gradient[rows.start : rows.stop, :])

        parts = (newton(range(size)[start : start + count]) for start in range(0, size, count))
        change = arrays.stack_rows(parts, size)
        for halvings in range(_HALVINGS):  # under another loss the step may be too long
            moved = Snapshot(
                [*point[:mode], point[mode] - change / 2**halvings, *point[mode + 1 :]]
            )
            if cost.loss is None or cost.evaluate(moved).cost <= cost(point):
                return moved
        return point
