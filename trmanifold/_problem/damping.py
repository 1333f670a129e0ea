"""All that the default solvers add to the paper's metric.

Far from a solution, a Gram matrix's small eigenvalues say nothing of the data, and long steps along
them lead into local minima. So each H_k gains its mean eigenvalue times the training error, which
vanishes at an exact fit, so that ill-conditioned rings still converge fast. It also gains the
penalty's Hessian, without which the penalty's gradient would blow up along weak directions.
"""

import copy
import functools
import math
from collections.abc import Callable
from dataclasses import replace
from statistics import fmean
from typing import NamedTuple

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, Point
from trmanifold._geometry import operators
from trmanifold._geometry.frames import Scalar, read
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.metrics import (
    PreconditionedMetric,
    SampledMetric,
    gram_operator,
    is_the_papers,
)
from trmanifold._geometry.operators import Block, Operator, SharedBlock, SliceBlocks, shifted
from trmanifold._geometry.snapshot import Snapshot
from trmanifold._geometry.tangent import TangentVector
from trmanifold._geometry.uniform import UniformRingManifold
from trmanifold._kernels.threads import serial_blas
from trmanifold._problem.cost import Cost
from trmanifold._problem.features import Root, WhitenedOperator, diagonalised, whitened
from trmanifold._problem.penalty import Penalty
from trmanifold._problem.smoothing import SmoothBlock, Spectrum

_FAR_TOO_LARGE = 10.0  # as a training error
# Smoothness below this multiple of the shift counts by its diagonal alone. That costs no steps,
# and spares an eigendecomposition, which costs as much as eight inverses.
_WEAK = 16
# A factorisation serves so many steps, unless the training error falls by this factor. Keeping it
# for longer costs as much time in steps as it saves.
_OLDEST, _DRIFT = 5, 1.5


class _Damped(NamedTuple):
    operator: Operator
    share: float
    age: int  # in steps


