"""All that depends on the loss."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, TypeAlias, cast

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.statistics import at_home, robust_spread
from trmanifold._complete.stored import Stored, transient
from trmanifold._complete.tuning.prepare import FAR
from trmanifold._complete.tuning.search import EFFECTIVE, HUBER_THRESHOLD, OUTLYING, TAPER
from trmanifold._data.samples import LocalSamples, Samples, Summary
from trmanifold._problem.losses import HuberLoss, Loss, bounded

AnyLoss: TypeAlias = Literal["squared", "huber"] | Loss
Scorer: TypeAlias = Callable[[HostArray], HostArray]

_ENOUGH = 20_000  # samples for one constant
_FARTHEST = 50.0  # the logarithm of the largest prediction that a loss may call for


@dataclass(frozen=True)
class Likelihood(Stored):
    """Least squares, and the base of the others."""

    is_squared: ClassVar[bool] = True
    in_units: ClassVar[bool] = True  # whether predictions are in the data's units

    def scorer(self, values: HostArray) -> Scorer:
        """Return the map from predictions of `values` to misses, whose squares measure a fit."""
        return lambda predictions: predictions - values

    def loss(self, noise: float) -> Loss | None:
        """Return what a ring minimises, given the RMS error to expect."""
        return None

    def centre(self, samples: Samples) -> complex:
        """Return the best constant."""
        return cast(complex, samples.summary.mean)

    def linearised(self, samples: Samples) -> tuple[Summary, float]:
        """Return the summary of what a ring should predict, and the loss's curvature there."""
        return samples.summary, 1.0

    def outlying(self, misses: HostArray) -> float:
        """Return the size beyond which a miss is that of an outlier."""
        return math.inf


@dataclass(frozen=True)
class Robust(Likelihood):
    """Huber's loss. Unless its threshold is given, that follows the error down."""

    threshold: float | None = None
    is_squared = False

    def scorer(self, values: HostArray) -> Scorer:
        def misses(predictions: HostArray) -> HostArray:
            return np.asarray(shortened(found := predictions - values, self.outlying(found)))

        return misses

    def loss(self, noise: float) -> Loss:
        return HuberLoss(self.threshold) if self.threshold else _Tapered(HUBER_THRESHOLD * noise)

    def centre(self, samples: Samples) -> complex:
        values = at_home(samples).values
        real, imaginary = (float(np.median(part)) for part in (values.real, values.imag))
        return complex(real, imaginary) if imaginary else real

    def outlying(self, misses: HostArray) -> float:
        return OUTLYING * robust_spread(misses)


@dataclass(frozen=True)
class Custom(Robust):
    """A caller's loss, whose predictions may be logarithms or odds. It computes where `like` is."""

    given: Loss = transient()
    like: Array = transient()
    in_units = False

    def scorer(self, values: HostArray) -> Scorer:
        """Misses are deviance residuals, above the least loss that any prediction has."""
        loss = functools.partial(self._called, "value", values)
        best = _crossing(functools.partial(self._called, "derivative", values), len(values))
        least = np.fmin(loss(best), loss(values))
        return lambda predictions: np.sqrt(2 * (loss(predictions) - least).clip(0))

    def loss(self, noise: float) -> Loss:
        if self.given is None:
            raise ValueError("A saved fit does not keep a loss of your own. Fit the data again.")
        return self.given

    def centre(self, samples: Samples) -> complex:
        return self._constant(at_home(samples, _ENOUGH), 0.0)

    def linearised(self, samples: Samples) -> tuple[Summary, float]:
        """Take one step of Newton's from the best constant, with a secant for the curvature."""
        home, summary = at_home(samples, _ENOUGH), samples.summary
        if arrays.is_complex(home.values):
            return summary, 1.0
        centre = self._constant(home, 0.0)
        slopes = self._called("derivative", home.values, np.full(len(home), centre))
        rise = 0.1 * float(np.abs(slopes).mean())
        run = self._constant(home, rise) - self._constant(home, -rise)
        curvature = 2 * rise / run if rise > 0 and run > 0 else 1.0
        wanted = home.with_values(np.nan_to_num(centre - slopes / curvature)).summary
        total, norm = wanted.mean * len(samples), wanted.rms * math.sqrt(len(samples))
        return replace(summary, total=total, norm=norm), curvature

    def _constant(self, home: LocalSamples, slope: float) -> float:
        """Return the prediction at which the mean loss has a given slope."""

        def excess(constant: HostArray) -> HostArray:
            slopes = self._called("derivative", home.values, constant.repeat(len(home)))
            with np.errstate(all="ignore"):
                return np.asarray(np.average(slopes, weights=home.weights) - slope)

        return float(_crossing(excess, 1)[0])

    def _called(self, method: str, values: HostArray, predictions: HostArray) -> HostArray:
        pair = (arrays.floats_like(array, self.like) for array in (predictions, values))
        with np.errstate(all="ignore"):
            return arrays.to_host(getattr(self.given, method)(*pair)).real.astype(np.float64)


