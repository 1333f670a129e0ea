"""Positions that occur more than once."""

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._data.samples import LocalSamples

_CHUNK = 2**14  # rows whose widened copies stay in the cache


def find_repeats(positions: HostArray) -> tuple[HostArray, HostArray]:
    """Return the rows that repeat an earlier row, in order, and the first occurrence of each."""
    hashed = hashes(positions)
    ordered = np.sort(hashed)  # far quicker than sorting rows, which only the suspects need
    suspects = np.flatnonzero(np.isin(hashed, ordered[1:][ordered[1:] == ordered[:-1]]))
    rows = suspects[np.lexsort(positions[suspects].T)]  # stable, so a group starts with its first
    is_first = np.ones(len(rows), bool)
    is_first[1:] = (positions[rows[1:]] != positions[rows[:-1]]).any(axis=1)
    later, firsts = rows[~is_first], rows[is_first][np.cumsum(is_first)[~is_first] - 1]
    order = np.argsort(later)
    return later[order], firsts[order]


def averaged(samples: LocalSamples) -> LocalSamples:
    """Keep each position where it first occurs, with its mean value and its total weight."""
    later, firsts = find_repeats(samples.positions)
    if not len(later):
        return samples
    groups = np.arange(len(samples))
    rows, groups[later] = np.delete(groups, later), firsts
    weights = np.ones(len(samples)) if samples.weights is None else arrays.to_host(samples.weights)
    weights = np.maximum(weights, 1e-100, dtype=np.float64)  # float32 may have rounded one to 0
    totals = np.bincount(groups, weights)
    terms = weights * arrays.to_host(samples.values)
    sums = np.zeros(len(totals), terms.dtype)
    np.add.at(sums, groups, terms)
    values = arrays.floats_like(sums[rows] / totals[rows], samples.values)
    merged = LocalSamples(samples.positions[rows], values, samples.shape)
    if samples.weights is None:
        return merged
    return merged.with_weights(totals[rows], samples.weight_unit)


def hashes(positions: HostArray, salt: int = 0) -> HostArray:
    """Return 64 well-mixed bits for each row, which depend on nothing but it and `salt`."""
    result = np.full(len(positions), salt, np.uint64)
    for start in range(0, len(positions), _CHUNK):
        part = result[start : start + _CHUNK]
        for column in positions[start : start + _CHUNK].T:
            part += column.astype(np.uint64)
            for multiplier in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:  # those of SplitMix64
                part *= multiplier
                part ^= part >> 31
    return result
