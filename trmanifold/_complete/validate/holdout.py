"""Splitting the samples so that the held-out ones are as hard to predict as the gaps.

References
----------
Beckers and Rixen (2003) validate on cloud-shaped samples. Milà, Mateu, Pebesma and Meyer (2022)
match the distribution of the distance to the nearest sample.
"""

import math
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.statistics import at_home
from trmanifold._complete.validate.gaps import Gaps
from trmanifold._data.samples import LocalSamples, Samples

_RANDOM_SHARE, _SHAPED_SHARE, _MOST_HELD_OUT = 0.1, 0.12, 100_000
_BLOCK_FACTORS = (1, 2, 4, 8, 16)  # times the extent of a gap
_MOST_DOUBLINGS = 12
_FEWEST_BLOCKS = 5  # held out; fewer would say more about themselves than about the gaps
_NEAR_ENOUGH = 0.05  # in the logarithm of a distance
_LEAST_EFFECTIVE = 0.2  # of the samples; more uneven weights would let a handful decide
_STIFFNESS = 0.1  # of the weights, which trades their bias against their variance


@dataclass(frozen=True, eq=False)
class Split:
    """Samples to fit, and samples on the host to judge by, weighted to stand for the gaps."""

    train: Samples
    validation: LocalSamples
    groups: HostArray  # of the validation samples; errors within one are not independent
    kind: str  # for the summary
    is_random: bool = False


