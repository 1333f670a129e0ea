"""The contest between the models on one split of the samples, and the blend of the best."""

import dataclasses
import math

import numpy as np

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._complete import blend
from trmanifold._complete.budget import Budget
from trmanifold._complete.holdout import Split
from trmanifold._complete.judge import Judge, is_foreign_loss
from trmanifold._complete.models.additive import Additive, Mean, additive_rank
from trmanifold._complete.models.base import Model, RingModel, TensorModel
from trmanifold._complete.models.field import BYTES_PER_ENTRY, Field
from trmanifold._complete.models.ring import Ring
from trmanifold._complete.models.steered import Steered
from trmanifold._complete.request import Request
from trmanifold._complete.search.search import Rival
from trmanifold._data.samples import LocalSamples, Samples
from trmanifold._ring.ring import TensorRing

# A ring must spend rank on the effects too. Unless it wins by this much, try it on top of them.
_CLEAR_WIN = 0.7
_EXACT = 1e-14
_FIELD_SHARE, _RING_SHARE = 0.6, 0.7  # of the time that is left
_LITTLE_LEFT = 0.01  # of the mean's error; a field on so good a ring would not repay its time
_LARGE_GRID, _MUCH_LEFT = 10**6, 0.1  # the same where a field takes far longer than a ring
_DENSE, _SPARSE = 20, 300  # entries per sample: a field is promising, and it is not worth trying
_LARGEST_GRID = 3 * 10**7  # entries; a field on that many takes minutes


def why_no_grid(samples: Samples, insist: bool = False) -> str:
    """Say why the whole tensor cannot be held and worked on, if that is so."""
    if not isinstance(samples, LocalSamples):
        return "the samples are sharded"
    size = math.prod(samples.shape)
    if not insist and size > _SPARSE * len(samples):
        return "the samples are too sparse"
    try:
        checks.fits_in_memory("", BYTES_PER_ENTRY * size, "")
    except checks.TooLargeError:
        return "the grid is too large for memory"
    return "the grid is too large" if size > _LARGEST_GRID and not insist else ""


def _is_weighted(samples: Samples) -> bool:
    return isinstance(samples, LocalSamples) and samples.weights is not None


class Contest:
    """`ring` is the best model that is a ring, and `blend` the best mixture, at any moment."""

    def __init__(
        self,
        samples: Samples,
        request: Request,
        ordered: tuple[int, ...],
        budget: Budget,
        generator: np.random.Generator,
    ) -> None:
        self._samples, self._request, self._ordered = samples, request, ordered
        self._budget, self._generator = budget, generator
        self.ring: RingModel = Mean(samples, request.loss)
        self.rings: list[Ring] = []
        self._fields: list[TensorModel] = []
        self._shares = np.ones(1)
        self.mean_error = self._least = math.nan
        self.no_field = why_no_grid(samples, bool(request.local))
        if is_foreign_loss(request.loss):
            self.no_field = "it cannot take this loss"

    @property
    def models(self) -> list[Model]:
        """The ring, and the fields that were fitted."""
        return [self.ring, *(field for field in self._fields if field.tensor is not None)]

    @property
    def blend(self) -> dict[Model, float]:
        """The models that predict, with their shares."""
        pairs = zip(self.models, self._shares.tolist(), strict=False)
        return {model: share for model, share in pairs if share}

    def predict(self, positions: HostArray) -> HostArray:
        return np.asarray(sum(share * m.predict(positions) for m, share in self.blend.items()))

    def search(self, split: Split, judge: Judge, initial: TensorRing | None) -> None:
        """Try the models, from the quickest on."""
        self._train, self._groups, self._judge = split.train, split.groups, judge
        self.ring.fit(split.train, judge)
        self.mean_error = self._least = self._error(self.ring)
        if self.mean_error < _EXACT and not judge.is_blind:
            return
        local = self._request.local is not False and not self.no_field
        promising = local and (self._request.local or self._samples.summary.inverse_rate <= _DENSE)
        costly = math.prod(self._samples.shape) > _LARGE_GRID and split.is_random
        costly &= not self._request.local
        # Doubtful samples must first be compared with a ring.
        trusted = judge.loss == "squared" and not _is_weighted(split.train)
        early = promising and trusted and not costly
        effects = self._additive()
        field_error = self._field() if early else math.inf
        late = local and not early and (promising or bool(self._ordered))
        with self._budget.stage("Searching", _RING_SHARE if late else 1):
            self._search_rings(effects, initial, Rival(field_error, not split.is_random))
        if late and self._least > (_MUCH_LEFT if costly else _LITTLE_LEFT) * self.mean_error:
            self._field()

    def choose(self) -> None:
        """Blend the models that have been fitted."""
        predictions = np.stack([model.predict(self._judge.positions) for model in self.models])
        self._shares = blend.shares(predictions, self._judge, self._groups)
        exact = self._least < _LITTLE_LEFT * self.mean_error and len(self._judge.samples) > 1
        if self._ordered and self._judge.is_blind and len(predictions) > 1 and not exact:
            self._shares = np.eye(len(predictions))[1]  # the field, which then just interpolates

    def refit(self) -> None:
        """Fit the ring, and the fields in the blend, to every sample."""
        models = [self.ring, *(model for model in self.blend if model is not self.ring)]
        for number, model in enumerate(models):
            with self._budget.stage("Refitting", 1 / (len(models) - number)):
                model.refit(self._samples)

    def _additive(self) -> Additive | None:
        rank, cut = self._request.rank, int(np.argmin(self._request.rank or 0))
        needed = additive_rank(len(self._samples.shape), cut)
        # A caller who gives λ or a loss has named the cost to minimise.
        if self._request.regularization is not None or is_foreign_loss(self._request.loss):
            return None
        if rank and min(np.subtract(rank, needed)) < 0:
            return None
        model = Additive(self.ring, cut, self._request.smooth, self._budget)
        with self._budget.stage("Searching", 0.3):
            model.fit(self._train, self._judge)
        self._offer(model)
        return model

    def _search_rings(
        self, effects: Additive | None, initial: TensorRing | None, rival: Rival
    ) -> None:
        request = self._request
        self._search_ring(Ring(None, request, self._budget, self._generator, rival, initial))
        if effects and self._least > _CLEAR_WIN * self._error(effects):
            rank = request.rank and tuple(np.subtract(request.rank, effects.ring.rank).tolist())
            if not rank or min(rank) > 0:
                request = dataclasses.replace(request, rank=rank)
                self._search_ring(Ring(effects, request, self._budget, self._generator, rival))

    def _search_ring(self, model: Ring) -> None:
        self.rings.append(model)
        try:
            model.fit(self._train, self._judge)
        finally:
            if model.best:
                self._offer(model)

    def _field(self) -> float:
        field = Field(self.ring, self._ordered, self._budget, self._generator)
        self._fields.append(field)
        with self._budget.stage("Local field", _FIELD_SHARE):
            field.fit(self._train, self._judge)
        if field.tensor is None:
            return math.inf
        plane = [mode for mode in field.kriging.state.basis.waves if mode in self._ordered][:2]
        if len(plane) == 2:
            self._fields.append(steered := Steered(field, plane, self._budget))
            with self._budget.stage("Local field", _FIELD_SHARE):
                steered.fit(self._train, self._judge)
        return min(self._error(model) for model in self._fields if model.tensor is not None)

    def _offer(self, model: RingModel) -> None:
        error = self._error(model)
        if error < (1 - model.margin) * self._least or self._request.regularization is not None:
            self.ring, self._least = model, error

    def _error(self, model: Model) -> float:
        return self._judge.error(model.predict(self._judge.positions))
