"""All that the default solvers add to the paper's metric.

Far from a solution, a Gram matrix's small eigenvalues say nothing of the data, and long steps along
them lead into local minima. So each H_k gains its mean eigenvalue times the training error, which
vanishes at an exact fit, so that ill-conditioned rings still converge fast. It also gains the
penalty's Hessian, without which the penalty's gradient would blow up along weak directions.

Features that are not orthonormal make the Hessian's block G_k ⊗ H_k, with G_k = R_kᴴ R_k their Gram
matrix. The paper's metric is then taken in the coordinates R_k W_k, where they are.
"""

import copy
import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._geometry import operators
from trmanifold._geometry.frames import Scalar, read
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.metrics import (
    PreconditionedMetric,
    SampledMetric,
    checked_matrices,
    gram_operator,
    is_the_papers,
)
from trmanifold._geometry.operators import Block, Operator, SharedBlock, SliceBlocks, shifted
from trmanifold._geometry.snapshot import Snapshot
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.threads import serial_blas
from trmanifold._problem.cost import Cost
from trmanifold._problem.measured import Root
from trmanifold._problem.penalty import Penalty, differences

_FAR_TOO_LARGE = 10.0  # as a training error
# Smoothness below this multiple of the shift counts by its diagonal alone. That costs no steps,
# and spares an eigendecomposition, which costs as much as eight inverses.
_WEAK = 16
_LARGEST_DENSE = 400  # beyond this size a Fourier transform is faster than a matrix product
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
        self._cost, self._key = cost, object()
        self._spectra: dict[int, Spectrum] = {}

    @functools.cached_property
    def _bases(self) -> list[tuple[Root, Array]]:
        """The whitened coordinates of each mode, turned so that P_k is diagonal, and that."""
        cost = self._cost
        ours = isinstance(cost.manifold.metric, PreconditionedMetric)
        roots = cost.samples.roots if ours else ()
        return [_diagonalised(root, cost.penalty, k) for k, root in enumerate(roots)]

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
        whitened = self._operator(Snapshot(_whitened(roots, at)), share)
        return _Damped(_WhitenedOperator(whitened, roots), share, 0)

    def _operator(self, at: Snapshot, share: float) -> Operator:
        manifold, penalty = self._cost.manifold, self._cost.penalty
        by_slice = penalty if self._bases else any(penalty.smoothness)
        if is_the_papers(manifold.metric) and not by_slice:
            return gram_operator(manifold, at, share, penalty.regularization)
        grams = checked_matrices(manifold, at)
        shifts = [share * operators.mean_eigenvalue(gram) for gram in grams]
        checked = False
        if any(penalty.smoothness):
            shifts = read(*shifts)
            # Shifted Gram matrices are definite if finite, so the device need not be asked again.
            checked = type(manifold.metric) is PreconditionedMetric and math.isfinite(sum(shifts))
        blocks = list(
            map(self._block, grams, range(len(grams)), shifts, self._penalties(at, grams))
        )
        return Operator(blocks, manifold.metric, checked=checked)

    def _penalties(self, at: Snapshot, grams: list[Array]) -> list[Penalty]:
        """Return the penalty in the units of each H_k, which need not be those of the Hessian."""
        manifold, penalty = self._cost.manifold, self._cost.penalty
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
        return _SmoothBlock(shifted(gram, shift), penalty, mode, self._spectra[mode])


def damped_rows(cost: Cost, point: Point, mode: int, rows: range, *, by_error: bool) -> Block:
    """Return the diagonal blocks of the Gauss-Newton matrix for some slices, safe to invert."""
    grams = cost.scale * cost.sums.row_grams(point, mode, rows)
    share = operators.rounding_share(grams) + by_error * _share(cost, point)
    shift = operators.relative_shift(grams, share) + cost.penalty.bound(mode)
    return SliceBlocks(shifted(grams, shift))


def error_shift(cost: Cost, point: Point, mode: int) -> Callable[[Array], Array]:
    """Return what the training error adds to one block of the paper's metric."""
    roots = cost.samples.roots
    gram = cost.manifold.gram_matrices(Snapshot(_whitened(roots, point) if roots else point))[mode]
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


