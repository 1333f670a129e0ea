"""The local field: a Gaussian field through the samples."""

import functools
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import Model, RingModel, on_grid, tamed
from trmanifold._complete.models.covariance import Covariance
from trmanifold._complete.models.envelope import Envelope
from trmanifold._complete.models.kriging import Kriging
from trmanifold._complete.models.task import Learner, Task
from trmanifold._complete.stored import transient
from trmanifold._complete.tuning import field as tuning


@dataclass(frozen=True, eq=False)
class Fill:
    """A field solved for some samples. It stays on its device until all of it is asked for."""

    envelope: Envelope
    kriging: Kriging
    known: Array
    solution: Array

    def solved(self, steps: int, clock: Clock) -> "Fill":
        accuracy = tuning.FINELY * min(self.kriging.seen.size / tuning.SMALL_GRID + 0.02, 1)
        found = self.kriging.solve(self.known, self.solution, steps, accuracy, clock.step)
        return replace(self, solution=found[0])

    @functools.cached_property
    def tensor(self) -> HostArray:
        return self.envelope.values(self.kriging.cropped(self.solution))

    def at(self, positions: HostArray) -> HostArray:
        flat = arrays.namespace(self.solution).reshape(self.solution, (-1,))
        ids = np.ravel_multi_index(tuple(positions.T), self.kriging.covariance.shape)
        picked = arrays.take(flat, arrays.from_host(ids, flat))
        return self.envelope.values(arrays.to_host(picked), positions)


@dataclass(frozen=True, eq=False)
class Field(Model):
    """What was learned stays as it is, and is carried to new slices when they come."""

    envelope: Envelope
    covariance: Covariance
    noise: float  # the variance of a typical sample, where they have weights
    guide: RingModel | None  # outliers are brought within `limit` of it
    limit: float
    steps: int
    usual: Mapping[int, HostArray]  # each mode's mean slice, from which new ones depart
    fill: Fill = transient()

    def mean(self, positions: HostArray | None) -> HostArray:
        return self.fill.tensor if positions is None else self.fill.at(positions)

    def _conditioned(self, data: Data, clock: Clock) -> "Field":
        clock.check()
        new, guide = data.new, self.guide and self.guide.condition(data, clock)
        envelope, kriging, values = self._posed(data, guide)
        is_refit = self.fill is not None and not new
        start = self.fill.solution if is_refit else kriging.start(values, clock.step)
        fill = Fill(envelope, kriging, kriging.padded(values), start).solved(self.steps, clock)
        means = (fill.tensor.mean(k, keepdims=True) for k in range(values.ndim))
        usual = self.usual or {k: x for k, x in enumerate(means) if data.shape[k] > 2 and not new}
        return replace(self, guide=guide, usual=usual, fill=fill)

    def _posed(self, data: Data, guide: RingModel | None) -> tuple[Envelope, Kriging, HostArray]:
        """Carry what was learned to the samples, and return their values as those of the field."""
        samples = tamed(data.samples, guide.ring, self.limit) if guide else data.samples
        (values, weights), new = on_grid(samples), data.new
        envelope, covariance, seen = self.envelope, self.covariance, weights > 0
        if is_centred := len(new) == 1 and new[0] in self.usual:
            effects = {k: x for k, x in envelope.effects.items() if k in new}
            envelope = replace(envelope, level=self.usual[new[0]], effects=effects)
        envelope = envelope.for_slices(new, values, seen) if new else envelope
        for mode in new:
            is_ordered = mode in envelope.ordered
            covariance = covariance.for_slices(mode, data.shape[mode], is_ordered, is_centred)
        like = arrays.from_host(np.zeros(1, np.float32), data.samples.summary.like)
        doubt = None
        if self.noise and seen.any():
            doubt = 1 / np.where(seen, weights * envelope.amplitude() ** 2, 1)
            doubt /= np.median(doubt[seen])
        kriging = Kriging.of(covariance.on(like), self.noise, envelope.ordered, seen, doubt)
        return envelope, kriging, envelope.field(values) * seen


