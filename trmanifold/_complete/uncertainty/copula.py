"""Joint draws: a Gaussian copula, whose correlation is fitted to the held-out errors.

The correlation is a mixture of patterns. Each has a length along every mode: 0 where it changes
from index to index, and infinite where it is shared. The number of an entry's gap counts as one
more mode, since samples cut the errors on their two sides apart.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy

from trmanifold._base.arrays import HostArray
from trmanifold._complete.statistics import at, dense
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning import uncertainty as tuning
from trmanifold._complete.uncertainty.evidence import Evidence
from trmanifold._data.repeats import hashes
from trmanifold._data.samples import LocalSamples, Samples


@dataclass(frozen=True, eq=False)
class Copula(Stored):
    """The held-out errors. Their patterns are fitted at the first draw, as few callers draw."""

    ordered: tuple[int, ...]
    linked: tuple[int, ...]  # the modes along which gaps hang together
    places: HostArray  # positions, and the numbers of their gaps
    ties: HostArray  # the most that a pattern may explain of each
    normals: HostArray  # the standard normal scores of the errors
    weights: HostArray

    @classmethod
    def of(
        cls, evidence: Evidence, positions: HostArray, normals: HostArray, weights: HostArray
    ) -> "Copula":
        ordered, gaps = evidence.data.ordered, evidence.gaps
        linked = (tuple(k for k, n in enumerate(gaps.extents) if n > 1) or ordered) if gaps else ()
        places, ties = _in_gaps(positions, evidence.data.samples, linked)
        return cls(ordered, linked, places, ties, normals, weights / weights.mean())

    def draws(
        self, positions: HostArray, known: Samples, blocks: float, generator: np.random.Generator
    ) -> Iterator[HostArray]:
        """Yield standard normal values at some positions that are correlated as the errors are."""
        (places, ties), (shares, patterns) = _in_gaps(positions, known, self.linked), self._mixture
        if len(self.linked) == 1 and ties.max() < 1:
            # A longer outage than those held out errs as they did, stretched.
            gaps, places = self.places[:, -1], places.astype(float)
            usual = np.median(np.bincount(gaps)[gaps])
            places[:, self.linked[0]] *= (usual * (1 / ties - 1)).clip(max=1)
        stretch = np.clip(tuning.ENOUGH_BLOCKS / blocks, 1, tuning.MOST_STRETCH)
        lattices = [_lattice(places, stretch * lengths) for lengths in patterns]
        lattices.insert(0, _lattice(positions, 0 * positions[0]))
        white = np.sqrt((1 - ties * shares.sum()).clip(0))
        while True:
            own, *shared = (m @ generator.standard_normal(m.shape[1], np.float32) for m in lattices)
            yield white * own + np.sqrt(ties) * sum(map(np.multiply, np.sqrt(shares), shared))

    @functools.cached_property
    def _mixture(self) -> tuple[HostArray, HostArray]:
        """Return the patterns' shares and lengths, fitted to pairs. The rest is white noise."""
        generator = np.random.default_rng(0)
        tried = self._candidates(generator)
        pairs = np.concat([_pairs(self.places, lengths, generator) for lengths in tried], axis=1)
        lags = np.square(np.subtract(*self.places[pairs]), dtype=float)
        design = np.exp(lags @ (-1.35 / np.maximum(tried, 0.1) ** 2).T)
        design *= np.sqrt(self.ties[pairs].prod(axis=0))[:, None]
        normals, shares = self.normals[pairs], np.zeros(len(tried))
        for _ in range(2):  # where a correlation is high, the pair's size only adds noise to it
            fitted = (design @ shares).clip(0, 0.9)
            found = normals.prod(axis=0) - fitted * (np.mean(normals**2, axis=0) - 1)
            weighted = design.T * (self.weights[pairs].prod(axis=0) / (1 - fitted**2) ** 2)
            root = np.linalg.cholesky(weighted @ design + tuning.RIDGE * np.eye(len(tried)))
            shares = scipy.optimize.nnls(root.T, np.linalg.solve(root, weighted @ found))[0]
        kept = shares > tuning.LEAST_PART
        return shares[kept] * min(shares.sum(), 1) / (shares[kept].sum() or 1), tried[kept]

    def _candidates(self, generator: np.random.Generator) -> HostArray:
        """Return the lengths of some patterns at random, as all would be too many."""
        spans, drawn = np.ptp(self.places, axis=0), []
        for mode, span in enumerate(spans):
            finite = [n for n in tuning.LENGTHS if n <= span and mode in self.ordered]
            drawn.append(generator.choice([0, *finite, np.inf], 4 * tuning.PATTERNS))
        rows = np.stack(drawn, axis=1)
        if self.linked:  # a gap lies within one index of the other modes
            rows[np.ix_(rows[:, -1] == 0, np.delete(range(len(spans)), self.linked))] = 0
        rows = rows[np.sum((rows > 0) & (rows < np.inf), axis=1) <= tuning.MOST_SMOOTH]
        return np.array(list(dict.fromkeys(map(tuple, rows)))[: tuning.PATTERNS])


