"""Every sum over the samples, on either engine."""

import copy
import dataclasses
import functools
from collections.abc import Sequence
from typing import Protocol, Self

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._ext.walk import Job
from trmanifold._kernels import layout as layouts
from trmanifold._kernels.choice import engine_for
from trmanifold._kernels.cores import Arc, fold, permuted, unfold
from trmanifold._kernels.engine import PerSample, RowGrams, Walked
from trmanifold._kernels.plan import Plan
from trmanifold._kernels.threads import serial_blas

Point = Sequence[Array]


class Sums(Protocol):
    """Sums over the samples, so that those of several shards add up to the whole's.

    With x(W) the ring's entries at the samples, J its Jacobian and a the observed values, the
    residual is e = x(W) - a. D is the diagonal matrix of the weights, or the identity. Points and
    directions are lists of unfoldings. Results that are such lists come multiplied by `scale`,
    which saves a pass over them.
    """

    def squares(self, point: Point) -> float:
        """Return eᵀDe."""

    def squares_and_gradient(self, point: Point, scale: float) -> tuple[float, list[Array]]:
        """Return eᵀDe and JᵀDe."""

    def gauss_newton(self, point: Point, direction: Point, scale: float) -> list[Array]:
        """Return JᵀDJ applied to `direction`."""

    def hessian(self, point: Point, direction: Point, scale: float) -> list[Array]:
        """Return the derivative of JᵀDe along `direction`."""

    def line_polynomial(self, point: Point, direction: Point) -> HostArray:
        """Return the 2d + 1 coefficients of eᵀDe at point + s direction, from the constant up."""

    def row_grams(self, point: Point, mode: int, rows: range) -> Array:
        """Return the diagonal blocks of JᵀDJ for some slices of one mode."""


class Contractions:
    """The `Sums` of samples in one process, and the maps that give or take a number per sample.

    Parameters
    ----------
    positions, values, shape
        The samples, checked. `values` also fixes the library, device and dtype.
    rank
        The ring's.
    weights
        One for each sample, like `values`, or None.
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
        self._engine = engine_for([values, *point])
        own = self._engine.own(values)
        if reused:
            layout = layouts.cheapest_layout(positions, shape, rank)
        else:
            layout = layouts.plain_layout(shape, rank)
        if not self._engine.tiled:
            layout = dataclasses.replace(layout, tiles=())
        block_size = self._engine.block_size(layout, own)
        self._plan = Plan(positions, shape, layout, *block_size, sort=reused)
        self._walker = self._engine.walker(self._plan, own)
        self._order = arrays.from_host(self._plan.order, own)
        self._places = functools.cache(functools.partial(_inverse, self._plan.order, own))
        self._samples = PerSample(self._sorted(values), self._sorted(weights))
        self._row_grams: dict[int, RowGrams] = {}

    def with_samples(self, values: Array, weights: Array | None) -> Self:
        """Return the sums of other values and weights at the same positions, on the same plan."""
        other = copy.copy(self)
        other.observed, other.weights = values, weights
        other._samples = PerSample(
            self._samples.given if values is self.observed else self._sorted(values),
            self._samples.weights if weights is self.weights else self._sorted(weights),
        )
        return other

    def values(self, point: Point) -> Array:
        """Return x(W), in the caller's order."""
        values = self._walk(Job.VALUES, [point], 1, PerSample(None))[0].values
        return arrays.returned(arrays.take(values, self._places()), self.observed)

    def adjoint(self, point: Point, slopes: Array) -> list[Array]:
        """Return Jᵀ applied to `slopes`, which are in the caller's order."""
        return self._walk(Job.ADJOINT, [point], 1, PerSample(self._sorted(slopes)))[1]

    def curvature(self, point: Point, direction: Point, slopes: Array, scale: float) -> list[Array]:
        """Return JᵀDJ + Σ slopes[s] Hess x_s applied to `direction`: the Hessian of any loss.

        The weights are then the loss's second derivatives, and may be negative.
        """
        samples = PerSample(self._sorted(slopes), self._samples.weights)
        return self._walk(Job.CURVATURE, [point, direction], 2, samples, scale)[1]

    def squares(self, point: Point) -> float:
        return float(self._walk(Job.SQUARES, [point], 1, self._samples)[0].squares[0, 0])

    def squares_and_gradient(self, point: Point, scale: float) -> tuple[float, list[Array]]:
        walked, gradient = self._walk(Job.GRADIENT, [point], 1, self._samples, scale)
        return float(walked.squares[0, 0]), gradient

    def gauss_newton(self, point: Point, direction: Point, scale: float) -> list[Array]:
        return self._walk(Job.GAUSS_NEWTON, [point, direction], 2, self._samples, scale)[1]

    def hessian(self, point: Point, direction: Point, scale: float) -> list[Array]:
        return self._walk(Job.HESSIAN, [point, direction], 2, self._samples, scale)[1]

    def line_polynomial(self, point: Point, direction: Point) -> HostArray:
        terms = len(point) + 1
        upper = self._walk(Job.SQUARES, [point, direction], terms, self._samples)[0].squares
        powers = np.add.outer(np.arange(terms), np.arange(terms))
        return np.bincount(powers.ravel(), (upper + np.triu(upper, 1).T).ravel())

    @serial_blas
    def row_grams(self, point: Point, mode: int, rows: range) -> Array:
        checks.together("The point and the observations", [point[0], self.observed])
        if mode not in self._row_grams:
            arguments = self._positions, mode, self._shape[mode], self._samples.given
            self._row_grams[mode] = self._engine.row_grams(*arguments)
        cores = [self._core(point, k) for k in range(len(point))]
        weights = None if self.weights is None else self._engine.own(self.weights)
        return arrays.returned(self._row_grams[mode](cores, rows, weights), self.observed)

    def _sorted(self, numbers: Array | None) -> Array | None:
        return None if numbers is None else arrays.take(self._engine.own(numbers), self._order)

    def _core(self, point: Point, mode: int, backwards: bool = False) -> Array:
        core = fold(self._engine.own(point[mode]), self._rank[mode])
        return permuted(core, 2, 1, 0) if backwards else core

    @serial_blas
    def _walk(
        self, job: Job, line: list[Point], terms: int, samples: PerSample, scale: float = 1.0
    ) -> tuple[Walked, list[Array]]:
        """Walk the ring ``line[0] + s line[1]``; also return the gradient's highest term."""
        layout = self._plan.layout
        gradient: dict[int, Array] = {}
        with np.errstate(over="ignore", invalid="ignore"):  # a line search's trial may overflow
            arcs = [
                Arc(
                    [[self._core(p, mode, layout.backwards) for p in line] for mode in modes], terms
                )
                for modes in layout.arcs
            ]
            walked = self._walker(job, [arc.table for arc in arcs], terms, samples, scale)
            for number, table in enumerate(walked.gradients if job >= Job.ADJOINT else ()):
                for mode, part in zip(layout.arcs[number], arcs[number].split(table), strict=True):
                    core = permuted(part[-1], 2, 1, 0) if layout.backwards else part[-1]
                    gradient[mode] = arrays.returned(unfold(core), self.observed)
        return walked, [gradient[mode] for mode in sorted(gradient)]


def _inverse(order: HostArray, like: Array) -> Array:
    places = np.empty_like(order)
    places[order] = np.arange(len(order), dtype=order.dtype)
    return arrays.from_host(places, like)
