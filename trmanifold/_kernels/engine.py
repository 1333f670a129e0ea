"""The kernel interface, which has a compiled and an array-API implementation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._ext.walk import Job, Plan
from trmanifold._kernels.cores import Polynomial
from trmanifold._kernels.layout import Layout

RowGrams: TypeAlias = Callable[[list[Array], range, Array | None], Array]


class Walked(NamedTuple):
    """What a walk found. Each job fills in its own part."""

    values: Array  # VALUES: one per sample, in the caller's order
    squares: Sequence[float]  # SQUARES, GRADIENT: the weighted squares, as a polynomial
    gradients: list[Polynomial]  # from ADJOINT on: one per table


class Walker(Protocol):
    """Does any job on one plan."""

    plan: Plan

    def sorted(self, numbers: Array) -> Array:
        """Put a number for each sample into the plan's order."""

    def __call__(
        self, job: Job, tables: list[Polynomial], given: Array, weights: Array, scale: float
    ) -> Walked:
        """Walk with `tables` as the arcs' cores, and multiply gradients by `scale`.

        `given` holds the observed values, or for ADJOINT and CURVATURE the slopes. It and
        `weights` are `sorted`, or None. A walk conjugates only the slopes, so its gradients are
        the conjugates of the true ones.
        """


class Engine(Protocol):
    """One implementation of the kernels."""

    def own(self, array: Array) -> Array:
        """Return `array` in the form that this engine computes on, without a copy."""

    def walker(
        self, positions: HostArray, shape: Sequence[int], layout: Layout, like: Array, sort: bool
    ) -> Walker:
        """Plan walks over `positions` on arrays such as `like`."""

    def subchain_grams(self, point: Point, rank: tuple[int, ...]) -> list[Array]:
        """Return W≠kᵀ conj(W≠k) for every mode k."""

    def row_grams(
        self, positions: HostArray, shape: Sequence[int], mode: int, like: Array
    ) -> RowGrams:
        """Prepare a map from cores, a range of slices and weights to those slices' Gram matrices.

        For slice i of `mode` that is Σ w p pᴴ over its samples, with p the sample's row of W≠k.
        """
