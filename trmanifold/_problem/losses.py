"""Losses other than the squared error, on the same kernels."""

import abc
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray, Point
from trmanifold._base.settings import Settings
from trmanifold._geometry.frames import read
from trmanifold._geometry.snapshot import Snapshot
from trmanifold._geometry.tangent import TangentVector
from trmanifold._kernels.contractions import Contractions, Sums
from trmanifold._problem.measured import MeasuredSums


class Loss(Settings, abc.ABC):
    """The interface of a loss ℓ(x, a) of the ring's entry x and the observed value a.

    Subclass it to make your own. Every method takes the `predictions` x and the `observed` values
    a, as arrays of shape (m,) in the library of the observations, and returns one of that shape.
    Derivatives are in x. The default loss, for scale, is ``|x - a|² / 2``.

    On a complex manifold x and a are complex. `value` and `curvature` stay real, `derivative` is
    ∂ℓ/∂Re x + i ∂ℓ/∂Im x, and Hessians take differences of that in place of `second_derivative`.
    """

    @abc.abstractmethod
    def value(self, predictions: Array, observed: Array) -> Array:
        """Return ℓ. Where it is NaN or infinite, line searches back away."""

    @abc.abstractmethod
    def derivative(self, predictions: Array, observed: Array) -> Array:
        """Return ℓ′."""

    def second_derivative(self, predictions: Array, observed: Array) -> Array:
        """Return ℓ″, which Hessians need."""
        raise NotImplementedError(
            f"{self} has no second_derivative(). Implement it, or use an optimizer that needs only "
            "gradients, such as LBFGS."
        )

    def curvature(self, predictions: Array, observed: Array) -> Array:
        """Return the weights ≥ 0 that Gauss-Newton and ALS give the samples: here max(ℓ″, 0)."""
        second = self.second_derivative(predictions, observed)
        return (second + abs(second)) / 2


class HuberLoss(Loss):
    """Huber's loss of e = abs(x - a): e² / 2 up to e = t, and t (e - t / 2) beyond.

    Parameters
    ----------
    threshold : float
        t, in the data's units. At 1.345 standard deviations of Gaussian noise, the fit keeps 95% of
        the efficiency of least squares.

    References
    ----------
    P. J. Huber, "Robust estimation of a location parameter", Annals of Mathematical Statistics 35,
    1964.
    """

    def __init__(self, threshold: float) -> None:
        self._threshold = checks.number("threshold", threshold, positive=True)

    @property
    def threshold(self) -> float:
        """The error beyond which the loss grows linearly."""
        return self._threshold

    def value(self, predictions: Array, observed: Array) -> Array:
        """Return the loss of each sample."""
        sizes = abs(predictions - observed)
        near = bounded(sizes, high=self.threshold)
        return near * (sizes - near / 2)

    def derivative(self, predictions: Array, observed: Array) -> Array:
        """Return x - a, shortened to a modulus of at most t."""
        errors = predictions - observed
        if arrays.is_complex(errors):
            return errors * (self.threshold / bounded(abs(errors), self.threshold))
        return bounded(errors, -self.threshold, self.threshold)

    def second_derivative(self, predictions: Array, observed: Array) -> Array:
        """Return 1 up to the threshold, and 0 beyond."""
        sizes = abs(predictions - observed)
        return arrays.namespace(sizes).astype(sizes <= self.threshold, sizes.dtype)

    def curvature(self, predictions: Array, observed: Array) -> Array:
        """Return ℓ′ / e, the curvature of the parabola that touches the loss from above."""
        return self.threshold / bounded(abs(predictions - observed), self.threshold)


def bounded(array: Array, low: float | None = None, high: float | None = None) -> Array:
    """Clip real numbers on their device, for which array-api-compat's `clip` would wait."""
    if type(array) is np.ndarray:
        return np.clip(array, low, high)
    xp = arrays.namespace(array)
    for extreme, bound in (xp.maximum, low), (xp.minimum, high):
        if bound is not None:
            array = extreme(
                array, xp.full((), bound, dtype=array.dtype, device=arrays.device(array))
            )
    return array


