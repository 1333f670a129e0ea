"""The base of our Pymanopt problems, and tensor ring completion."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import numpy as np
import pymanopt

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._data.samples import (
    LocalSamples,
    Observed,
    Samples,
    as_complex,
    samples_of,
    warn_of_empty_slices,
    within_range,
)
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.tangent import TangentVector, matching_step
from trmanifold._geometry.uniform import UniformRingManifold
from trmanifold._kernels.contractions import Contractions
from trmanifold._problem.cost import Cost
from trmanifold._problem.damping import Damping
from trmanifold._problem.losses import Loss, LossSums
from trmanifold._problem.measured import Measured
from trmanifold._problem.penalty import Penalty

Switch: TypeAlias = bool | Literal["auto"]
# Pymanopt asks for a decorated cost, which `cost` replaces. Decorating takes as long as a gradient.
_UNUSED = pymanopt.function.numpy(pymanopt.manifolds.Euclidean(1))(lambda *_: math.nan)


class RingProblem(pymanopt.Problem):  # type: ignore[misc]
    """A cost of linear measurements of a ring, with its derivatives, damping and starts."""

    def __init__(
        self, manifold: ProductUnfoldingManifold, data: Samples | Measured, *terms: Any
    ) -> None:
        self._observations, self._cost_terms = data, terms  # the arguments of `Cost`
        self._derive(manifold)

    def _derive(self, manifold: ProductUnfoldingManifold) -> None:
        """Set the attributes that cannot be pickled, and note which they are."""
        given = {*vars(self), "manifold"}
        cost = self._function = Cost(manifold, self._observations, *self._cost_terms)
        manifold._largest_norm = max(manifold._largest_norm, cost.summary.full_norm)
        damped = Damping(cost).precondition if cost.damped else None
        super().__init__(manifold, _UNUSED, preconditioner=damped)
        self._derived = {*vars(self), "_derived"} - given

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._derived}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.__dict__.update(state)
        self._derive(self.__dict__.pop("manifold"))

    @property
    def regularization(self) -> float:
        """λ."""
        return self._function.penalty.regularization

    @property
    def smoothness(self) -> tuple[float, ...]:
        """The d weights μ_k."""
        return self._function.penalty.smoothness

    @property
    def smoothness_order(self) -> int:
        """The order of the differences D."""
        return self._function.penalty.order

    @functools.cached_property  # unlike a property, it leaves the name free for subclasses
    def loss(self) -> Loss | None:
        """The loss that was given, or None for half the squared error."""
        return self._function.loss

    @property
    def cost(self) -> Callable[[Point], float]:
        """The function f, from a point to a float."""
        return self._function

    def initial_point(
        self,
        seed: checks.Seed = None,
        method: Literal["random", "identity", "spectral", "race"] = "random",
    ) -> list[Array]:
        """Find a starting point at the scale of the data, which the cores share evenly.

        Parameters
        ----------
        seed : int or numpy.random.Generator, optional
            One seed gives one start, in every array library.
        method : {"random", "identity", "spectral", "race"}
            With N = ‖P_Ω A‖ / √p, a ``"random"`` ring has normal entries and the norm N. For data
            that is mostly of one sign they are uniform, and the norm is N / 10, which keeps
            optimizers without damping off a plateau. Under a `loss` the ring is shrunk further if
            it costs far more than the zero ring.

            ``"identity"`` slices are I plus noise, which suits high orders and smooth functions.
            ``"spectral"`` decomposes the data by SVDs. ``"race"`` descends from several starts,
            and returns the best point reached: use it when a run ends at a large error.

        Returns
        -------
        list of d arrays
        """
        from trmanifold._starts.choice import starting_point  # a race needs the solvers above

        return starting_point(self, method, seed)

    def cost_and_gradient(self, point: Point) -> tuple[float, TangentVector]:
        """Return f and its Euclidean gradient (d arrays) from one pass over the samples."""
        if self._overrides("cost", "euclidean_gradient"):
            return self.cost(point), self.euclidean_gradient(point)
        evaluation = self._function.compute(point)
        if not math.isfinite(evaluation.cost):
            self.manifold._snapshot(point)  # raises if the point itself is at fault
        assert evaluation.differential is not None
        return evaluation.cost, evaluation.differential

    def euclidean_gradient(self, point: Point) -> TangentVector:
        """Return (S_(k) conj(W≠k) / p + penalty's gradient), with S the residual, mapped back."""
        return TangentVector(map(arrays.copy, self._function.differential(point)))

    def riemannian_gradient(self, point: Point) -> TangentVector:
        """Return the gradient under the manifold's metric."""
        manifold: ProductUnfoldingManifold = self.manifold
        at = manifold._snapshot(point)
        return manifold.euclidean_to_riemannian_gradient(at, self.euclidean_gradient(at))

    def euclidean_hessian(self, point: Point, tangent_vector: Point) -> TangentVector:
        """Return the derivative of `euclidean_gradient` along a tangent vector."""
        at = self.manifold._snapshot(point)
        if self._overrides("euclidean_hessian") or not self._overrides("euclidean_gradient"):
            return self._function.hessian(at, tangent_vector)
        vector = TangentVector(self._function.matching("tangent_vector", tangent_vector))
        step = arrays.epsilon(vector[0]) ** (1 / 3) * matching_step(at, vector)
        ahead, behind = (self.euclidean_gradient(vector * t + at) for t in (step, -step))
        return (TangentVector(ahead) - behind) / float(2 * step)

    def riemannian_hessian(self, point: Point, tangent_vector: Point) -> TangentVector:
        """Return the Hessian under the manifold's metric, applied to a tangent vector."""
        manifold: ProductUnfoldingManifold = self.manifold
        at = manifold._snapshot(point)
        gradient, product = self.euclidean_gradient(at), self.euclidean_hessian(at, tangent_vector)
        return manifold.euclidean_to_riemannian_hessian(at, gradient, product, tangent_vector)

    def line_polynomial(self, point: Point, tangent_vector: Point) -> HostArray:
        """Return the 2d + 1 coefficients of s ↦ f(point + s tangent_vector), constant first."""
        at = self.manifold._snapshot(point)
        changed = self._overrides("cost") and not self._overrides("line_polynomial")
        if changed and any(
            self.cost(x) != self._function(x) for x in (at, TangentVector(at) + tangent_vector)
        ):
            raise NotImplementedError(
                f"{type(self).__name__} changes the cost. Override line_polynomial too."
            )
        return self._function.line_polynomial(at, tangent_vector)

    def _overrides(self, *names: str) -> bool:
        own, base = type(self), RingProblem
        return any(n in vars(self) or getattr(own, n) is not getattr(base, n) for n in names)


class CompletionProblem(RingProblem):
    """Fit a tensor ring X to the observed entries of a tensor A, as a `pymanopt.Problem`.

    With ``p = |Ω| / (n_1 ⋯ n_d)`` and D the differences of neighbouring rows, the cost is

        f(W) = ‖P_Ω(X - A)‖² / 2p + (λ / 2) Σ_k ‖W_k‖² + ½ Σ_k μ_k ‖D W_k‖².

    Its first term is Σ w ℓ(x, a) / p over the samples, with weights w and ``ℓ = |x - a|² / 2``,
    or another `loss`.

    With `damping`, its ``preconditioner`` adds to each H_k the penalty's Hessian (of weak
    smoothness, only the diagonal), and the mean eigenvalue of H_k times the training error. Our
    solvers use that damped metric throughout; Pymanopt's conjugate gradient and trust regions use
    it as a preconditioner.

    It computes in the library, device and dtype of the observed values, except that it takes
    float64 where the cost would leave the range of float32.

    A subclass may override `cost` and `euclidean_gradient`. The other derivatives then follow
    them, the Hessian by finite differences unless you override `euclidean_hessian` too.

    Parameters
    ----------
    manifold : ProductUnfoldingManifold
        Fixes the rank and the metric. Complex values need ``complex_valued=True``.
    observations : Observations
        Ω and the values of A there.
    regularization : float
        λ, absolute as in the paper. For data of norm N = ‖P_Ω A‖ / √p it scales as N^(2 - 2/d).
    smoothness : float, sequence of d floats, or mapping of mode to float
        The weights μ_k, in the units of λ, for modes whose indices have an order.
    smoothness_order : {1, 2}
        Whether D takes first differences, or second ones, which suit smooth functions.
    loss : Loss, optional
        Such as ``HuberLoss(threshold)``. By default, half the squared error.
    damping : bool or "auto"
        Whether to damp the metric. "auto" damps ours that have no `delta`, and no others.

    Warns
    -----
    UserWarning
        If a slice has no samples and no smoothness to fill it from its neighbours.
    """

    _observations: Samples

    def __init__(
        self,
        manifold: ProductUnfoldingManifold,
        observations: Observed | Samples,
        regularization: float = 0.0,
        *,
        smoothness: float | Sequence[float] | Mapping[int, float] = 0.0,
        smoothness_order: int = 1,
        loss: Loss | None = None,
        damping: Switch = "auto",
    ) -> None:
        terms = cost_terms(manifold, regularization, smoothness, smoothness_order, loss, damping)
        samples = samples_of("observations", observations, manifold.shape)
        if checks.needs_complex("observations", samples.summary.like, manifold.complex_valued):
            samples = samples.map(as_complex)
        samples = within_range(samples)
        counts = samples.summary.slice_counts  # the modes of a uniform ring share their slices
        covered = isinstance(manifold, UniformRingManifold) and np.any(counts, axis=0).all()
        if isinstance(observations, Observed) and not (covered or observations._is_batch):
            warn_of_empty_slices(samples, terms[0].smoothness)
        super().__init__(manifold, samples, *terms)

    def sampled_values(self, point: Point) -> Array:
        """Compute the ring's entries at the observed indices, for a cost of your own.

        Parameters
        ----------
        point : sequence of d arrays

        Returns
        -------
        array, shape (m,)
            In the order of the observations.
        """
        contractions, point = self._contractions(), self._checked(point)
        if isinstance(self._observations, LocalSamples) and any(map(arrays.is_traced, point)):
            return self.manifold.to_ring(point).at(self._observations.positions)
        return contractions.values(point)

    def sampled_adjoint(self, point: Point, weights: Array) -> TangentVector:
        """Compute the Euclidean gradient of ``vdot(weights, sampled_values(point)).real``.

        Parameters
        ----------
        point : sequence of d arrays
        weights : array_like, shape (m,)
            In the order of the observations.

        Returns
        -------
        list of d arrays
        """
        like, count = self._function.summary.like, len(self._observations)
        weights = checks.per_sample("weights", weights, count, "Check the loss's derivative.")
        checks.together("weights and the observations", [weights, like])
        checks.needs_complex("weights", weights, self.manifold.complex_valued)
        sums, point = self._contractions(), self._checked(point)
        return TangentVector(sums.adjoint(point, arrays.cast(weights, like)))

    def _checked(self, point: Point) -> Point:
        matrices = self._function.matching("point", point)
        checks.finite("point", matrices, "Start from problem.initial_point().")
        return matrices

    def _contractions(self) -> Contractions:
        sums = self._function.sums
        plain = sums.contractions if isinstance(sums, LossSums) else sums
        if not isinstance(plain, Contractions):
            raise TypeError(
                "A number per sample cannot be gathered from sharded observations. "
                "Pass the problem a Loss, or use Observations."
            )
        return plain


def cost_terms(
    manifold: ProductUnfoldingManifold,
    regularization: object,
    smoothness: object,
    smoothness_order: object,
    loss: Loss | None,
    damping: object,
) -> tuple[Penalty, Loss | None, bool | None]:
    """Check the arguments that all problems share."""
    fix = "Make one with ProductUnfoldingManifold(shape, rank)."
    checks.instance("manifold", manifold, ProductUnfoldingManifold, fix)
    penalty = Penalty(
        checks.number("regularization", regularization),
        checks.weights("smoothness", smoothness, len(manifold.shape)),
        checks.integer("smoothness_order", smoothness_order, 1, 2),
    )
    if loss is not None:
        checks.instance("loss", loss, Loss, "Pass HuberLoss(threshold) or a subclass of Loss.")
    if isinstance(damping, bool | np.bool):
        return penalty, loss, bool(damping)
    if not isinstance(damping, str) or damping != "auto":
        raise ValueError(f'damping must be True, False or "auto", got {damping!r}.')
    return penalty, loss, None


def own_cost(problem: pymanopt.Problem) -> Cost | None:
    """Return the cost of one of our problems, unless a subclass may have changed it."""
    names = "cost", "euclidean_gradient", "riemannian_gradient"
    plain = isinstance(problem, RingProblem) and not problem._overrides(*names)
    return problem._function if plain else None
