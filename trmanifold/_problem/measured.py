"""Measurements with their values: all that the cost needs, from `apply` and `adjoint` alone."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn, Self

import numpy as np
from numpy.polynomial import chebyshev

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._data.samples import Summary, in_precision, needs_float64
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._geometry.tangent import TangentVector, matching_step
from trmanifold._geometry.uniform import UniformRingManifold
from trmanifold._kernels.contractions import Sums
from trmanifold._kernels.cores import fold, reshaped, unfold
from trmanifold._problem.features import Root, root_of, unwhitened
from trmanifold._problem.measurements import (
    LinearMeasurements,
    Measurements,
    ProductMeasurements,
    safe_norm,
)
from trmanifold._ring.ring import TensorRing

_PROBES = 16


class Measured:
    """Checked measurements and values, which stand to a cost as `Samples` do."""

    def __init__(
        self, measurements: Measurements, values: Array, manifold: ProductUnfoldingManifold
    ) -> None:
        self.measurements, self.shape = measurements, manifold.shape
        values = arrays.copy(arrays.detached(checks.floats("values", values)))
        checks.finite("values", [values], "Leave those measurements out.")
        widen = checks.needs_complex("values", values, manifold.complex_valued)
        self.values = arrays.as_complex(values) if widen else values
        flat = self._of_product([np.ones(size) for size in self.shape])
        checks.per_sample("values", values, len(flat), each="measurement")
        self.summary = self._summarised(flat)
        if needs_float64(self.summary):
            self.values = in_precision("float64", self.values)
            self.summary = self._summarised(flat)
        self.roots: list[Root] = []
        if isinstance(measurements, ProductMeasurements):
            parts = [arrays.to_host(part) for part in measurements._features]
            root = functools.partial(root_of, max(map(arrays.epsilon, (parts[0], self.values))))
            shared = isinstance(manifold, UniformRingManifold)
            roots = [root(np.concatenate(parts))] * len(parts) if shared else map(root, parts)
            self.roots = [Root(*(arrays.floats_like(m, self.values) for m in r)) for r in roots]
        if type(measurements) is not ProductMeasurements:
            self._check_adjoint()

    def sums(self, rank: tuple[int, ...], wrap: Callable[[Any], Sums] | None = None) -> Sums:
        sums = MeasuredSums(self.measurements, rank, self.values)
        return wrap(sums) if wrap else sums

    def constant(self) -> list[HostArray] | None:
        """Return the combination of each mode's whitened features that is nearest to 1."""
        if not isinstance(self.measurements, ProductMeasurements):
            return None
        pairs = zip(self.measurements._features, self.roots, strict=True)
        whitened = (arrays.to_host(part) @ arrays.to_host(root.inverse) for part, root in pairs)
        return [np.linalg.lstsq(part, np.ones(len(part)))[0] for part in whitened]

    def back_projection(self) -> Array | None:
        """Return 𝒜ᴴ y / p, which estimates the tensor, if the measurements form that anyway."""
        if not isinstance(self.measurements, LinearMeasurements):
            return None
        scaled = arrays.conj(self.values) * self.summary.inverse_rate
        return reshaped(arrays.conj(self.measurements._times(scaled, transposed=True)), *self.shape)

    def _of_product(self, signs: list[HostArray]) -> HostArray:
        """Measure the tensor of rank 1 and norm 1 with these signs, and check what comes back."""
        cores = [part[None, :, None] / math.sqrt(len(part)) for part in signs]
        ring = TensorRing([arrays.floats_like(core, self.values) for core in cores])
        name = f"The result of {type(self.measurements).__name__}.apply"
        found = checks.floats(name, self.measurements.apply(ring))
        if found.ndim != 1 or not found.shape[0]:
            raise ValueError(f"{name} must have shape (m,), got {tuple(found.shape)}. Flatten it.")
        checks.together(f"{name} and values", [found, self.values])
        checks.finite(name, [found], "Check the measurements for NaN and overflow.")
        checks.needs_complex(name, found, arrays.is_complex(self.values))
        return arrays.to_host(found)

    def _summarised(self, flat: HostArray) -> Summary:
        """Describe the values as if they were entries, of a tensor that has their mean."""
        if (gain := self.measurements._gain()) is None:
            rng = np.random.default_rng(0)
            signs = ([rng.choice([-1.0, 1.0], size) for size in self.shape] for _ in range(_PROBES))
            probes = (self._of_product(each) for each in signs)
            gain = math.hypot(*map(safe_norm, probes)) / math.sqrt(_PROBES)
        if not 0 < (rate := gain * gain) < math.inf:
            raise ValueError(
                f"measurements multiply a tensor's norm by about {gain:.3g}, whose square is 0 or "
                "infinite. Check them for zeros, or rescale them."
            )
        values, counts = arrays.to_host(self.values), tuple(np.ones(n, int) for n in self.shape)
        total = np.vdot(flat / (safe_norm(flat) or 1), values).item() * math.sqrt(len(values))
        return Summary(len(values), total, safe_norm(values), counts, self.values[:1], rate)

    def _check_adjoint(self) -> None:
        """Use that the values are linear in each core: ⟨gradient, core⟩ gives them back."""
        rng, like, rank = np.random.default_rng(0), self.values, (2,) * len(self.shape)
        draws = (arrays.normal(rng, (n, 4), arrays.is_complex(like)) for n in self.shape)
        point = [arrays.floats_like(d / (2 * len(d)) ** 0.5, like) for d in draws]
        point = unwhitened(self.roots, point)
        sums, name = MeasuredSums(self.measurements, rank, like), type(self.measurements).__name__
        values = sums.values(point)
        size = safe_norm(values)
        ring = sums.ring(point)
        cores = self.measurements.adjoint(ring, values / (size or 1.0))
        cores = checks.sequence(f"The result of {name}.adjoint", cores, "arrays, as ring.cores is")
        cores = [checks.floats(f"The result of {name}.adjoint", core) for core in cores]
        found = [tuple(core.shape) for core in cores]
        if found != (shapes := [tuple(core.shape) for core in ring.cores]):
            raise ValueError(f"{name}.adjoint must return cores of shapes {shapes}, got {found}.")
        checks.needs_complex(f"The result of {name}.adjoint", cores[0], arrays.is_complex(like))
        pairs = zip(cores, ring.cores, strict=True)
        opposite = sums.values([-point[0], *point[1:]])
        if safe_norm(values + opposite) > 1e-5 * size:
            checks.warn(
                f"{name}.apply is not linear, so optimizers may stall. Subtract a constant part "
                "from the values, and put any function of each measurement into a Loss."
            )
        elif not all(abs(arrays.dot([a], [b]) - size) <= 0.01 * size for a, b in pairs):
            checks.warn(
                f"{name}.adjoint is not the gradient of weights @ apply(ring), so optimizers may "
                "stall. Check it, or the operator's rmatvec, for its scale, order and conjugation."
            )


