"""How wrong each fill may be: a regression of the held-out errors, calibrated conformally.

References
----------
Lei, G'Sell, Rinaldo, Tibshirani and Wasserman (2018), Distribution-free predictive inference for
regression. Tibshirani, Barber, Candès and Ramdas (2019), Conformal prediction under covariate
shift.
"""

import functools
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.models.lanes import side_by_side
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._complete.statistics import at, variables
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning import uncertainty as tuning
from trmanifold._complete.tuning.holdout import COSTLY
from trmanifold._complete.uncertainty.copula import Copula
from trmanifold._complete.uncertainty.evidence import Evidence as Evidence
from trmanifold._complete.uncertainty.history import History
from trmanifold._complete.validate.gaps import Boxes
from trmanifold._complete.validate.judge import Judge


@dataclass(frozen=True, eq=False)
class Widths:
    """half-width = quantile × exp(Σ terms) × (|prediction| + offset)^power."""

    terms: tuple[HostArray, ...]  # each broadcasts to the tensor
    offset: float
    power: float
    scores: HostArray  # held-out error over foretold error, ascending
    levels: HostArray  # the level up to which each score serves as the quantile

    def quantile(self, level: float) -> float:
        """Return the multiple of the foretold error that this share of the errors stays within."""
        if (rank := np.searchsorted(self.levels, level - 1e-12)) == len(self.levels):
            needed = math.ceil(level / (1 - level) - 1e-9)
            raise ValueError(
                f"level {level} needs at least {needed:,} held-out samples, and this fit had "
                f"{len(self.scores):,}. Lower the level, or hold out more with a mask as holdout."
            )
        return float(self.scores[rank])

    def matching(self, normals: HostArray) -> HostArray:
        """Return the signed scores that are as rare as some standard normal values."""
        knots = np.linspace(0, 4, 41)
        levels = 2 * scipy.special.ndtr(knots) - 1
        scores = np.interp(levels, np.r_[0, self.levels], np.r_[0, self.scores])
        return np.asarray(np.copysign(np.interp(np.abs(normals), knots, scores), normals))

    def logs(self, predictions: HostArray, positions: HostArray | None) -> HostArray:
        """Return the logarithms of the foretold errors."""
        logs = np.abs(predictions, dtype=float)  # in place from here on, as grids are large
        np.log(np.add(logs, self.offset, out=logs), out=logs)
        logs *= self.power
        for term in self.terms:
            logs += at(term, positions)
        return np.asarray(logs)


