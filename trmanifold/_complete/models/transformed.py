"""Models of reshaped data, which compete with the others in the data's own shape."""

from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import Model, RingModel, TensorModel
from trmanifold._complete.models.blend import Blend
from trmanifold._complete.models.new_slices import moved
from trmanifold._complete.models.ring import Ring
from trmanifold._complete.prepare.base import Reshaping, compressed
from trmanifold._complete.prepare.periods import Fold
from trmanifold._ring.ring import TensorRing


@dataclass(frozen=True, eq=False)
class Reshaped(TensorModel):
    """The fill that a model of the reshaped data stands for."""

    reshaping: Reshaping
    model: Model

    @classmethod
    def of(cls, reshaping: Reshaping, model: Model, data: Data) -> "Reshaped":
        return cls(reshaping, model, tensor=reshaping.inverse(model.mean(None), data))

    def _conditioned(self, data: Data, clock: Clock) -> "Reshaped":
        model = self.model.condition(reshaped(self.reshaping, data), clock)
        return self.of(self.reshaping, model, data)


@dataclass(frozen=True, eq=False)
class ReshapedRing(RingModel):
    """A folded ring, unfolded exactly; or else a plain ring of what a model fills."""

    reshaping: Reshaping
    model: Model
    rank: tuple[int, ...] | None  # which it must not exceed

    @classmethod
    def of(
        cls, reshaping: Reshaping, model: Model, rank: tuple[int, ...] | None, data: Data
    ) -> "ReshapedRing":
        if isinstance(reshaping, Fold) and isinstance(model, RingModel):
            ring = reshaping.inverse_ring([*map(arrays.to_host, model.ring.cores)], data)
            if not rank and len(ring.rank) == 2 and np.prod(ring.rank) > data.shape[1]:
                ring = TensorRing([ring.full()[None], np.eye(data.shape[1])[..., None]])  # smaller
        else:
            assert rank
            ring = compressed(reshaping.inverse(model.mean(None), data), rank, data.variable_mode)
        return cls(moved(ring, data.samples), reshaping, model, rank)

    def _conditioned(self, data: Data, clock: Clock) -> "ReshapedRing":
        model = self.model.condition(reshaped(self.reshaping, data), clock)
        return self.of(self.reshaping, model, self.rank, data)


def reshaped(reshaping: Reshaping, data: Data) -> Data:
    """Return the data in the new shape, which all its models share."""
    if (key := (reshaping, "forward")) not in data.memo:
        data.memo[key] = reshaping.forward(data)
    found: Data = data.memo[key]
    return found


def searched(model: Model) -> Ring | None:
    """Return the searched ring behind a model, with its settings in the data's modes."""
    if not isinstance(model, ReshapedRing):
        return model if isinstance(model, Ring) else None
    if not (isinstance(model.reshaping, Fold) and (ring := searched(model.model))):
        return None
    at = model.reshaping.mode + 1
    weights = ring.penalty.smoothness
    weights = (*weights[: at - 1], max(weights[at - 1 : at + 1]), *weights[at + 1 :])
    path = tuple(
        ((*rank[:at], *rank[at + 1 :]), weight, error) for rank, weight, error in ring.path
    )
    return replace(ring, penalty=replace(ring.penalty, smoothness=weights), path=path)


def periods(model: Model) -> str:
    """Name the periods through which a model fills."""
    if isinstance(model, Blend):
        return max(map(periods, model.models), key=len)
    if not isinstance(model, Reshaped | ReshapedRing):
        return ""
    own = str(model.reshaping) if isinstance(model.reshaping, Fold) else ""
    return ", and ".join(filter(None, [own, periods(model.model)]))
