"""Every sum over the samples, in compiled or in array-API code."""

import copy
from typing import NamedTuple, Protocol, Self

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._ext.walk import Job
from trmanifold._kernels import layout as layouts
from trmanifold._kernels import row_grams
from trmanifold._kernels.batched import BatchedWalker
from trmanifold._kernels.choice import vector_bytes
from trmanifold._kernels.compiled import CompiledWalker
from trmanifold._kernels.threads import serial_blas

_MERGE_CYCLES, _BATCHED_MERGE_CYCLES = 2000, 60_000  # of two cores, however small they are


class Sums(Protocol):
    """Sums over the samples, so that those of several shards add up to the whole's.

    With x(W) the ring's entries at the samples, J its Jacobian and a the observed values, the
    residual is e = x(W) - a. D is the diagonal matrix of the real weights, or the identity. Points
    and directions are lists of unfoldings. Results that are such lists come multiplied by
    `scale`, which saves a pass over them.
    """

    def squares(self, point: Point) -> float:
        """Return eᴴDe."""

    def squares_and_gradient(self, point: Point, scale: float) -> tuple[float, list[Array]]:
        """Return eᴴDe and JᴴDe."""

    def gauss_newton(self, point: Point, direction: Point, scale: float) -> list[Array]:
        """Return JᴴDJ applied to `direction`."""

    def hessian(self, point: Point, direction: Point, scale: float) -> list[Array]:
        """Return the derivative of JᴴDe along `direction`."""

    def line_polynomial(self, point: Point, direction: Point) -> HostArray:
        """Return the 2d + 1 coefficients of eᴴDe at point + s direction, from the constant up."""

    def row_grams(self, point: Point, mode: int, rows: range) -> Array:
        """Return the diagonal blocks of JᴴDJ for some slices of one mode, as they act on rows."""


class _Walked(NamedTuple):
    values: Array  # VALUES: one per sample, in the caller's order
    squares: list[float]  # SQUARES, GRADIENT: the weighted squares, as a polynomial
    gradient: list[Array]  # from ADJOINT on: its highest term, as unfoldings


class Contractions:
    """The `Sums` of samples in one process, and the maps that give or take a number per sample.

    Parameters
    ----------
    positions, values, shape
        The samples, checked. `values` also fixes the library, device and dtype.
    rank
        The ring's.
    weights
        One for each sample, like the real part of `values`, or None.
    reused
        Whether sorting the samples and choosing a layout will pay.
    point
        The arrays to be computed on, if they might be traced.
    """

    def __init__(
        self,
        positions: HostArray,
        values: Array,
        shape: tuple[int, ...],
        rank: tuple[int, ...],
        weights: Array | None = None,
        *,
        reused: bool = True,
        point: Point = (),
    ) -> None:
        self._positions, self._shape, self._rank = positions, shape, rank
        self.observed, self.weights = values, weights
        self._widest = widest = vector_bytes([values, *point])
        if reused:
            merging = _MERGE_CYCLES if widest else _BATCHED_MERGE_CYCLES
            self.layout = layouts.cheapest_layout(positions, shape, rank, merging)
        else:
            self.layout = layouts.Layout.of([[k] for k in range(len(shape))], False, shape, rank)
        given = positions, shape, self.layout, values, reused
        self.walker = CompiledWalker(*given, widest) if widest else BatchedWalker(*given)
        self._observed, self._weights = self._sorted(values), self._sorted(weights)
        self._row_grams: dict[int, row_grams.RowGrams] = {}

    def with_samples(self, values: Array, weights: Array | None) -> Self:
        """Return the sums of other values and weights at the same positions, on the same plan."""
        other = copy.copy(self)
        if values is not self.observed:
            other.observed, other._observed = values, self._sorted(values)
        if weights is not self.weights:
            other.weights, other._weights = weights, self._sorted(weights)
        return other

    def values(self, point: Point) -> Array:
        """Return x(W), in the caller's order."""
        return arrays.from_host(self._walk(Job.VALUES, [point], None).values, self.observed)

    def adjoint(self, point: Point, slopes: Array) -> list[Array]:
        """Return Jᴴ applied to `slopes`, which are in the caller's order."""
        return self._walk(Job.ADJOINT, [point], self._sorted(slopes)).gradient

    def curvature(self, point: Point, direction: Point, slopes: Array, scale: float) -> list[Array]:
        """Return JᴴDJ ξ plus the derivative of Jᴴ slopes along ξ: the Hessian of any loss.

        The weights are then the loss's second derivatives, and may be negative.
        """
        return self._walk(Job.CURVATURE, [point, direction], self._sorted(slopes), scale).gradient

    def squares(self, point: Point) -> float:
        return self._walk(Job.SQUARES, [point], self._observed).squares[0]

    def squares_and_gradient(self, point: Point, scale: float) -> tuple[float, list[Array]]:
        _, squares, gradient = self._walk(Job.GRADIENT, [point], self._observed, scale)
        return squares[0], gradient

    def gauss_newton(self, point: Point, direction: Point, scale: float) -> list[Array]:
        return self._walk(Job.GAUSS_NEWTON, [point, direction], self._observed, scale).gradient

    def hessian(self, point: Point, direction: Point, scale: float) -> list[Array]:
        return self._walk(Job.HESSIAN, [point, direction], self._observed, scale).gradient

    def line_polynomial(self, point: Point, direction: Point) -> HostArray:
        return np.array(self._walk(Job.SQUARES, [point, direction], self._observed).squares)

    @serial_blas
    def row_grams(self, point: Point, mode: int, rows: range) -> Array:
        checks.together("The point and the observations", [point[0], self.observed])
        if mode not in self._row_grams:
            prepare = row_grams.compiled if self._widest else row_grams.batched
            given = self._positions, self._shape, self._rank, mode, self._widest or self.observed
            self._row_grams[mode] = prepare(*given)
        return arrays.from_host(self._row_grams[mode](point, rows, self.weights), self.observed)

    def _sorted(self, numbers: Array | None) -> Array | None:
        return None if numbers is None else self.walker.sorted(numbers)

    def _walk(self, job: Job, line: list[Point], given: Array, scale: float = 1.0) -> _Walked:
        """Walk the ring ``line[0] + s line[1]``. `given` has the sorted observations or slopes."""
        values, squares, gradient = self.walker(job, line, given, self._weights, scale)
        if type(self.observed) is not np.ndarray:
            gradient = [arrays.from_host(part, self.observed) for part in gradient]
        return _Walked(values, squares, gradient)
