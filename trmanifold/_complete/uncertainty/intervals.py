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
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.models.base import minus
from trmanifold._complete.models.blend import Blend
from trmanifold._complete.prepare.base import Pointwise
from trmanifold._complete.statistics import along, at, dense
from trmanifold._complete.stored import Stored
from trmanifold._complete.validate.gaps import Gaps
from trmanifold._complete.validate.judge import Judge
from trmanifold._data.samples import LocalSamples, Samples

_FOLDS = 4
_RIDGE = 30.0  # samples' worth of evidence that a clue says nothing
_WINDOWS = (3, 9)  # entries, along each ordered mode


@dataclass(frozen=True, eq=False)
class Evidence:
    """A fit to some samples. The tensors are None where the grid is too large to hold."""

    residuals: Samples  # of its ring
    ordered: tuple[int, ...]
    gaps: Gaps | None
    fill: HostArray | None
    rivals: Sequence[HostArray]  # what each model would fill

    @classmethod
    def of(cls, data: Data, blend: Blend, gaps: Gaps | None) -> "Evidence":
        """Describe a blend that is conditioned on `data`."""
        residuals = minus(data.samples, blend.compact.ring)
        if gaps is None:
            return cls(residuals, data.ordered, None, None, [])
        rivals = [model.mean(None) for model in dict.fromkeys([blend.compact, *blend.models])]
        return cls(residuals, data.ordered, gaps, blend.mean(None), rivals)

    def clues(self, positions: HostArray | None) -> Iterator[HostArray]:
        """Yield logarithms that may foretell the error, at some positions or else on the grid."""
        order, pick = len(self.residuals.shape), functools.partial(at, positions=positions)
        for mode, counts in enumerate(self.residuals.summary.slice_counts):
            sums = sum(self.residuals.collect(functools.partial(_slice_sizes, mode)))
            yield _log(along(_means(np.asarray(sums), counts), mode, order), positions)
            yield pick(along(np.log1p(counts), mode, order))
        if self.gaps and self.fill is not None:
            assert isinstance(self.residuals, LocalSamples)
            seen = dense(self.residuals, True)
            if max(self.gaps.extents) > 1:  # among scattered gaps the counts below say as much
                yield from map(pick, self.gaps.remoteness(seen))
            yield from self._local_clues(self.residuals, seen, self.fill, positions)

    def _local_clues(
        self, residuals: LocalSamples, seen: HostArray, fill: HostArray, positions: HostArray | None
    ) -> Iterator[HostArray]:
        def nearby(tensor: HostArray, width: int) -> HostArray:
            smooth = scipy.ndimage.uniform_filter(tensor, width, axes=self.ordered)
            return np.asarray(np.abs(smooth, out=smooth))  # a running sum rounds to below 0

        def relative(tensor: HostArray, origin: HostArray) -> HostArray:
            """Return differences in a unit that keeps float32 in range."""
            return np.asarray(np.divide(tensor - origin, unit, out=np.empty_like(misfit)))

        sizes, lowest = np.abs(arrays.to_host(residuals.values)), fill.min()
        unit = float(fill.max() - lowest + sizes.max()) or 1.0
        misfit = dense(residuals, (sizes / unit).astype(np.float32))
        present = seen.astype(np.float32)
        for mode in range(fill.ndim if fill.ndim > 2 else 0):
            sums, counts = (tensor.sum(mode, keepdims=True) for tensor in (misfit, present))
            yield _log(_means(sums, counts), positions)
        if len(self.rivals) > 1:
            spread = sum(np.abs(relative(rival, fill)) for rival in self.rivals)
            yield _log(nearby(np.asarray(spread), _WINDOWS[0]), positions)
        if self.ordered:
            detail = relative(fill, lowest)
            detail -= nearby(detail, 3)
            np.abs(detail, out=detail)
            for width in _WINDOWS:
                counts = nearby(present, width) * width ** len(self.ordered)
                yield np.log(at(counts, positions) + 1)
                yield _log(nearby(detail, width), positions)
            yield _log(
                _means(nearby(misfit, width) * width ** len(self.ordered), counts), positions
            )


def _slice_sizes(mode: int, part: LocalSamples) -> HostArray:
    sizes = np.abs(arrays.to_host(part.values))
    return np.bincount(part.positions[:, mode], sizes, part.shape[mode])


def _log(sizes: HostArray, positions: HostArray | None) -> HostArray:
    """Return logarithms relative to the mean, which zeros do not drag to minus infinity."""
    shares = at(sizes, positions) / (float(sizes.mean()) or 1.0)
    shares += 0.02
    return np.asarray(np.log(shares, out=shares))


def _means(sums: HostArray, counts: HostArray) -> HostArray:
    """Return means, each with one more sample of the usual size."""
    return np.asarray((sums + float(sums.sum()) / float(counts.sum())) / (counts + 1))