def _crossing(slopes: Scorer, count: int) -> HostArray:
    """Find where each slope turns positive, by bisection. Where one is 0 or NaN, go towards 0."""
    place = np.full(count, 1e-9)
    for step in _FARTHEST / 2 ** np.arange(1, 40):
        signs = np.sign(np.nan_to_num(slopes(np.sinh(place))))
        place -= step * np.where(signs, signs, np.sign(place))
    return np.asarray(np.sinh(place))


def shortened(misses: Array, limit: float) -> Array:
    """Cut real or complex numbers down to a modulus of at most `limit`."""
    xp = arrays.namespace(sizes := abs(misses))
    return misses / xp.maximum(sizes / limit, xp.ones_like(sizes)) if limit else 0 * misses


def tempered(samples: Samples) -> Samples:
    """Cap the weights where a few would decide all. A model errs too, however precise a sample."""
    if all(samples.collect(_is_unweighted)) or (weights := at_home(samples).weights) is None:
        return samples
    for cap in np.geomspace(weights.max(), np.median(weights), 30):
        capped = weights.clip(max=cap)
        if capped.mean() ** 2 >= EFFECTIVE * np.square(capped).mean():
            break
    return samples.map(functools.partial(_capped, float(cap), float(capped.mean())))


def reined_in(samples: Samples) -> Samples:
    """Clip absurd values. Huber's slope stays the same, and they no longer drown the rest."""
    low, high = np.quantile(at_home(samples).values, [0.1, 0.9]).tolist()
    reach = FAR * (high - low)
    return samples.map(functools.partial(_clipped, low - reach, high + reach)) if reach else samples


def _clipped(low: float, high: float, part: LocalSamples) -> LocalSamples:
    return part.with_values(arrays.namespace(part.values).clip(part.values, low, high))


def _is_unweighted(part: LocalSamples) -> bool:
    return part.weights is None


def _capped(cap: float, mean: float, part: LocalSamples) -> LocalSamples:
    weights = None if part.weights is None else shortened(part.weights, cap) / mean
    return replace(part, weights=weights)


def likelihood_of(loss: AnyLoss, like: Array) -> Likelihood:
    """Check the argument `loss`."""
    if isinstance(loss, HuberLoss):
        return Robust(loss.threshold)
    if isinstance(loss, Loss):
        return Custom(given=loss, like=like)
    checks.choice("loss", loss, ("squared", "huber"))
    return Likelihood() if loss == "squared" else Robust()


class _Tapered(HuberLoss):
    """Huber's loss, but logarithmic far out, or a spare rank would take up a wild value."""

    def value(self, predictions: Array, observed: Array) -> Array:
        xp, far = arrays.namespace(predictions), TAPER * self.threshold
        sizes = abs(predictions - observed)
        near = super().value(bounded(sizes, high=far), 0 * observed)
        return near + self.threshold * far * xp.log(bounded(sizes / far, 1.0))

    def derivative(self, predictions: Array, observed: Array) -> Array:
        sizes = bounded(abs(predictions - observed) / (TAPER * self.threshold), 1.0)
        return super().derivative(predictions, observed) / sizes
