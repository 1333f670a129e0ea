"""A ring's slices for indices that it has not seen, with its other cores as they are."""

import functools
from collections.abc import Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._complete.tuning.pipeline import HALVINGS, NEWTON_STEPS, SLICE_ACCURACY, SLICE_STEPS
from trmanifold._data.samples import Samples
from trmanifold._kernels.contractions import Sums
from trmanifold._problem.losses import Loss, LossSums
from trmanifold._problem.penalty import Penalty
from trmanifold._ring.ring import TensorRing, as_ring, unfoldings
from trmanifold._solvers.linear import conjugate_gradients


def moved(ring: TensorRing, samples: Samples, modes: Sequence[int] = ()) -> TensorRing:
    """Return the ring in the library and dtype of `samples`, with mean slices along `modes`."""
    cores = [arrays.to_host(core) for core in ring.cores]
    for mode in modes:
        cores[mode] = cores[mode].mean(axis=1, keepdims=True).repeat(samples.shape[mode], axis=1)
    return TensorRing([arrays.floats_like(core, samples.summary.like) for core in cores])


def solved(
    ring: TensorRing, samples: Samples, modes: Sequence[int], penalty: Penalty, loss: Loss | None
) -> TensorRing:
    """Minimise Σ w ℓ plus the penalty on the new slices' departure from the mean slice.

    Without smoothness, each slice depends on its own samples alone.
    """
    means = unfoldings(moved(ring, samples, modes))
    sums = samples.sums(ring.rank, functools.partial(LossSums, loss) if loss else None)
    point, (mode,) = list(means), modes
    for _ in range(NEWTON_STEPS if loss else 1):
        try:
            grams = sums.row_grams(point, mode, range(samples.shape[mode]))
        except NotImplementedError:  # a loss without a second derivative
            grams = samples.sums(ring.rank).row_grams(point, mode, range(samples.shape[mode]))
        point[mode] = _newton(sums, grams, point, mode, means[mode], penalty)
    return as_ring(point, ring.rank)


def _newton(
    sums: Sums, grams: Array, point: list[Array], mode: int, mean: Array, penalty: Penalty
) -> Array:
    def pull(matrix: Array) -> Array:
        return penalty.regularization * matrix + penalty.roughness(mode, matrix)

    def cost(matrix: Array) -> float:
        misfit = np.ravel(sums.squares([*point[:mode], matrix, *point[mode + 1 :]]))[0]
        return float(misfit + arrays.dot([matrix - mean], [pull(matrix - mean)]))

    def times(matrix: Array, blocks: Array) -> Array:
        return (matrix[:, None, :] @ blocks)[:, 0, :]

    core, xp = point[mode], arrays.namespace(mean)
    # A slice with fewer samples than unknowns takes the least departure that fits them.
    guard = arrays.epsilon(core) ** 0.7 * xp.sum(abs(grams), axis=(1, 2), keepdims=True) + 1e-30
    identity = arrays.identity(core.shape[1], core)
    grams = grams + guard * identity
    inverses = xp.linalg.inv(grams + (penalty.regularization + penalty.diagonal(mode)) * identity)
    change = conjugate_gradients(
        lambda matrix: times(matrix, grams) + pull(matrix),
        lambda matrix: times(matrix, inverses),
        sums.squares_and_gradient(point, 1.0)[1][mode] + pull(core - mean),
        SLICE_ACCURACY,
        SLICE_STEPS,
    ).solution
    before = cost(core)
    tries = (core - change / 2**halvings for halvings in range(HALVINGS))
    return next((tried for tried in tries if cost(tried) <= before), core)
