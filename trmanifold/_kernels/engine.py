"""The kernel interface, which has a compiled and an array-API implementation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._ext.walk import Job, Plan
from trmanifold._kernels.layout import Layout

RowGrams: TypeAlias = Callable[[list[Array], range, Array | None], Array]


class Walked(NamedTuple):
    """What a walk found. Each job fills in its own part."""

    values: Array  # VALUES: one per sample, in the caller's order
    squares: Sequence[float]  # SQUARES, GRADIENT: the weighted squares, as a polynomial
    gradient: list[Array]  # from ADJOINT on: its highest term, as unfoldings


class Walker(Protocol):
    """Does any job on one plan."""

    plan: Plan

    def sorted(self, numbers: Array) -> Array:
        """Put a number for each sample into the plan's order."""

    def __call__(
        self, job: Job, line: list[Point], given: Array, weights: Array, scale: float
    ) -> Walked:
        """Walk the ring ``line[0] + s line[1]``, and multiply the gradient by `scale`.

        `given` holds the observed values, or for ADJOINT and CURVATURE the slopes. It and
        `weights` are `sorted`, or None.
        """


class Engine(Protocol):
    """One implementation of the kernels."""

    @property
    def merge_cycles(self) -> int:
        """What merging two cores costs, however small they are."""

    def own(self, array: Array) -> Array:
        """Return `array` in the form that this engine computes on, without a copy."""

    def walker(
        self, positions: HostArray, shape: Sequence[int], layout: Layout, like: Array, sort: bool
    ) -> Walker:
        """Plan walks over `positions` on arrays such as `like`."""

    def subchain_grams(self, point: Point, rank: tuple[int, ...]) -> list[Array] | None:
        """Return W≠kᵀ conj(W≠k) for every mode k, or None near the ends of the dtype's range."""

    def row_grams(
        self, positions: HostArray, shape: Sequence[int], mode: int, like: Array
    ) -> RowGrams:
        """Prepare a map from cores, a range of slices and weights to those slices' Gram matrices.

        For slice i of `mode` that is Σ w p pᴴ over its samples, with p the sample's row of W≠k.
        """
