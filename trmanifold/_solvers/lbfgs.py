"""Limited-memory BFGS with the metric as its initial operator."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple, Unpack

from trmanifold._base import checks
from trmanifold._geometry.frames import Covector, Packed, Scalar, Vector, read
from trmanifold._problem.cost import Cost
from trmanifold._solvers.line_search import Armijo, LineSearcher, checked_searcher, parabolic_step
from trmanifold._solvers.loop import Rules, Solver
from trmanifold._solvers.objective import Iterate, Objective


class _Pair(NamedTuple):
    step: Packed
    change: Packed  # of the differential
    curvature: float
    vectors: Sequence[Vector] = ()  # the step, and the change of the Riemannian gradient


class LBFGS(Solver):
    """Limited-memory BFGS, whose estimate of the inverse Hessian starts from γ H⁻¹.

    H is the metric, and γ = ⟨s, y⟩ / ⟨y, H⁻¹ y⟩ for the last step s and change of the Euclidean
    gradient y. It usually needs the fewest passes over the samples. On a damped problem it keeps
    one factorised H for a few steps, while the training error changes little. On a cost of your
    own it remembers Riemannian gradients, and takes y = H (their change) with the latest H.

    Parameters
    ----------
    line_searcher : optional
        By default ``Armijo(1.0)``.
    memory : int
        How many steps to remember. Each takes two vectors of the size of the cores.
    **rules
        The stopping rules of `Solver`.

    References
    ----------
    J. Nocedal and S. J. Wright, "Numerical Optimization", 2nd edition, 2006, section 7.2.
    """

    def __init__(
        self, line_searcher: LineSearcher | None = None, *, memory: int = 6, **rules: Unpack[Rules]
    ) -> None:
        super().__init__(**rules)
        self.line_searcher = checked_searcher(line_searcher, Armijo(1.0))
        self.memory = checks.integer("memory", memory, 1)

    def steps(self, objective: Objective, current: Iterate) -> Iterator[Iterate]:
        """Yield the iterate after each quasi-Newton step."""
        objective._reuses_metric = True
        extended = _with_differentials if isinstance(objective.cost, Cost) else _with_gradients
        pairs: list[_Pair] = []
        scale = 1.0
        while now := objective.search(
            current, _direction(objective, current, pairs, scale), self.line_searcher
        ):
            yield now
            pairs = extended(pairs, current, now)[-self.memory :]
            if pairs and (extended is _with_gradients or now._curvature > 0):
                frame, pair = now._frame, pairs[-1]
                if now._same_metric:
                    sharpened = now.gradient - current.gradient
                else:
                    sharpened = _sharpened(objective, now, frame.unpacked(pair.change))
                scale = pair.curvature / frame.dot(pair.change, frame.packed(sharpened))
            current = now


def _with_differentials(pairs: list[_Pair], last: Iterate, now: Iterate) -> list[_Pair]:
    """Add a step's pair. Under a damped metric the Euclidean gradient is the steadier one."""
    if not now._curvature > 0:  # the estimate would not stay positive definite
        return pairs
    step, change = map(now._frame.packed, (now.step, now._differential - last._differential))
    return [*pairs, _Pair(step, change, now._curvature)]


def _with_gradients(pairs: list[_Pair], last: Iterate, now: Iterate) -> list[_Pair]:
    """Add a step's pair, and take all pairs anew under the metric of this point.

    An undamped H changes manyfold along its weak directions, and Euclidean gradients with it.
    """
    frame, source = now._frame, last._frame
    vectors = [[frame.carried(source, vector) for vector in pair.vectors] for pair in pairs]
    vectors.append([now.step, now.gradient - frame.carried(source, last.gradient)])
    packed = [(frame.packed(step), frame.packed(frame.lower(change))) for step, change in vectors]
    curvatures = read(*(frame.dot(change, step) for step, change in packed))
    listed = zip(packed, curvatures, vectors, strict=True)
    # After a concave stretch the old pairs would keep the steps short for long.
    return [_Pair(*p, c, v) for p, c, v in listed if c > 0] if curvatures[-1] > 0 else []


def _direction(objective: Objective, at: Iterate, pairs: list[_Pair], scale: Scalar) -> Vector:
    """Run the two-loop recursion. Its scalars stay on the device."""
    if not pairs:  # nothing gives the step a scale yet, so measure the curvature
        line = objective._line(at, objective._downhill(at))
        step = parabolic_step(line, line.first_guess()) if line.slope < 0 else 0.0
        return step * line.direction
    frame, weights = at._frame, []
    covector = -frame.packed(at._differential)
    for step, change, curvature, _ in reversed(pairs):
        weights.append(frame.dot(covector, step) / curvature)
        covector -= weights[-1] * change
    vector = scale * frame.packed(_sharpened(objective, at, frame.unpacked(covector)))
    for (step, change, curvature, _), weight in zip(pairs, reversed(weights), strict=True):
        # Not +=, which extends a tangent vector of Pymanopt's Product like the list that it is.
        vector = vector + (weight - frame.dot(change, vector) / curvature) * step
    return objective.manifold.to_tangent_space(at.point, frame.unpacked(vector))


def _sharpened(objective: Objective, at: Iterate, covector: Covector) -> Vector:
    return objective._precondition(at, at._frame.sharpen(covector))
