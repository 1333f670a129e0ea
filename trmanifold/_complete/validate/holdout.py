"""Splitting the samples so that the held-out ones are as hard to predict as the gaps.

References
----------
Beckers and Rixen (2003) validate on cloud-shaped samples. Milà, Mateu, Pebesma and Meyer (2022)
match the distribution of the distance to the nearest sample.
"""

import contextlib
import math
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.clock import Clock
from trmanifold._complete.statistics import at, at_home
from trmanifold._complete.tuning import holdout as tuning
from trmanifold._complete.validate.gaps import Gaps
from trmanifold._complete.validate.judge import effective
from trmanifold._data.samples import LocalSamples, Samples


@dataclass(frozen=True, eq=False)
class Split:
    """Samples to fit, and samples on the host to judge by, weighted to stand for the gaps."""

    train: Samples
    validation: LocalSamples
    groups: HostArray  # of the validation samples, from 0 on; errors within one are not independent
    kind: str  # for the summary
    is_random: bool = False


def hold_out(
    samples: Samples,
    wanted: str | HostArray,
    gaps: Gaps | str,
    generator: np.random.Generator,
    clock: Clock | None = None,
    variable_mode: int | None = None,
) -> Split:
    """Split as the caller `wanted`. In place of the gaps may stand why they are not known."""
    if not isinstance(wanted, str):
        if not isinstance(samples, LocalSamples):
            raise ValueError(option("holdout") + " cannot be a mask on shards. Leave it out.")
        return by_mask(samples, wanted)
    if wanted == "random":
        return at_random(samples, generator)
    if isinstance(gaps, str):
        return at_random(samples, generator, f", as {gaps}")
    assert isinstance(samples, LocalSamples)
    with clock.allowing(tuning.TIME_SHARE) if clock else contextlib.nullcontext():
        split = like_gaps(samples, gaps, generator, clock)
    return split if variable_mode is None else _by_variable(split, gaps, variable_mode)


def at_random(samples: Samples, generator: np.random.Generator, why: str = "") -> Split:
    """Hold out a tenth."""
    count = min(max(round(tuning.RANDOM_SHARE * len(samples)), 1), tuning.MOST_HELD_OUT)
    kind = "at random" + why
    if not isinstance(samples, LocalSamples):
        train, validation = samples.split(count, generator)
        return Split(train, at_home(validation), np.arange(count), kind, is_random=True)
    rows = generator.choice(len(samples), count, replace=False)
    spared = _spared(samples, rows)
    return replace(_split(samples, rows[spared] if spared.any() else rows, kind), is_random=True)


def by_mask(samples: LocalSamples, mask: HostArray) -> Split:
    """Hold out the samples that the caller chose."""
    held = mask[tuple(samples.positions.T)]
    if held.all() or not held.any():
        raise ValueError(
            option("holdout") + f" covers {'all' if held.any() else 'none'} of the samples. "
            "Make it True at some observed entries, to validate on."
        )
    return _split(samples, held, "as the mask says")


def like_gaps(
    samples: LocalSamples, gaps: Gaps, generator: np.random.Generator, clock: Clock | None = None
) -> Split:
    """Hold out blocks of the samples that the gaps would cover if they were shifted."""
    if max(gaps.extents) == 1:
        return at_random(samples, generator, ", as the gaps are scattered")
    # Gaps that are large beside the data are imitated by parts of them that lie apart.
    are_large = (
        tuning.FEWEST_BLOCKS * math.prod(gaps.extents) > tuning.SHAPED_SHARE * gaps.seen.size
    )
    cover = _shifted(gaps, tuning.WIDE_COVER if are_large else tuning.SHAPED_SHARE / 2, generator)
    rows = np.flatnonzero(at(cover, samples.positions))
    covered, best, least = samples.positions.take(rows, axis=0), None, math.inf
    factors = (tuning.PART_FACTORS if are_large else ()) + tuning.BLOCK_FACTORS
    is_costly = gaps.seen.size > tuning.COSTLY
    for factor in factors:
        ids = _blocks(covered, gaps, factor, generator)
        kept = _thinned(ids, len(samples))
        if not 0 < len(kept := kept[_spared(samples, rows[kept], gaps.exists)]) < len(samples):
            continue
        ids = np.unique(ids[kept], return_inverse=True)[1]
        is_late = bool(is_costly and clock and clock.is_over())
        if best and (is_late or ids.max() + 1 < tuning.FEWEST_BLOCKS):
            break
        if is_costly and not is_late and ids.max() > tuning.PLENTY and factor < factors[-1]:
            continue  # larger blocks cut fewer gaps, and would still be plenty
        excess = np.zeros((len(kept), 1)) if is_late else gaps.excess(covered[kept])
        score = np.square(excess.mean(axis=0)).sum() + tuning.FEWEST_BLOCKS / (ids.max() + 1)
        if score < least:  # the squared bias plus the variance
            best, least = (rows[kept], ids, excess), score
        if excess.mean(axis=0).min() > -tuning.NEAR_ENOUGH or score > 2 * least:
            break  # larger blocks would only be fewer
    if not best:
        return at_random(samples, generator, ", as too few lie under shifted gaps")
    held, ids, excess = best
    return _split(samples, held, "in the shape of the gaps", ids, _balancing(excess, ids))