@dataclass(frozen=True, eq=False)
class Calibration(Stored):
    """How the clues of a fit to the training samples related to its held-out errors.

    The logarithm of the foretold error is that of `history`, plus a linear function of the clues.
    """

    history: History | None
    boxes: Boxes
    usual: Mapping[str, float]
    slopes: HostArray  # a constant, the power of the prediction, and one for each clue
    ranges: HostArray  # of the clues
    law: tuple[float, HostArray, HostArray]  # the offset, scores and levels of the widths
    copula: Copula
    error: float  # the RMS of the held-out errors, in the data's units
    excess: float  # that over the RMS of the foretold ones
    blocks: float  # the effective number that was held out

    @classmethod
    def of(
        cls,
        evidence: Evidence,
        judge: Judge,
        predictions: HostArray,
        units: Scaling,
        is_centred: bool,
        clock: Clock,
    ) -> "Calibration":
        """Regress the errors. The size of a centred prediction says nothing of them."""
        # A variable that the models see as 0 says nothing of their errors.
        rows = units.spreads[variables(judge.positions, units.mode)] > 0
        if rows.any() and not rows.all():
            judge = replace(judge, samples=judge.samples.subset(rows), groups=judge.groups[rows])
            predictions = predictions[rows]
        evidence = replace(evidence, positions=judge.positions)
        weights, values = judge.weights, judge.samples.values
        is_costly = math.prod(evidence.data.shape) > COSTLY

        def in_time(_: object = None) -> bool:
            return not (is_costly and clock.is_over())

        offset = 0.05 * float(np.abs(values).mean()) or 1.0
        levels = np.log(np.abs(predictions) + offset) * (not is_centred)
        free = [np.ones(len(values)), levels]
        history, boxes, prior, tested = None, Boxes(), np.zeros(len(values)), predictions
        if evidence.gaps and in_time():
            history, untested = History.of(evidence, judge, units)
            boxes, prior = evidence.gaps.boxes, history.sizes(evidence).astype(float)
            tested = predictions - _surprises(untested, judge, units)
            free.append(prior)
        usual = {"own": tuning.OWN}
        found = itertools.takewhile(in_time, evidence.clues(boxes, usual)) if in_time() else ()
        clues = np.stack([*free, *found]).T
        if "misfit" in usual:
            usual["optimism"] = evidence.optimism(judge)

        counted = judge.misses(tested)  # outliers are cut down
        slopes, blind = _regressions(clues, len(free), np.abs(counted) / np.exp(prior), judge)
        restored = functools.partial(units.inverse_values, positions=judge.positions)
        error = judge.rms(restored(predictions) - restored(predictions - counted))
        fitted = np.exp(prior + clues @ slopes) * units.slopes(predictions, judge.positions)
        excess = error / (judge.rms(fitted) or 1)

        foretold = np.exp(prior + blind)
        scores = (values - tested) / foretold
        order = np.argsort(np.abs(scores))
        levels = np.cumsum(weights[order]) / weights.sum() * len(order) / (len(order) + 1)
        normals = np.sign(scores[order]) * scipy.special.ndtri((1 + levels) / 2)
        # Large errors decide a total, so their correlation counts most.
        copula = Copula.of(evidence, judge.positions[order], normals, (weights * foretold)[order])
        ranges = np.stack([clues.min(axis=0), clues.max(axis=0)], axis=1)[2:]
        law = offset, np.abs(scores[order]), levels
        return cls(history, boxes, usual, slopes, ranges, law, copula, error, excess, judge.blocks)

    def widths(self, evidence: Evidence, clock: Clock) -> Widths:
        """Return the widths of another fit."""
        (constant, power, *slopes), (offset, scores, levels) = self.slopes.tolist(), self.law
        shape, clues = (1,) * len(evidence.data.shape), evidence.clues(self.boxes, dict(self.usual))
        terms = {shape: np.full(shape, constant, np.float32)}  # those of one shape are added up
        if history := self.history:
            jobs = [lambda _: history.sizes(evidence), lambda _: evidence.detail]
            like = evidence.data.samples.summary.like
            prior, _ = side_by_side(jobs, clock, evidence.seen.size, like)
            terms[prior.shape] = terms.get(prior.shape, 0) + prior
            clues = itertools.chain([prior], clues)
        # Only the clues that there was time for, when the slopes were fitted, are worked out.
        for slope, (low, high), clue in zip(slopes, self.ranges.tolist(), clues, strict=False):
            term = slope * clue.clip(low - tuning.MARGIN, high + tuning.MARGIN, dtype=np.float32)
            terms[term.shape] = np.add(term, terms.get(term.shape, 0), out=term)
        widths = Widths(tuple(terms.values()), offset, power, scores, levels)
        if history and self.excess:
            # Doing better than the history takes proof. It is weak from few blocks, and further out
            # than they reached, where the error grows as a random walk's does.
            doubts = math.log1p(min(tuning.DOUBTFUL / self.blocks, 1) ** 2)
            spread = np.clip(np.interp(0.9, levels, scores) / 1.645, self.excess / 2, self.excess)
            room = prior - widths.logs(evidence.fill, None).astype(np.float32)
            room += math.log((1 + 1 / self.blocks) / spread)  # with Student's correction, roughly
            terms[prior.shape] += np.minimum(doubts + history.beyond(evidence) / 2, room).clip(0)
        return widths

    def expected_error(self, evidence: Evidence, widths: Widths, units: Scaling) -> float:
        """Return the RMS error to expect in the gaps, in the data's units."""
        if not (evidence.gaps and len(positions := evidence.gaps.probes)):
            return self.error
        fills = evidence.blend.mean(positions)
        sizes = np.exp(widths.logs(fills, positions)) * units.slopes(fills, positions)
        foretold = self.excess * math.sqrt(np.mean(sizes**2))
        foretold *= 1 + tuning.FLATTERY / math.sqrt(self.blocks)
        # Nor can few blocks prove that the gaps are far easier than they were.
        return max(foretold, self.error * min(math.sqrt(tuning.DOUBTFUL / self.blocks), 1))

    @property
    def remarks(self) -> tuple[str, ...]:
        """What a summary should say of the claims."""
        if self.blocks >= tuning.FEW_BLOCKS or len(self.copula.normals) < 2 * self.blocks:
            return ()
        return (
            "Few blocks stand behind the expected error and the intervals: the held-out samples "
            f"are worth {self.blocks:.0f}, as those within a block err alike. Take both as rough.",
        )


def _surprises(untested: HostArray, judge: Judge, units: Scaling) -> HostArray:
    """Return by how much quiet held-out samples might have risen, as rain does, in model units."""
    positions, values = judge.positions, judge.samples.values
    rises = untested * np.abs(np.random.default_rng(0).standard_normal(len(values)))
    risen = units.forward_values(units.inverse_values(values, positions) + rises, positions)
    return np.asarray((risen - values) * (rises > 0))


def _regressions(
    clues: HostArray, free: int, sizes: HostArray, judge: Judge
) -> tuple[HostArray, HostArray]:
    """Return the slopes, and for each size the logarithm that the other blocks foretell.

    A regression that had seen it would be flattered by a few large blocks.
    """
    weights, folds, blind = judge.weights, judge.groups % tuning.FOLDS, np.zeros(len(sizes))
    sizes = sizes + tuning.FLOOR * (weights @ sizes)
    penalty = tuning.RIDGE * (weights @ weights) + tuning.BLOCK_RIDGE / judge.blocks
    for fold in np.unique(folds):
        own = folds == fold
        slopes = _regression(clues, sizes, weights * (~own | own.all()), penalty, free)
        blind[own] = (clues @ slopes)[own]
    return _regression(clues, sizes, weights, penalty, free), blind


def _regression(
    clues: HostArray, sizes: HostArray, weights: HostArray, penalty: float, free: int
) -> HostArray:
    """Fit sizes ≈ exp(clues @ slopes) under the gamma loss, by Fisher scoring. Clue 0 is 1.

    Slopes after the first `free` stay near 0 or above, or a few lucky blocks could show that errors
    shrink with the distance.
    """
    weights, numbers = weights / weights.sum(), np.arange(clues.shape[1])
    design = clues - (centres := weights @ clues * (numbers > 0))
    gram = (design.T * weights) @ design
    slopes = math.log(weights @ sizes or 1e-30) * (numbers == 0)
    for _ in range(12 * bool(weights @ sizes)):
        ridge = np.diag(penalty * (numbers > 0) + 10 * ((slopes < 0) & (numbers >= free)))
        pulls = np.minimum(sizes / np.exp(design @ slopes), 10) - 1
        slopes += 0.7 * np.linalg.solve(gram + ridge, (weights * pulls) @ design - ridge @ slopes)
    return np.asarray(slopes - centres @ slopes * (numbers == 0))