class MeasuredSums:
    """The `Sums` of any measurements, with the maps that a loss needs of `Contractions`."""

    def __init__(
        self,
        measurements: Measurements,
        rank: tuple[int, ...],
        observed: Array,
        weights: Array | None = None,
    ) -> None:
        self._measurements, self._rank = measurements, rank
        self.observed, self.weights = observed, weights

    def with_samples(self, values: Array, weights: Array | None) -> Self:
        return type(self)(self._measurements, self._rank, values, weights)

    def ring(self, point: Point) -> TensorRing:
        return _ring([arrays.copy(fold(*pair)) for pair in zip(point, self._rank, strict=True)])

    def values(self, point: Point) -> Array:
        return self._measure(self.ring(point))

    def adjoint(self, point: Point, slopes: Array) -> list[Array]:
        return [unfold(core) for core in self._pull(self.ring(point), slopes)]

    def squares(self, point: Point) -> float:
        residual = self.values(point) - self.observed
        return arrays.dot([residual], [self._weighted(residual)])

    @np.errstate(over="ignore", invalid="ignore")  # a line search's trial may overflow
    def squares_and_gradient(self, point: Point, scale: float) -> tuple[float, list[Array]]:
        residual = self.values(point) - self.observed
        slopes = self._weighted(residual)
        return arrays.dot([residual], [slopes]), self.adjoint(point, scale * slopes)

    def gauss_newton(self, point: Point, direction: Point, scale: float) -> list[Array]:
        change = self._measure(self._tangent(point, direction))
        return self.adjoint(point, scale * self._weighted(change))

    def hessian(self, point: Point, direction: Point, scale: float) -> list[Array]:
        slopes = self._weighted(self.values(point) - self.observed)
        return self.curvature(point, direction, slopes, scale)

    def curvature(self, point: Point, direction: Point, slopes: Array, scale: float) -> list[Array]:
        # The point stands twice in each core of the tangent ring: add up those two gradients.
        bending = []
        for k, core in enumerate(self._pull(self._tangent(point, direction), scale * slopes)):
            a, b = core.shape[0] // 2, core.shape[2] // 2
            twice = core[:a, :, :b] + core[a:, :, b:] if k else core[a:, :, :b]
            bending.append(unfold(twice))
        return TangentVector(self.gauss_newton(point, direction, scale)) + bending

    def line_polynomial(self, point: Point, direction: Point) -> HostArray:
        """Interpolate (x(s) - x(0)) / s, so that the residual near s = 0 keeps its digits."""
        xp, order, reach = arrays.namespace(point[0]), len(point), matching_step(point, direction)
        nodes, start = chebyshev.chebpts1(order + order % 2), self.values(point)
        moved = (self.values(TangentVector(direction) * (reach * s) + point) for s in nodes)
        quotients = xp.stack([(x - start) / float(s) for x, s in zip(moved, nodes, strict=True)])
        analysis = np.linalg.pinv(chebyshev.chebvander(nodes, order - 1))
        series = arrays.floats_like(analysis, start) @ quotients
        terms = xp.concat([(start - self.observed)[None, :], series])
        gram = arrays.to_host(arrays.real(self._weighted(terms) @ arrays.hermitian(terms)))
        powers = np.eye(order + 1)  # of s, in 1 and in each s T_j(s)
        for j in range(order):
            powers[1 : j + 2, j + 1] = chebyshev.cheb2poly(np.eye(j + 1)[j])
        exponents = np.add.outer(*[np.arange(order + 1)] * 2).ravel()
        found = np.bincount(exponents, (powers @ gram @ powers.T).ravel())
        return found / reach ** np.arange(len(found))

    def row_grams(self, point: Point, mode: int, rows: range) -> NoReturn:
        raise TypeError("Measurements other than entries couple the slices of a mode.")

    def _tangent(self, point: Point, direction: Point) -> TensorRing:
        """Return the derivative of the tensor: a ring with the slices [[U, ξ], [0, U]].

        The trace has to pick the corner of their product, so the first is [[0, 0], [U, ξ]].
        """
        xp = arrays.namespace(point[0])
        cores: list[Array] = []
        for matrix, change, left in zip(point, direction, self._rank, strict=True):
            core, zero = fold(matrix, left), xp.zeros_like(fold(matrix, left))
            top = xp.concat([core, fold(change, left)], axis=2)
            halves = [top, xp.concat([zero, core], axis=2)] if cores else [0 * top, top]
            cores.append(xp.concat(halves))
        return _ring(cores)

    @np.errstate(over="ignore", invalid="ignore")
    def _measure(self, ring: TensorRing) -> Array:
        return self._own(self._measurements.apply(ring))

    def _pull(self, ring: TensorRing, slopes: Array) -> list[Array]:
        return [self._own(core) for core in self._measurements.adjoint(ring, slopes)]

    def _own(self, result: Array) -> Array:
        result = arrays.detached(checks.floats("The result", result))
        return arrays.copy(arrays.cast(result, self.observed))  # an operator may reuse its buffer

    def _weighted(self, numbers: Array) -> Array:
        return numbers if self.weights is None else numbers * self.weights


def _ring(cores: Sequence[Array]) -> TensorRing:
    ring = object.__new__(TensorRing)  # unchecked, as a line search's trial may be infinite
    ring._cores = list(cores)
    return ring
