"""Alternating least squares."""

from collections.abc import Iterator
from typing import Unpack

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._data.samples import Samples
from trmanifold._geometry.frames import RingFrame
from trmanifold._geometry.snapshot import Snapshot
from trmanifold._geometry.uniform import UniformRingManifold
from trmanifold._problem.cost import Cost
from trmanifold._problem.damping import damped_rows, error_shift
from trmanifold._solvers import linear
from trmanifold._solvers.loop import Rules, Solver
from trmanifold._solvers.objective import Iterate, Objective, completion_cost

_ENTRIES_AT_ONCE = 2**22  # of the rows' normal matrices
_HALVINGS = 12
_ACCURACY, _INNER_STEPS = 1e-2, 30


class AlternatingLeastSquares(Solver):
    """TR-ALS for a `CompletionProblem` or `RecoveryProblem`: a step solves for each core in turn.

    Entries let it solve row by row. A row with fewer samples than unknowns takes the smallest
    change that fits them, and one with none stays as it is, or shrinks under regularization. Under
    smoothness, which couples the rows, each update minimises a bound on the cost. A step costs
    ``O(|Ω| d r⁴)`` and does not use the metric. Under a `Loss` it reweights the samples before each
    core.

    Other measurements couple the rows, so each core takes up to 30 conjugate gradient steps, which
    the metric preconditions.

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
                point = self._solved(objective, cost, point, mode)
            if not cost.evaluate(point).cost < current.cost:
                return
            yield (current := objective._jump(current, point))

    def _opening(self, objective: Objective, start: Iterate) -> Iterate | None:
        return super()._opening(objective, start) if self.damped else None

    def _solved(self, objective: Objective, cost: Cost, point: Snapshot, mode: int) -> Snapshot:
        # The squared error is quadratic in one core, so a Newton step lands on the minimum. Unlike
        # solving for the core itself, it takes a guarding shift without a bias.
        if isinstance(cost.samples, Samples):
            change = self._by_rows(cost, point, mode)
        else:
            change = self._coupled(cost, objective.manifold._frame(point), point, mode)
        for halvings in range(_HALVINGS):  # under another loss the step may be too long
            core = point[mode] - change / 2**halvings
            moved = Snapshot([*point[:mode], core, *point[mode + 1 :]])
            if cost.loss is None or cost.evaluate(moved).cost <= cost(point):
                return moved
        return point

    def _by_rows(self, cost: Cost, point: Snapshot, mode: int) -> Array:
        gradient, (size, width) = cost.differential(point)[mode], point[mode].shape
        count = max(_ENTRIES_AT_ONCE // width**2, 1)

        def newton(rows: range) -> Array:
            blocks = damped_rows(cost, point, mode, rows, by_error=self.damped)
            return blocks.solve(gradient[rows.start : rows.stop, :])

        parts = (newton(range(size)[start : start + count]) for start in range(0, size, count))
        return arrays.stack_rows(parts, size)

    def _coupled(self, cost: Cost, frame: RingFrame, point: Snapshot, mode: int) -> Array:
        shift = error_shift(cost, point, mode) if self.damped else lambda v: 0

        def alone(matrix: Array) -> list[Array]:
            return [matrix if k == mode else 0 * part for k, part in enumerate(point)]

        return linear.conjugate_gradients(
            lambda v: cost.hessian(point, alone(v), gauss_newton=True)[mode] + shift(v),
            lambda v: frame.operator.solve(alone(v))[mode],
            cost.differential(point)[mode],
            _ACCURACY,
            _INNER_STEPS,
        ).solution