class FieldLearner(Learner):
    """Keeps the round that predicts best: the likelihood overfits where data is not Gaussian."""

    name = "field"

    def declines(self, task: Task) -> str | None:
        if task.no_field:
            return task.no_field
        if "Gaussian mixture" in task.found:
            return "the rows have no order"
        is_large = math.prod(task.train.shape) > tuning.LARGE_GRID
        if "folded field" in task.found and is_large and task.judge.is_random:
            line = task.found.get("line", task.found["mean"])
            if task.found["folded field"].error < tuning.CLEAR_OF_LINES * line.error:
                return "the folded one serves"
        promising = task.request.local or task.train.samples.summary.inverse_rate <= tuning.DENSE
        costly = task.is_costly
        if not (promising or task.train.ordered):
            return "the samples are sparse and have no order"
        if "ring" not in task.tried:
            is_next = promising and task.judge.likelihood.is_squared and not costly
            return None if is_next else "the ring comes first"
        left = tuning.MUCH_LEFT if costly else tuning.LITTLE_LEFT
        if costly and task.train.variable_mode is not None and task.request.variable_mode is None:
            # Centring an array's slices has taken most of the mean's error away.
            rarity = task.train.samples.summary.inverse_rate / tuning.VERY_DENSE
            left *= float(np.clip(rarity, 1, tuning.MOST_RARITY))
        enough = left * task.found["mean"].error
        return None if task.error(task.compact) > enough else "the ring left little to gain"

    def share(self, task: Task) -> float:
        return tuning.TIME_SHARE

    def learn(self, task: Task) -> Iterator[Field]:
        data, clock, judge, is_blind = task.train, task.clock, task.judge, task.judge.is_blind
        limit = task.outlying(task.compact)
        guide = task.compact if limit < math.inf else None
        values, weights = on_grid(tamed(data.samples, task.compact.ring, limit))
        envelope = Envelope.of(values, seen := weights > 0, data.ordered)
        if is_blind:
            flat = {mode: np.ones_like(factor) for mode, factor in envelope.factors.items()}
            envelope = replace(envelope, scale=float(np.abs(values).max()) or 1.0, factors=flat)
        if not envelope.scale:
            return
        # The power 1 draws straight lines.
        covariance = Covariance.first(data.shape, data.ordered, 1.0 if is_blind else 1.5)
        noise = tuning.FIRST_NOISE * bool(np.ptp(weights[seen]) and not is_blind)
        field = Field(envelope, covariance, noise, guide, limit, tuning.STEPS[0], {})
        if is_blind:
            yield field.condition(data, clock)
            return
        _, first, values = field._posed(data, guide)
        fewest = tuning.SCATTERED_STEPS if first.is_scattered else tuning.STEPS[0]
        affordable = min(tuning.WORK / values.size, tuning.STEPS[1])
        most, final = int(max(affordable, fewest)), max(affordable, min(fewest, tuning.COLD_STEPS))
        field = replace(field, steps=int(tuning.FINAL_PART * final))
        known, least, idle = first.padded(values), math.inf, 0
        gain, patience = tuning.HASTY if values.size > tuning.LARGE_GRID else tuning.PATIENT
        for kriging, solution in first.rounds(values, most, task.generator, clock.step):
            fill = Fill(envelope, kriging, known, solution)
            field = replace(field, covariance=kriging.covariance, noise=kriging.noise, fill=fill)
            sizes = np.abs(judge.misses(field.mean(judge.positions))) / judge.unit
            error = judge.rms(sizes.clip(max=np.quantile(sizes, tuning.TYPICAL)))
            idle = 0 if error < (1 - gain) * least else idle + 1
            if error < (1 + tuning.LENIENCE * task.doubt) * least:
                clock.show(self.name, least := min(error, least))
                yield field
            if idle >= patience or clock.is_over():
                return
