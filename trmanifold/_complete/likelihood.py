"""All that depends on the loss."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, Literal, TypeAlias

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.statistics import at_home, robust_spread
from trmanifold._complete.stored import Stored, transient
from trmanifold._complete.tuning.search import HUBER_THRESHOLD, OUTLYING, TAPER
from trmanifold._data.samples import Samples
from trmanifold._problem.losses import HuberLoss, Loss

AnyLoss: TypeAlias = Literal["squared", "huber"] | Loss
Scorer: TypeAlias = Callable[[HostArray], HostArray]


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

    def centre(self, samples: Samples) -> float:
        """Return the best constant."""
        return samples.summary.mean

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
            limit = self.outlying(found := predictions - values)
            return np.asarray(found.clip(-limit, limit))

        return misses

    def loss(self, noise: float) -> Loss:
        return HuberLoss(self.threshold) if self.threshold else _Tapered(HUBER_THRESHOLD * noise)

    def centre(self, samples: Samples) -> float:
        return float(np.median(at_home(samples).values))

    def outlying(self, misses: HostArray) -> float:
        return OUTLYING * robust_spread(misses)


@dataclass(frozen=True)
class Custom(Robust):
    """A caller's loss, whose predictions may be logarithms or odds. It computes where `like` is."""

    given: Loss = transient()
    like: Array = transient()
    in_units = False

    def scorer(self, values: HostArray) -> Scorer:
        """Misses are deviance residuals, above the least loss among some likely predictions."""
        grid = np.geomspace(0.05, 30, 20)
        with np.errstate(all="ignore"):
            tried = values, np.log(values), *(np.full_like(values, x) for x in (*grid, *-grid))
        least = functools.reduce(np.fmin, (self._losses(x, values) for x in tried))
        return lambda predictions: np.sqrt(2 * (self._losses(predictions, values) - least).clip(0))

    def loss(self, noise: float) -> Loss:
        return self.given

    def _losses(self, predictions: HostArray, values: HostArray) -> HostArray:
        pair = (arrays.floats_like(array, self.like) for array in (predictions, values))
        with np.errstate(all="ignore"):
            return arrays.to_host(self.given.value(*pair)).astype(np.float64)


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
        near = super().value(xp.clip(sizes, None, far), 0 * observed)
        return near + self.threshold * far * xp.log(xp.clip(sizes / far, 1.0, None))

    def derivative(self, predictions: Array, observed: Array) -> Array:
        xp, far = arrays.namespace(predictions), TAPER * self.threshold
        sizes = xp.clip(abs(predictions - observed) / far, 1.0, None)
        return super().derivative(predictions, observed) / sizes
