"""A well-conditioned stand-in for a ring whose cores are ill-conditioned.

Descent settles a ring's strong directions first, in a way that the weak ones may not fit. A ring of
a larger rank has room for both, and so finds each mode's subspace. In a basis of that subspace in
which all directions are about as strong, the ring of the right rank is easy to find.
"""

import math
from collections.abc import Sequence

import numpy as np

from trmanifold._base.arrays import HostArray, Point
from trmanifold._data.samples import LocalSamples
from trmanifold._geometry.manifold import ProductUnfoldingManifold
from trmanifold._kernels.cores import bonds
from trmanifold._kernels.grams import subchain_grams
from trmanifold._problem.problem import CompletionProblem
from trmanifold._ring.ring import as_ring
from trmanifold._starts.draws import on_host

# Full whitening, by the power 0.5, would also magnify the larger ring's errors, which lie in the
# weakest directions. And whitening one mode unsettles the others. So go part of the way, twice.
_POWER, _SWEEPS = 0.2, 2
_WEAKEST = 1e-10  # as a share of the largest eigenvalue; beyond it lies rounding
# The most entries of the stand-in, per parameter of its own and per sample of the problem.
_PER_PARAMETER, _PER_SAMPLE = 50, 4


def whitened(
    point: Point,
    larger: Sequence[int],
    rank: Sequence[int],
    samples: int,
    generator: np.random.Generator,
) -> tuple[CompletionProblem, list[HostArray]]:
    """Return a small problem of this rank, and the matrices that take its unfoldings back."""
    bases = [np.linalg.qr(matrix) for matrix in on_host(point)]
    maps, matrices = [basis for basis, _ in bases], [triangle for _, triangle in bases]
    for mode, (left, right) in list(enumerate(bonds(rank))) * _SWEEPS:
        matrix, gram = matrices[mode], subchain_grams(matrices, tuple(larger))[mode]
        values, vectors = np.linalg.eigh(matrix @ gram @ matrix.conj().T)
        values, vectors = values[-left * right :], vectors[:, -left * right :]
        roots = np.maximum(values / values[-1], _WEAKEST) ** _POWER
        matrices[mode] = (vectors / roots).conj().T @ matrix
        maps[mode] = maps[mode] @ (vectors * roots)
    shape, kind = tuple(map(len, matrices)), np.iscomplexobj(matrices[0])
    manifold = ProductUnfoldingManifold(shape, rank, complex_valued=kind)
    count = min(_PER_PARAMETER * manifold.dim, _PER_SAMPLE * samples)
    if math.prod(shape) <= count:
        positions = np.indices(shape).reshape(len(shape), -1).T
    else:
        positions = np.unique(generator.integers(shape, size=(count, len(shape))), axis=0)
    values = as_ring(matrices, tuple(larger)).at(positions)
    entries = LocalSamples(np.ascontiguousarray(positions, np.int32), values, shape)
    return CompletionProblem(manifold, entries), maps