def _in_gaps(
    positions: HostArray, known: Samples, linked: tuple[int, ...]
) -> tuple[HostArray, HostArray]:
    """Append the number of each position's gap, and return the ties: small gaps have weak ones."""
    if not (linked and isinstance(known, LocalSamples)):
        return np.pad(positions, [(0, 0), (0, 1)]), np.ones(len(positions))
    cross = scipy.ndimage.generate_binary_structure(len(known.shape), 1)
    cross &= ~np.delete(np.indices(cross.shape) - 1, list(linked), axis=0).any(axis=0)
    labels = scipy.ndimage.label(~dense(known, True), cross)[0]
    sizes = np.bincount(labels.ravel())
    if len(linked) == 1:  # errors that no sample pulls back hang together as in a far longer gap
        sizes[np.setxor1d(labels.take(0, linked[0]), labels.take(-1, linked[0]))] *= tuning.OPEN_END
    sizes = sizes[numbers := at(labels, positions)]
    return np.column_stack([positions, numbers]), sizes / (sizes + 1)


def _pairs(places: HostArray, lengths: HostArray, generator: np.random.Generator) -> HostArray:
    """Return the rows of random pairs that lie in one block of these lengths."""
    rows = generator.permutation(len(places))[: 10 * tuning.PAIRS]
    blocks = hashes(places[rows] / np.maximum(lengths, 1) + generator.random(len(lengths)))
    order = np.argsort(blocks, kind="stable")
    starts = generator.permutation(np.flatnonzero(np.diff(blocks[order]) == 0))[: tuning.PAIRS]
    return np.asarray(rows[order[[starts, starts + 1]]])


def _lattice(places: HostArray, lengths: HostArray) -> "scipy.sparse.csr_array":
    """Return the matrix that interpolates white noise on a lattice linearly, at unit variance.

    The correlation at a distance x is then close to exp(-1.35 (x / length)²).
    """
    cells, within = np.divmod(places / np.maximum(lengths, 1), 1)
    _, firsts, own = np.unique(hashes(cells), return_index=True, return_inverse=True)
    smooth = (lengths > 0) & (lengths < np.inf)
    corners = np.array(list(itertools.product(*(range(1 + flag) for flag in smooth))))
    keys = np.stack([hashes(cells[firsts] + corner) for corner in corners], axis=1)
    knots = np.unique(keys, return_inverse=True)[1].astype(np.int32)[own]
    weights = np.ones(knots.shape, np.float32)
    for part, side in zip(within.T[smooth], corners.T[smooth], strict=True):
        weights *= np.abs(1 - side - part[:, None]) / np.hypot(part, 1 - part)[:, None]
    starts = np.arange(0, knots.size + 1, len(corners))
    return scipy.sparse.csr_array((weights.ravel(), knots.ravel(), starts))
