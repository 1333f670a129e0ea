"""Recovery of a tensor ring from any linear measurements, as a Pymanopt problem."""

from collections.abc import Mapping, Sequence

from trmanifold._base import checks
from trmanifold._base.arrays import Array
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._problem.losses import Loss
from trmanifold._problem.measured import Measured
from trmanifold._problem.measurements import Measurements
from trmanifold._problem.problem import RingProblem, Switch, cost_terms


class RecoveryProblem(RingProblem):
    """Fit a tensor ring X to linear measurements y of a tensor, as a `pymanopt.Problem`.

    The cost is that of a `CompletionProblem`, with a linear map 𝒜 in place of P_Ω:

        f(W) = ‖𝒜(X) - y‖² / 2p + (λ / 2) Σ_k ‖W_k‖² + ½ Σ_k μ_k ‖D W_k‖².

    Here p is the mean eigenvalue of 𝒜ᴴ𝒜, so the cost does not depend on the scale of 𝒜. It is exact
    for a matrix. For product measurements it is what independent variables would give, and for all
    others it is estimated from 16 fixed random tensors.

    For product measurements, `damping` also corrects the paper's metric for features that are not
    orthonormal.

    Parameters
    ----------
    manifold : ProductUnfoldingManifold
        Fixes the shape, the rank and the metric. Complex measurements or values need
        ``complex_valued=True``.
    measurements : Measurements
        𝒜: `LinearMeasurements`, `ProductMeasurements`, or a subclass of your own.
    values : array_like, shape (m,)
        y, which is copied. The problem computes in its library, device and dtype.
    regularization, smoothness, smoothness_order, loss, damping
        As for `CompletionProblem`.

    Warns
    -----
    UserWarning
        If the measurements' `apply` is not linear, or their `adjoint` does not match it.
    """

    _observations: Measured

    def __init__(
        self,
        manifold: ProductUnfoldingManifold,
        measurements: Measurements,
        values: Array,
        regularization: float = 0.0,
        *,
        smoothness: float | Sequence[float] | Mapping[int, float] = 0.0,
        smoothness_order: int = 1,
        loss: Loss | None = None,
        damping: Switch = "auto",
    ) -> None:
        terms = cost_terms(manifold, regularization, smoothness, smoothness_order, loss, damping)
        fix = "Wrap a matrix in LinearMeasurements, or features in ProductMeasurements."
        checks.instance("measurements", measurements, Measurements, fix)
        super().__init__(manifold, Measured(measurements, values, manifold), *terms)

    @property
    def measurements(self) -> Measurements:
        """The map 𝒜."""
        return self._observations.measurements