class LossSums:
    """The `Sums` of a loss. Its "squares" are the pair of 2 Σ w ℓ and Σ w |x - a|²."""

    def __init__(self, loss: Loss, contractions: Contractions | MeasuredSums) -> None:
        self.loss, self.contractions = loss, contractions
        self._last: tuple[Point | None, Sums] = None, contractions

    def squares(self, point: Point) -> Any:
        return self._totals(self.contractions.values(point))

    @np.errstate(over="ignore", invalid="ignore")
    def squares_and_gradient(self, point: Point, scale: float) -> tuple[Any, list[Array]]:
        values = self.contractions.values(point)
        gradient = self.contractions.adjoint(point, self._slopes(values))
        return self._totals(values), [scale * part for part in gradient]

    def gauss_newton(self, point: Point, direction: Point, scale: float) -> list[Array]:
        return self._reweighted(point).gauss_newton(point, direction, scale)

    def hessian(self, point: Point, direction: Point, scale: float) -> list[Array]:
        plain, values = self.contractions, self.contractions.values(point)
        if not arrays.is_complex(values):
            sums = plain.with_samples(
                plain.observed, self._weighted(self.loss.second_derivative, values)
            )
            return sums.curvature(point, direction, self._slopes(values), scale)
        # In the plane ℓ″ is a matrix, which no weight can stand for.
        moved = ([*point[:k], part, *point[k + 1 :]] for k, part in enumerate(direction))
        change = self._change_of_slopes(values, sum(map(plain.values, moved)))
        sums = plain.with_samples(plain.observed, 0 * arrays.real(values))
        bending = sums.curvature(point, direction, self._slopes(values), scale)
        return TangentVector(plain.adjoint(point, scale * change)) + bending

    def line_polynomial(self, point: Point, direction: Point) -> NoReturn:
        raise TypeError(f"Under {self.loss} the cost is no polynomial. Evaluate problem.cost.")

    def row_grams(self, point: Point, mode: int, rows: range) -> Array:
        return self._reweighted(point).row_grams(point, mode, rows)

    def _reweighted(self, point: Point) -> Sums:
        plain, (known, sums) = self.contractions, self._last
        if point is not known:
            weights = self._weighted(self.loss.curvature, plain.values(point))
            sums = plain.with_samples(plain.observed, weights)
            self._last = point if isinstance(point, Snapshot) else None, sums
        return sums

    @np.errstate(all="ignore")
    def _totals(self, values: Array) -> HostArray:
        xp, errors = arrays.namespace(values), values - self.contractions.observed
        weighted = (
            errors if self.contractions.weights is None else errors * self.contractions.weights
        )
        losses = self._weighted(self.loss.value, values)
        return np.array(read(2 * xp.sum(losses), arrays.real(xp.vecdot(errors, weighted))), float)

    def _slopes(self, values: Array) -> Array:
        return self._weighted(self.loss.derivative, values, like=values)

    def _change_of_slopes(self, values: Array, motion: Array) -> Array:
        """Differentiate each slope by central differences, over a small part of its error."""
        xp, epsilon = arrays.namespace(values), arrays.epsilon(values)
        sizes, errors = abs(values), abs(values - self.contractions.observed)
        floor = epsilon**0.5 * (float(xp.mean(sizes)) or float(xp.mean(errors)) or 1.0)
        speeds = xp.where(motion == 0, xp.ones_like(sizes), abs(motion))
        steps = (epsilon ** (1 / 3) * xp.minimum(sizes, errors) + floor) / speeds
        ahead, behind = (self._slopes(values + side * steps * motion) for side in (1, -1))
        return (ahead - behind) / (2 * steps)

    def _weighted(
        self, method: Callable[[Array, Array], Array], values: Array, like: Array = None
    ) -> Array:
        """Call a method of the loss, whose result is real unless `like` is complex."""
        observed, weights = self.contractions.observed, self.contractions.weights
        like = arrays.real(values) if like is None else like
        with np.errstate(all="ignore"):  # a line search's trial may leave the loss's domain
            result = method(values, observed)
            if getattr(result, "shape", None) != values.shape:
                raise ValueError(
                    f"{method.__name__}() of {self.loss} must return an array with one number per "
                    f"sample, of shape {tuple(values.shape)}. Do not sum them."
                )
            if arrays.is_complex(result) and not arrays.is_complex(like):
                xp = arrays.namespace(result)
                if xp.any(abs(xp.imag(result)) > arrays.epsilon(result) ** 0.5 * abs(result)):
                    raise TypeError(
                        f"{method.__name__}() of {self.loss} must return real numbers. For complex "
                        "values, write it in terms of abs(predictions - observed)."
                    )
                result = xp.real(result)
            result = arrays.cast(result, like)
            return result if weights is None else result * weights