class Damping:
    """The damped metric of a cost."""

    def __init__(self, cost: Cost) -> None:
        self._cost, self._penalty, self._key = cost, cost.penalty, object()
        if isinstance(cost.manifold, UniformRingManifold):  # whose blocks have to be equal
            weights = cost.penalty.smoothness
            self._penalty = replace(cost.penalty, smoothness=(fmean(weights),) * len(weights))
        self._spectra: dict[int, Spectrum] = {}

    @functools.cached_property
    def _bases(self) -> list[tuple[Root, Array]]:
        """The whitened coordinates of each mode, turned so that P_k is diagonal, and that."""
        ours = isinstance(self._cost.manifold.metric, PreconditionedMetric)
        roots = self._cost.samples.roots if ours else ()
        return [diagonalised(root, self._penalty, k) for k, root in enumerate(roots)]

    def manifold(self) -> ProductUnfoldingManifold:
        """Return the cost's manifold under this metric."""
        damped = copy.copy(self._cost.manifold)
        damped._damper = lambda at: self._damped(at).operator
        return damped

    @serial_blas
    def precondition(self, point: Point, vector: Point) -> TangentVector:
        """Turn a gradient under the manifold's own metric into one under this."""
        manifold, vector = self._cost.manifold, self._cost.matching("tangent_vector", vector)
        at = manifold._snapshot(point)
        return manifold._converted(at, vector, self._damped(at).operator)

    def reuse(self, last: Snapshot, at: Snapshot) -> bool:
        """Let a point keep the factorised metric of the last one, if that is still good."""
        operator, share, age = self._damped(last)
        if age + 1 >= _OLDEST or share > _DRIFT * _share(self._cost, at):
            return False
        return self._damped(at, _Damped(operator, share, age + 1)).operator is operator

    def _damped(self, at: Snapshot, known: _Damped | None = None) -> _Damped:
        return at.cached(self._key, lambda: known or self._built(at), self._cost.manifold.metric)

    def _built(self, at: Snapshot) -> _Damped:
        share, roots = _share(self._cost, at), [root for root, _ in self._bases]
        if not roots:
            return _Damped(self._operator(at, share), share, 0)
        operator = self._operator(Snapshot(whitened(roots, at)), share)
        return _Damped(WhitenedOperator(operator, roots), share, 0)

    def _operator(self, at: Snapshot, share: float) -> Operator:
        manifold, penalty = self._cost.manifold, self._penalty
        by_slice = penalty if self._bases else any(penalty.smoothness)
        if is_the_papers(manifold.metric) and not by_slice:
            return gram_operator(manifold, at, share, penalty.regularization)
        grams = manifold._metric_matrices(at)
        shifts = [share * operators.mean_eigenvalue(gram) for gram in grams]
        checked = False
        if any(penalty.smoothness):
            shifts = read(*shifts)
            # Shifted Gram matrices are definite if finite, so the device need not be asked again.
            checked = type(manifold.metric) is PreconditionedMetric and math.isfinite(sum(shifts))
        blocks = map(self._block, grams, range(len(grams)), shifts, self._penalties(at, grams))
        return Operator(list(blocks), manifold.metric, checked=checked)

    def _penalties(self, at: Snapshot, grams: list[Array]) -> list[Penalty]:
        """Return the penalty in the units of each H_k, which need not be those of the Hessian."""
        manifold, penalty = self._cost.manifold, self._penalty
        if not penalty or isinstance(manifold.metric, PreconditionedMetric | SampledMetric):
            return [penalty] * len(grams)
        pairs = zip(grams, manifold.gram_matrices(at), strict=True)
        units = [operators.mean_eigenvalue(a) / operators.relative_shift(b, 1) for a, b in pairs]
        return [penalty.scaled(float(unit)) for unit in read(*units)]

    def _block(self, gram: Array, mode: int, shift: Scalar, penalty: Penalty) -> Block:
        if self._bases:
            return SliceBlocks(shifted(gram, shift + self._bases[mode][1][:, None, None]))
        if gram.ndim == 3:  # slices stay uncoupled, under a bound on the smoothness
            return SliceBlocks(shifted(gram, shift + penalty.bound(mode)))
        shift, weight = shift + penalty.regularization, penalty.smoothness[mode]
        if weight and mode not in self._spectra:  # now, so that no later step uploads it
            self._spectra[mode] = Spectrum(self._cost.manifold.shape[mode], penalty.order, gram)
        if not weight or penalty.bound(mode) < _WEAK * shift:
            return SharedBlock(shifted(gram, shift + penalty.diagonal(mode)))
        return SmoothBlock(shifted(gram, shift), penalty, mode, self._spectra[mode])


def damped_rows(cost: Cost, point: Point, mode: int, rows: range, *, by_error: bool) -> Block:
    """Return the diagonal blocks of the Gauss-Newton matrix for some slices, safe to invert."""
    grams = cost.scale * cost.sums.row_grams(point, mode, rows)
    share = operators.rounding_share(grams) + by_error * _share(cost, point)
    shift = operators.relative_shift(grams, share) + cost.penalty.bound(mode)
    return SliceBlocks(shifted(grams, shift))


def error_shift(cost: Cost, point: Point, mode: int) -> Callable[[Array], Array]:
    """Return what the training error adds to one block of the paper's metric."""
    roots = cost.samples.roots
    gram = cost.manifold.gram_matrices(Snapshot(whitened(roots, point)))[mode]
    shift = _share(cost, point) * operators.mean_eigenvalue(gram)
    if not roots:
        return lambda matrix: shift * matrix
    root = roots[mode].matrix
    return lambda matrix: shift * arrays.hermitian(root) @ (root @ matrix)


def shrunk(cost: Cost, start: Snapshot) -> Snapshot | None:
    """Scale a start down if it dwarfs the data. Descent would make its terms cancel, and stall."""
    if (error := cost.evaluate(start).training_error) <= _FAR_TOO_LARGE:
        return None
    # ‖P_Ω X‖ ≤ (1 + error) ‖P_Ω A‖, so the new error is at most 2.
    point = Snapshot([(1 + error) ** (-1 / len(start)) * matrix for matrix in start])
    return point if cost.evaluate(point).cost < cost(start) else None


def _share(cost: Cost, point: Point) -> float:
    return min(1.0, cost.evaluate(point, differential=False).training_error)