def hold_out(
    samples: Samples, wanted: str | HostArray, gaps: Gaps | str, generator: np.random.Generator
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
    return like_gaps(samples, gaps, generator)


def at_random(samples: Samples, generator: np.random.Generator, why: str = "") -> Split:
    """Hold out a tenth."""
    count = min(max(round(_RANDOM_SHARE * len(samples)), 1), _MOST_HELD_OUT)
    kind = "at random" + why
    if not isinstance(samples, LocalSamples):
        train, validation = samples.split(count, generator)
        return Split(train, at_home(validation), np.arange(count), kind, is_random=True)
    held = np.arange(len(samples)) < count
    generator.shuffle(held)
    spared = _sparing_slices(samples, held)
    return replace(_split(samples, spared if spared.any() else held, kind), is_random=True)


def by_mask(samples: LocalSamples, mask: HostArray) -> Split:
    """Hold out the samples that the caller chose."""
    held = mask[tuple(samples.positions.T)]
    if held.all() or not held.any():
        raise ValueError(
            option("holdout") + f" covers {'all' if held.any() else 'none'} of the samples. "
            "Make it True at some observed entries, to validate on."
        )
    return _split(samples, held, "as the mask says")


def like_gaps(samples: LocalSamples, gaps: Gaps, generator: np.random.Generator) -> Split:
    """Hold out blocks of the samples that the gaps would cover if they were shifted."""
    if max(gaps.extents) == 1:
        return at_random(samples, generator, ", as the gaps are scattered")
    wanted = np.array([logs[gaps.targets].mean() for logs in gaps.remoteness(gaps.seen)])
    covered = _shifted(gaps, generator)[tuple(samples.positions.T)]
    attempts: list[tuple[float, HostArray, HostArray, HostArray]] = []
    for factor in _BLOCK_FACTORS:
        ids = _blocks(samples, gaps.extents, factor, generator)
        held = _sparing_slices(samples, _thinned(covered, ids, generator), gaps.exists)
        if not held.any() or held.all():
            continue
        if (count := len(np.unique(ids[held]))) < _FEWEST_BLOCKS and attempts:
            break
        left, chosen = gaps.seen.copy(), tuple(samples.positions[held].T)
        left[chosen] = False
        excess = np.stack([logs[chosen] for logs in gaps.remoteness(left)], axis=1) - wanted
        bias, variance = float(np.square(excess.mean(axis=0)).sum()), _FEWEST_BLOCKS / count
        attempts.append((bias + variance, held, ids, excess))
        if excess.mean(axis=0).min() > -_NEAR_ENOUGH:  # larger blocks would only be fewer
            break
    if not attempts:
        return at_random(samples, generator, ", as too few lie under shifted gaps")
    _, held, ids, excess = min(attempts, key=lambda attempt: attempt[0])
    return _split(samples, held, "in the shape of the gaps", ids[held], _balancing(excess))


def _shifted(gaps: Gaps, generator: np.random.Generator) -> HostArray:
    """Shift the gaps along the mode where they then cover most samples; repeat few gaps."""
    cover, moved = np.zeros_like(gaps.seen), gaps.targets
    for _ in range(_MOST_DOUBLINGS):
        shifts = [generator.integers(n // 4, n - n // 4) or 1 for n in cover.shape]
        covers = (cover | np.roll(moved, shift, mode) for mode, shift in enumerate(shifts))
        cover = moved = max(covers, key=lambda mask: np.count_nonzero(mask & gaps.seen))
        if np.count_nonzero(cover & gaps.seen) > _SHAPED_SHARE / 2 * np.count_nonzero(gaps.seen):
            break
    return cover


def _blocks(
    samples: LocalSamples, extents: tuple[int, ...], factor: int, generator: np.random.Generator
) -> HostArray:
    """Return the block of each sample, among blocks of `factor` times the size of a gap."""
    shape = np.array(samples.shape)
    sides = np.minimum(np.multiply(extents, factor), shape)
    corners = (samples.positions + generator.integers(sides) * (sides < shape)) // sides
    return np.asarray(np.ravel_multi_index(tuple(corners.T), corners.max(axis=0) + 1))


def _thinned(covered: HostArray, blocks: HostArray, generator: np.random.Generator) -> HostArray:
    """Keep whole blocks, in a random order, until they hold enough samples."""
    count = min(math.ceil(_SHAPED_SHARE * len(covered)), _MOST_HELD_OUT)
    if np.count_nonzero(covered) <= count:
        return covered
    turns = generator.permutation(blocks.max() + 1)[blocks]
    return np.asarray(covered & (turns <= np.partition(turns[covered], count - 1)[count - 1]))


def _sparing_slices(
    samples: LocalSamples, held: HostArray, exists: HostArray | None = None
) -> HostArray:
    """Give back the samples of a slice that would have none left, unless gaps are like that."""
    for mode, counts in enumerate(samples.summary.slice_counts):
        others = tuple(k for k in range(len(samples.shape)) if k != mode)
        if (counts if exists is None else counts[exists.any(axis=others)]).all():
            column = samples.positions[:, mode]
            held = held & (np.bincount(column[held], minlength=len(counts)) < counts)[column]
    return held


def _balancing(excess: HostArray) -> HostArray:
    """Return weights exp(θ · excess) under which the mean of each column is close to 0."""
    tilt, ridge = np.zeros(excess.shape[1]), _STIFFNESS * np.eye(excess.shape[1])
    weights, excess = np.ones(len(excess)), excess.astype(np.float64, "F")
    for _ in range(20):  # damped Newton steps on log Σ exp(θ · excess) + stiffness ‖θ‖² / 2
        scores = excess @ tilt
        tilted = np.exp(scores - scores.max())
        if tilted.sum() ** 2 < _LEAST_EFFECTIVE * len(tilted) * (tilted @ tilted):
            break
        weights, shares = tilted, tilted / tilted.sum()
        mean = shares @ excess
        covariance = (excess.T * shares) @ excess - np.outer(mean, mean)
        tilt -= 0.3 * np.linalg.solve(covariance + ridge, mean + ridge @ tilt)
    return weights.clip(1e-6)


def _split(
    samples: LocalSamples,
    held: HostArray,
    kind: str,
    groups: HostArray | None = None,
    weights: HostArray | None = None,
) -> Split:
    validation = at_home(samples.subset(held), len(samples))
    if weights is not None:
        own = 1.0 if validation.weights is None else validation.weights
        validation = validation.with_weights(own * weights)
    groups = np.arange(len(validation)) if groups is None else groups
    return Split(samples.subset(~held), validation, groups, kind)
