"""The kernel interface, which has a compiled and an array-API implementation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, Protocol, TypeAlias

from trmanifold._base.arrays import Array, HostArray
from trmanifold._ext.walk import Job
from trmanifold._kernels.cores import Polynomial
from trmanifold._kernels.layout import Layout
from trmanifold._kernels.plan import Plan

RowGrams: TypeAlias = Callable[[Sequence[Array], range, Array | None], Array]


class PerSample(NamedTuple):
    """A number for each sample, in the plan's order."""

    given: Array | None  # the observed values; for ADJOINT and CURVATURE, the numbers to spread
    weights: Array | None = None


class Walked(NamedTuple):
    """What a walk found. Each job fills in its own part."""

    values: Array  # VALUES: one per sample, in the plan's order
    squares: HostArray  # SQUARES, GRADIENT: sums of products of the residual's coefficients
    gradients: list[Polynomial]  # from ADJOINT on: one per table


class Walker(Protocol):
    """Does any job on one plan."""

    def __call__(
        self, job: Job, tables: list[Polynomial], terms: int, samples: PerSample, scale: float
    ) -> Walked:
        """Walk with `tables` as the arcs' cores, keeping `terms` coefficients of each product.

        Gradients are multiplied by `scale`.
        """


class Engine(Protocol):
    """One implementation of the kernels."""

    @property
    def tiled(self) -> bool:
        """Whether to group the samples by a layout's tiles, at the price of shorter fibres."""

    def own(self, array: Array) -> Array:
        """Return `array` in the form that this engine computes on, without a copy."""

    def block_size(self, layout: Layout, like: Array) -> tuple[int, int]:
        """Return how many fibres and samples a block should hold at most."""

    def walker(self, plan: Plan, like: Array) -> Walker:
        """Prepare to walk `plan` on arrays such as `like`."""

    def subchain_grams(self, point: Sequence[Array], rank: tuple[int, ...]) -> list[Array]:
        """Return W≠kᵀ W≠k for every mode k."""

    def row_grams(self, positions: HostArray, mode: int, size: int, like: Array) -> RowGrams:
        """Prepare a map from cores, a range of slices and weights to their Gram matrices.

        For slice i of `mode` that is Σ w p pᵀ over its samples, with p the sample's row of W≠k.
        """
