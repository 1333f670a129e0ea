"""The spectral start: a ring SVD of the zero-filled tensor, computed from the samples alone."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg

from trmanifold._base.arrays import HostArray
from trmanifold._data.samples import LocalSamples
from trmanifold._ring.algebra import turned

_LARGEST_DENSE = 300  # rows of a Gram matrix, beyond which it is only applied
_LEAST_RATE = 1e-6  # where no two samples meet, rounding would be all that is left


def sampled_svd(
    samples: LocalSamples, rank: Sequence[int], generator: np.random.Generator
) -> list[HostArray]:
    """Split off one core after another, from a random cut. The result has no particular scale."""
    cut, values = int(generator.integers(len(rank))), samples.values
    shape, rank, columns = (
        turned(each, cut) for each in (samples.shape, rank, [*samples.positions.T])
    )
    rate = sampling_rate(samples)
    suffixes = [np.zeros(len(values), np.intp)]  # numbers the distinct indices after each mode
    for size, column in zip(shape[:0:-1], columns[:0:-1], strict=True):
        suffixes.insert(0, np.unique(suffixes[0] * size + column, return_inverse=True)[1])
    # Each sample carries its coordinates in the cores so far: closing bond × open bond.
    carried, cores = values.reshape(-1, 1, 1), []
    for k, size in enumerate(shape[:-1]):
        count = rank[k + 1] * (1 if k else rank[0])
        basis = leading(carried, columns[k], suffixes[k], size, count, rate, generator)
        carried = carried @ basis[columns[k]].conj()
        if not k:  # the first split deals its vectors to two bonds
            carried, basis = (a.reshape(len(a), rank[0], -1) for a in (carried, basis))
        cores.append(basis.transpose(1, 0, 2))
    last = np.zeros((shape[-1], *carried.shape[1:]), carried.dtype)
    np.add.at(last, columns[-1], carried)
    return turned([*cores, last.transpose(2, 0, 1)], -cut)


def sampling_rate(samples: LocalSamples) -> float:
    """Return p, but no less than 1 - p can tell from 0."""
    return max(len(samples) / math.prod(samples.shape), _LEAST_RATE)


def leading(
    carried: HostArray,
    indices: HostArray,
    suffixes: HostArray,
    size: int,
    count: int,
    rate: float,
    generator: np.random.Generator,
) -> HostArray:
    """Return the leading eigenvectors of an unfolding's Gram matrix, as (size, open bond, count).

    A sample meets itself with the chance p, and another with p². So 1 - p of its product with
    itself is taken out, or those products would drown the rest.
    """
    _, closing, bond = carried.shape
    height = size * bond
    # The transposed unfolding, first with rows of its own for each sample.
    places = np.repeat(indices.astype(np.intp) * bond, closing)[:, None] + np.arange(bond)
    entries = carried.ravel(), places.ravel(), np.arange(0, carried.size + 1, bond)
    apart = scipy.sparse.csr_array(entries, (len(places), height))
    whole = summed(apart, (suffixes[:, None] * closing + np.arange(closing)).ravel())
    own, adjoint = (1 - rate) * (apart.T @ apart.conj()), whole.conj()
    if height <= max(_LARGEST_DENSE, 5 * count):
        vectors = np.linalg.eigh((whole.T @ adjoint - own).toarray())[1][:, ::-1][:, :count]
    else:
        gram = scipy.sparse.linalg.LinearOperator(
            (height, height), lambda v: whole.T @ (adjoint @ v) - own @ v, dtype=whole.dtype
        )
        first = generator.standard_normal(height)
        vectors = scipy.sparse.linalg.eigsh(gram, count, which="LA", v0=first, tol=1e-3)[1]
    # Zeros in a small mode's spare columns would be a saddle point.
    spare = generator.standard_normal((height, count - vectors.shape[1])) * 0.1 / height**0.5
    return generator.permutation(np.hstack([vectors, spare]), axis=1).reshape(size, bond, count)


def summed(matrix: Any, groups: HostArray) -> Any:
    """Add up the rows of a dense or sparse matrix that have the same group number."""
    ones = np.ones(len(groups)), groups, np.arange(len(groups) + 1)
    return scipy.sparse.csc_array(ones).tocsr() @ matrix