class Spectrum:
    """The eigenvalues and eigenvectors of DᵀD on one mode, on the device of `like`."""

    def __init__(self, size: int, order: int, like: Array) -> None:
        self._basis: Array | None = None
        if size <= _LARGEST_DENSE:
            values, basis = _eigenpairs(size, order)
            self._basis = arrays.floats_like(basis, like)
        else:
            import scipy.fft  # slow to import, and seldom needed

            # Mirrored about its end a column is periodic, and then the Fourier basis diagonalises
            # DᵀD. Second differences, and padding to a fast length, make that a little off at the
            # ends, which a preconditioner can afford.
            half = scipy.fft.next_fast_len(size, real=True)
            values = (2 * np.sin(np.linspace(0, math.pi / 2, half + 1))) ** (2 * order)
        self.values = arrays.floats_like(values[:, None], arrays.real(like))

    def filtered(self, matrix: Array, gains: Array) -> Array:
        """Multiply each column's components by its column of `gains`."""
        if self._basis is not None:
            return self._basis @ (self._basis.mT @ matrix * gains)
        xp, size, half = arrays.namespace(matrix), matrix.shape[0], gains.shape[0] - 1
        gap = xp.zeros_like(matrix[: 2 * (half - size), :])
        if arrays.is_complex(matrix):  # the filter is real
            parts = self.filtered(xp.real(matrix), gains), self.filtered(xp.imag(matrix), gains)
            return parts[0] + 1j * parts[1]
        waves = xp.fft.rfft(xp.concat([matrix, gap, xp.flip(matrix, axis=0)]), axis=0)
        return xp.fft.irfft(waves * gains, n=2 * half, axis=0)[:size, :]


@functools.lru_cache(16)
def _eigenpairs(size: int, order: int) -> tuple[HostArray, HostArray]:
    steps = differences(size, order)
    values, vectors = np.linalg.eigh(steps.T @ steps)
    values[:order] = 0  # constants, and for second differences straight lines
    return values, vectors


class _SmoothBlock(Block):
    """ξ ↦ ξ H + μ DᵀD ξ, which H's eigenvectors split into one system per column."""

    def __init__(self, gram: Array, penalty: Penalty, mode: int, spectrum: Spectrum) -> None:
        self._gram, self._spectrum, self._weight = gram, spectrum, penalty.smoothness[mode]
        self._roughness = functools.partial(penalty.roughness, mode)

    @functools.cached_property
    def _factors(self) -> tuple[Array, Array]:
        xp = arrays.namespace(self._gram)
        values, vectors = xp.linalg.eigh(self._gram)
        values = xp.maximum(values, arrays.epsilon(values) * values[-1])
        return vectors, 1 / (self._weight * self._spectrum.values + values)

    def apply(self, matrix: Array) -> Array:
        return matrix @ self._gram + self._roughness(matrix)

    def solve(self, matrix: Array) -> Array:
        vectors, gains = self._factors
        return self._spectrum.filtered(matrix @ vectors, gains) @ arrays.hermitian(vectors)

    def evidence(self) -> list[Array]:
        return [self._gram]


class _WhitenedOperator(Operator):
    """An operator that acts in the coordinates R_k ξ_k."""

    def __init__(self, operator: Operator, roots: Sequence[Root]) -> None:
        self._operator, self._roots, self.exponents = operator, roots, ()

    def apply(self, vector: Point) -> TangentVector:
        pairs = zip(self._roots, self._operator.apply(_whitened(self._roots, vector)), strict=True)
        return TangentVector([arrays.hermitian(root.matrix) @ part for root, part in pairs])

    def solve(self, vector: Point) -> TangentVector:
        pairs = zip(self._roots, vector, strict=True)
        found = self._operator.solve(
            [arrays.hermitian(root.inverse) @ part for root, part in pairs]
        )
        return TangentVector([r.inverse @ part for r, part in zip(self._roots, found, strict=True)])

    def inner(self, first: Point, second: Point) -> tuple[float, int]:
        return self._operator.inner(_whitened(self._roots, first), _whitened(self._roots, second))


def _whitened(roots: Sequence[Root], matrices: Point) -> list[Array]:
    return [root.matrix @ part for root, part in zip(roots, matrices, strict=True)]


def _diagonalised(root: Root, penalty: Penalty, mode: int) -> tuple[Root, Array]:
    """Return Qᴴ R, with the unitary Q that makes R⁻ᴴ P_k R⁻¹ diagonal, and that diagonal."""
    inverse, like = arrays.to_host(root.inverse), root.inverse
    steps = math.sqrt(penalty.smoothness[mode]) * np.diff(inverse, penalty.order, axis=0)
    factor = np.concatenate([math.sqrt(penalty.regularization) * inverse, steps])
    _, sizes, turn = np.linalg.svd(factor, full_matrices=False)
    turn, diagonal = arrays.floats_like(turn, like), arrays.floats_like(sizes**2, arrays.real(like))
    return Root(turn @ root.matrix, root.inverse @ arrays.hermitian(turn)), diagonal