@dataclass(frozen=True, eq=False)
class Widths:
    """half-width = quantile × exp(Σ terms) × (|prediction| + offset)^power."""

    terms: tuple[HostArray, ...]  # each broadcasts to the tensor
    offset: float
    power: float
    scores: HostArray  # held-out error over foretold error, ascending
    levels: HostArray  # the level up to which each score serves as the quantile

    def half(self, predictions: HostArray, positions: HostArray | None, level: float) -> HostArray:
        """Return the half-widths at some positions, or of the whole tensor."""
        return self.quantile(level) * self.sizes(predictions, positions)

    def quantile(self, level: float) -> float:
        """Return the multiple of the foretold error that this share of the errors stays within."""
        if (rank := np.searchsorted(self.levels, level - 1e-12)) == len(self.levels):
            needed = math.ceil(level / (1 - level) - 1e-9)
            raise ValueError(
                f"level {level} needs at least {needed:,} held-out samples, and this fit had "
                f"{len(self.scores):,}. Lower the level, or hold out more with a mask as holdout."
            )
        return float(self.scores[rank])

    def sizes(self, predictions: HostArray, positions: HostArray | None) -> HostArray:
        """Return the foretold errors."""
        sizes = np.abs(predictions, dtype=float) + self.offset
        logs = self.power * np.log(sizes) + sum(at(term, positions) for term in self.terms)
        return np.asarray(np.exp(logs))


@dataclass(frozen=True, eq=False)
class Calibration(Stored):
    """How the clues of a fit to the training samples related to its held-out errors."""

    slopes: HostArray
    centres: HostArray
    ranges: HostArray
    offset: float
    scores: HostArray
    levels: HostArray
    error: float  # the RMS of the held-out errors, in the data's units
    excess: float  # that over the RMS of the foretold ones

    @classmethod
    def of(
        cls,
        evidence: Evidence,
        judge: Judge,
        predictions: HostArray,
        units: Pointwise,
        is_centred: bool,
    ) -> "Calibration":
        """Regress the errors. The size of a centred prediction says nothing of them."""
        offset = 0.05 * float(np.abs(judge.samples.values).mean()) or 1.0
        size = np.log(np.abs(predictions) + offset) * (not is_centred)
        clues = np.stack([size, *evidence.clues(judge.positions)], axis=1)
        ranges = np.stack([clues.min(axis=0), clues.max(axis=0)], axis=1)
        centres, weights = judge.weights @ clues, judge.weights
        design = np.column_stack([np.ones(len(clues)), clues - centres])
        sizes, unit = np.abs(judge.misses(predictions)), units.slopes(predictions, judge.positions)
        error = judge.rms(sizes * unit)
        sizes += 1e-3 * np.abs(predictions - judge.samples.values).mean() * (sizes == 0)
        slopes = _regression(design, sizes, weights)
        excess = judge.rms(sizes * unit) / (judge.rms(np.exp(design @ slopes) * unit) or 1)
        # Scored by a regression that has not seen them, or a few large blocks would flatter it.
        groups = np.unique(judge.groups, return_inverse=True)[1]
        foretold, folds = np.zeros(len(sizes)), groups % _FOLDS
        for fold in np.unique(folds):
            rest = (folds != fold) | (not folds.any())
            blind = _regression(design[rest], sizes[rest], weights[rest])
            foretold[folds == fold] = design[folds == fold] @ blind
        scores = np.abs(predictions - judge.samples.values) / np.exp(foretold)
        # The conformal correction counts what the samples are worth, as a group's errors are alike.
        surplus = np.bincount(groups, weights * np.where(scores > np.median(scores), 1, -1))
        order, count = np.argsort(scores), 1 / max(float(surplus @ surplus), 1 / len(scores))
        levels = np.cumsum(weights[order]) * count / (count + 1)
        levels[-1] = len(scores) / (len(scores) + 1)
        return cls(slopes, centres, ranges, offset, scores[order], levels, error, excess)

    def widths(self, evidence: Evidence) -> Widths:
        """Return the widths of another fit."""
        constant, power, *slopes = self.slopes.tolist()
        shape = (1,) * len(evidence.residuals.shape)
        terms = {shape: np.full(shape, constant - self.centres @ self.slopes[1:])}
        for clue, slope, (low, high) in zip(
            evidence.clues(None), slopes, self.ranges[1:], strict=True
        ):
            # A little beyond what was held out, for the middle of the widest gaps.
            term = slope * clue.clip(float(low) - 0.5, float(high) + 0.5)
            terms[clue.shape] = terms.get(clue.shape, 0) + term
        kept = tuple(term.astype(np.float32) for term in terms.values())
        return Widths(kept, self.offset, power, self.scores, self.levels)

    def expected_error(self, evidence: Evidence, widths: Widths, units: Pointwise) -> float:
        """Return the RMS error to expect in the gaps, in the data's units."""
        if not (evidence.gaps and evidence.fill is not None and evidence.gaps.targets.any()):
            return self.error
        sizes = widths.sizes(evidence.fill, None) * units.slopes(evidence.fill, None)
        return self.excess * math.sqrt(np.mean(sizes[evidence.gaps.targets] ** 2))


def _regression(design: HostArray, sizes: HostArray, weights: HostArray) -> HostArray:
    """Fit sizes ≈ exp(design @ slopes) under the gamma loss, by Fisher scoring."""
    weights = weights / weights.sum()
    ridge = _RIDGE * (weights @ weights) * np.diag(np.arange(design.shape[1]) > 0)
    step = np.linalg.inv((design.T * weights) @ design + ridge)
    slopes = np.zeros(design.shape[1])
    slopes[0] = math.log(weights @ sizes or 1e-30)
    for damping in itertools.repeat(0.7, 15 * bool(sizes.any())):
        pulls = np.minimum(sizes / np.exp(design @ slopes), 10) - 1
        slopes += damping * step @ ((weights * pulls) @ design - ridge @ slopes)
    return slopes