def _by_variable(split: Split, gaps: Gaps, mode: int) -> Split:
    """Let each variable count about as it does among the gaps."""
    held, size = split.validation, gaps.seen.shape[mode]
    weights = np.ones(len(held)) if held.weights is None else held.weights
    wanted = np.bincount(gaps.probes[:, mode], minlength=size)[column := held.positions[:, mode]]
    ratios = (
        wanted / max(len(gaps.probes), 1) * weights.sum() / np.bincount(column, weights)[column]
    )
    return replace(
        split, validation=held.with_weights(weights * ratios.clip(*tuning.VARIABLE_WEIGHTS))
    )


def _shifted(gaps: Gaps, share: float, generator: np.random.Generator) -> HostArray:
    """Shift the gaps along the mode where they cover most samples, until they cover this share."""
    cover, moved = np.zeros_like(gaps.seen), gaps.targets
    # Across two columns, gaps would cover only the last samples of their rows.
    modes = [mode for mode, size in enumerate(cover.shape) if size > 2] or [0]
    for _ in range(tuning.MOST_DOUBLINGS):
        shifts = [generator.integers(n // 4, n - n // 4) or 1 for n in cover.shape]
        covers = (cover | np.roll(moved, shifts[mode], mode) for mode in modes)
        cover = moved = max(covers, key=lambda mask: np.count_nonzero(mask & gaps.seen))
        if np.count_nonzero(cover & gaps.seen) > share * np.count_nonzero(gaps.seen):
            break
    return cover


def _blocks(
    positions: HostArray, gaps: Gaps, factor: float, generator: np.random.Generator
) -> HostArray:
    """Give each position the random number of its block, `factor` times the size of a gap."""
    shape, extents = np.array(gaps.seen.shape), np.array(gaps.extents)
    sides = np.where(extents < shape, np.ceil(extents * factor).clip(max=shape), shape).astype(int)
    numbers = np.zeros(len(positions), np.uint64)
    for column, size, side in zip(positions.T, shape, sides, strict=True):
        cuts = (np.arange(size) + generator.integers(side) * (side < size)) // side
        numbers += generator.integers(2**64, size=cuts[-1] + 1, dtype=np.uint64)[cuts][column]
    return numbers


def _thinned(blocks: HostArray, samples: int) -> HostArray:
    """Return the rows of whole blocks, in the order of their numbers, until they are enough."""
    rows = np.arange(len(blocks))
    if len(rows) > (most := tuning.MOST_HELD_OUT):
        rows = rows[blocks <= np.partition(blocks, most - 1)[most - 1]]
    _, turns, sizes = np.unique(blocks[rows], return_inverse=True, return_counts=True)
    share = sizes[: tuning.ENOUGH_BLOCKS].sum() / samples
    count = samples * np.clip(share, tuning.SHAPED_SHARE, tuning.LARGEST_SHARE)
    return np.asarray(rows[turns <= np.searchsorted(sizes.cumsum(), count)])


def _spared(samples: LocalSamples, rows: HostArray, exists: HostArray | None = None) -> HostArray:
    """Tell which rows their slices can spare: not their last, unless gaps take whole slices too."""
    spared = np.ones(len(rows), bool)
    for mode, counts in enumerate(samples.summary.slice_counts):
        others = tuple(k for k in range(len(samples.shape)) if k != mode)
        if counts.all() or (exists is not None and counts[exists.any(axis=others)].all()):
            column = samples.positions[rows, mode]
            spared &= (np.bincount(column[spared], minlength=len(counts)) < counts)[column]
    return spared


def _balancing(excess: HostArray, blocks: HostArray) -> HostArray:
    """Return weights exp(θ · excess) under which the mean of each column is close to 0."""
    tilt, ridge = np.zeros(excess.shape[1]), tuning.STIFFNESS * np.eye(excess.shape[1])
    weights, excess = np.ones(len(excess)), excess.astype(np.float64, "F")
    fewest = min(tuning.FEWEST_BLOCKS, 0.8 * effective(weights, blocks))
    for _ in range(20):  # damped Newton steps on log Σ exp(θ · excess) + stiffness ‖θ‖² / 2
        scores = excess @ tilt
        tilted = np.exp(scores - scores.max())
        if tilted.sum() ** 2 < tuning.LEAST_EFFECTIVE * len(tilted) * (tilted @ tilted):
            break
        if effective(tilted, blocks) < fewest:
            break
        weights, shares = tilted, tilted / tilted.sum()
        mean = shares @ excess
        covariance = (excess.T * shares) @ excess - np.outer(mean, mean)
        tilt -= 0.3 * np.linalg.solve(covariance + ridge, mean + ridge @ tilt)
    return weights.clip(1e-6)


def _split(
    samples: LocalSamples,
    rows: HostArray,
    kind: str,
    groups: HostArray | None = None,
    weights: HostArray | None = None,
) -> Split:
    held = np.zeros(len(samples), bool)
    held[rows] = True
    validation = at_home(samples.subset(held), len(samples))
    if weights is not None:
        own = 1.0 if validation.weights is None else validation.weights
        validation = validation.with_weights(own * weights)
    groups = np.arange(len(validation)) if groups is None else groups
    return Split(samples.subset(~held), validation, groups, kind)
