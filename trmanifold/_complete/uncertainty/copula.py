"""Joint draws: a Gaussian copula, whose correlation is fitted to the held-out errors.

The correlation is a mixture of patterns. Each has a length along every mode: 0 where it changes
from index to index, and infinite where it is shared. The number of an entry's gap counts as one
more mode, since samples cut the errors on their two sides apart.
"""

import functools
import itertools
import math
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
    normals: HostArray  # the standard normal scores of the errors
    weights: HostArray

    @classmethod
    def of(
        cls, evidence: Evidence, positions: HostArray, normals: HostArray, weights: HostArray
    ) -> "Copula":
        ordered, gaps = evidence.data.ordered, evidence.gaps
        linked = (tuple(k for k, n in enumerate(gaps.extents) if n > 1) or ordered) if gaps else ()
        places = _numbered(positions, evidence.data.samples, linked)
        return cls(ordered, linked, places, normals, weights / weights.mean())

    def draws(
        self, positions: HostArray, known: Samples, generator: np.random.Generator
    ) -> Iterator[HostArray]:
        """Yield standard normal values at some positions that are correlated as the errors are."""
        places = _numbered(positions, known, self.linked)
        parts = [math.sqrt(share) * _lattice(places, lengths) for share, lengths in self._patterns]
        while True:
            noises = (part @ generator.standard_normal(part.shape[1], np.float32) for part in parts)
            yield np.asarray(sum(noises))

    @functools.cached_property
    def _patterns(self) -> list[tuple[float, HostArray]]:
        """Fit the shares to the products of pairs, by least squares. The rest is white noise."""
        generator, places = np.random.default_rng(0), self.places
        tried = self._candidates(generator)
        first, second = np.concat([_pairs(places, lengths, generator) for lengths in tried], axis=1)
        lags = np.square(places[first] - places[second], dtype=float)
        weights = np.sqrt(self.weights[first] * self.weights[second])[:, None]
        design = weights * np.exp(lags @ (-1.5 / np.maximum(tried, 0.1) ** 2).T)
        ridge = tuning.RIDGE * np.mean(self.weights**2) * np.eye(len(tried))
        products = weights[:, 0] * self.normals[first] * self.normals[second]
        products /= np.average(self.normals**2, weights=self.weights)
        root = np.linalg.cholesky(design.T @ design + ridge)
        shares = scipy.optimize.nnls(root.T, np.linalg.solve(root, products @ design))[0]
        shares[shares < tuning.LEAST_PART] = 0
        shares /= max(shares.sum(), 1)
        white = max(1 - shares.sum(), 0), np.zeros(places.shape[1])
        return [pattern for pattern in (white, *zip(shares, tried, strict=True)) if pattern[0]]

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


def _numbered(positions: HostArray, known: Samples, linked: tuple[int, ...]) -> HostArray:
    """Append the number of each position's gap."""
    if not (linked and isinstance(known, LocalSamples)):
        return np.pad(positions, [(0, 0), (0, 1)])
    seen = dense(known, True)
    cross = scipy.ndimage.generate_binary_structure(seen.ndim, 1)
    cross &= ~np.delete(np.indices(cross.shape) - 1, list(linked), axis=0).any(axis=0)
    return np.column_stack([positions, at(scipy.ndimage.label(~seen, cross)[0], positions)])


def _pairs(places: HostArray, lengths: HostArray, generator: np.random.Generator) -> HostArray:
    """Return the rows of random pairs that lie in one block of these lengths."""
    rows = generator.permutation(len(places))[: 10 * tuning.PAIRS]
    blocks = hashes(places[rows] / np.maximum(lengths, 1) + generator.random(len(lengths)))
    order = np.argsort(blocks, kind="stable")
    starts = generator.permutation(np.flatnonzero(np.diff(blocks[order]) == 0))[: tuning.PAIRS]
    return np.asarray(rows[order[[starts, starts + 1]]])


def _lattice(places: HostArray, lengths: HostArray) -> "scipy.sparse.csr_array":
    """Return the matrix that interpolates white noise on a lattice linearly, at unit variance.

    The correlation at a distance x is then close to exp(-1.5 (x / length)²).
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
