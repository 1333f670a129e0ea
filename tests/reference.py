"""Dense brute force, written from the definitions, and the problems that tests share."""

import functools
import itertools
import tracemalloc

import numpy as np
import pymanopt
from numpy.polynomial import polynomial

import trmanifold as trm

# Orders 2 to 6 with unequal ranks, then a tensor train, sizes of 1, and rank 1.
RINGS = [
    ((5, 7), (2, 3)),
    ((4, 6, 5), (2, 4, 3)),
    ((3, 5, 4, 3), (3, 2, 4, 2)),
    ((3, 2, 4, 3, 2), (2, 3, 1, 2, 4)),
    ((2, 3, 2, 3, 2, 3), (2, 1, 3, 2, 3, 2)),
    ((4, 5, 3), (1, 3, 2)),
    ((1, 6, 1, 5), (2, 3, 2, 2)),
    ((4, 3, 5), (1, 1, 1)),
]
OPTIMIZERS = {
    "rgd": trm.SteepestDescent(tolerance=1e-8),
    "rcg": trm.ConjugateGradient(tolerance=1e-8),
    "lbfgs": trm.LBFGS(tolerance=1e-8),
    "gauss-newton": trm.GaussNewton(tolerance=1e-8),
    "als": trm.AlternatingLeastSquares(tolerance=1e-8),
    "pymanopt-sd": pymanopt.optimizers.SteepestDescent(verbosity=0, min_gradient_norm=1e-5),
    "pymanopt-cg": pymanopt.optimizers.ConjugateGradient(verbosity=0, min_gradient_norm=1e-5),
    "pymanopt-tr": pymanopt.optimizers.TrustRegions(verbosity=0, max_iterations=60),
}


def cores_of(point, rank):
    """Undo W[i, a + b * r] = core[a, i, b]."""
    return [
        np.asarray(matrix).reshape(len(matrix), left, -1, order="F").transpose(1, 0, 2)
        for matrix, left in zip(point, rank, strict=True)
    ]


def chain(cores):
    """Return every product of slices, as (rank, n_1, ..., n_k, rank)."""
    return functools.reduce(functools.partial(np.tensordot, axes=1), cores)


def full(point, rank):
    return np.trace(chain(cores_of(point, rank)), axis1=0, axis2=-1)


def subchain(point, rank, mode):
    """Return W≠k, with rows in the order of the modes k + 1, ..., k - 1."""
    cores = cores_of(point, rank)
    rest = chain(cores[mode + 1 :] + cores[:mode])
    return np.moveaxis(rest, 0, -2).reshape(-1, point[mode].shape[1])


def grams(point, rank):
    return [(rows := subchain(point, rank, k)).T @ rows for k in range(len(point))]


def sampled_rows(point, rank, indices, mode):
    """Return each sample's row of W≠k, by multiplying its slices one after another."""
    cores, order = cores_of(point, rank), len(point)
    others = [(mode + k) % order for k in range(1, order)]
    slices = (cores[k].transpose(1, 0, 2)[indices[:, k]] for k in others)
    return functools.reduce(np.matmul, slices).reshape(len(indices), -1)


def values(point, rank, indices):
    return (point[0][indices[:, 0]] * sampled_rows(point, rank, indices, 0)).sum(axis=1)


def adjoint(point, rank, indices, weights):
    parts = []
    for mode, matrix in enumerate(point):
        terms = weights[:, None] * sampled_rows(point, rank, indices, mode)
        parts.append(np.zeros(matrix.shape, terms.dtype))
        np.add.at(parts[-1], indices[:, mode], terms)
    return parts


def row_grams(point, rank, indices, mode):
    rows = sampled_rows(point, rank, indices, mode)
    slices = (rows[indices[:, mode] == i] for i in range(len(point[mode])))
    return np.stack([part.T @ part for part in slices])


def derivative(function, point, direction):
    """Differentiate a polynomial map by a complex step, which has no cancellation."""
    result = function([x + 1e-30j * v for x, v in zip(point, direction, strict=True)])
    if isinstance(result, list):
        return [part.imag / 1e-30 for part in result]
    return result.imag / 1e-30


def variation(function, point, direction):
    """Differentiate a map that is linear in each matrix, which may be complex."""
    mixed = ([*point[:k], part, *point[k + 1 :]] for k, part in enumerate(direction))
    return sum(map(function, mixed))


def line_polynomial(point, direction, rank, indices, observed):
    """Expand ‖x(point + s direction) - observed‖² over every choice of factors."""
    residual = np.zeros((len(point) + 1, len(indices)))
    residual[0] -= observed
    for choice in itertools.product((0, 1), repeat=len(point)):
        mixed = [(point, direction)[side][k] for k, side in enumerate(choice)]
        residual[sum(choice)] += values(mixed, rank, indices)
    products = residual @ residual.T
    shifted = (np.r_[np.zeros(power), row] for power, row in enumerate(products))
    return functools.reduce(polynomial.polyadd, shifted)


def flat(arrays):
    return np.concatenate([np.ravel(array) for array in arrays])


def assert_close(actual, expected, tolerance=1e-11):
    """Compare in norm; lists are compared array by array."""
    if isinstance(expected, list):
        for pair in zip(actual, expected, strict=True):
            assert_close(*pair, tolerance)
        return
    assert np.shape(actual) == np.shape(expected)
    error, size = np.linalg.norm(np.subtract(actual, expected)), np.linalg.norm(expected)
    assert error <= tolerance * size, f"error {error:.3g} at size {size:.3g}"


def assert_same(actual, expected):
    np.testing.assert_array_equal(flat(actual), flat(expected))


def random_point(shape, rank, seed=0, complex_valued=False):
    rng, order = np.random.default_rng(seed), len(shape)
    point = [rng.standard_normal((n, rank[k] * rank[(k + 1) % order])) for k, n in enumerate(shape)]
    return [x + 1j * rng.standard_normal(x.shape) for x in point] if complex_valued else point


def random_indices(shape, count, seed=0):
    chosen = np.random.default_rng(seed).choice(np.prod(shape), count, replace=False)
    return np.stack(np.unravel_index(chosen, shape), axis=1)


def random_observations(shape, seed=0):
    """Return noise at most of the entries, shuffled, with a sample in every slice."""
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) < 0.7
    mask[tuple(np.arange(max(shape)) % n for n in shape)] = True
    indices = rng.permutation(np.argwhere(mask))
    return trm.Observations(indices, rng.standard_normal(len(indices)), shape)


def completion(shape, rank, count, *, seed=0, scale=1.0, noise=0.0, dtype=float, normal=False):
    """Return training and test samples of a ring with uniform cores, plus relative noise."""
    rank = (rank,) * len(shape) if isinstance(rank, int) else rank
    rng = np.random.default_rng(seed)
    point = random_point(shape, rank, rng)
    tensor = full(point if normal else [rng.random(matrix.shape) for matrix in point], rank)
    if noise:
        errors = rng.standard_normal(shape)
        tensor = tensor / np.linalg.norm(tensor) + noise * errors / np.linalg.norm(errors)
    indices = random_indices(shape, count + min(2000, tensor.size - count), rng)
    observed = (scale * tensor[tuple(indices.T)]).astype(dtype)
    parts = slice(count), slice(count, None)
    return tuple(trm.Observations(indices[part], observed[part], shape) for part in parts)


def problem_on(observations, rank, metric=None, **penalties):
    manifold = trm.ProductUnfoldingManifold(observations.shape, rank, metric)
    return trm.CompletionProblem(manifold, observations, **penalties)


def small_problem(metric=None, **options):
    """Return a problem that is solved in milliseconds, and its test set."""
    train, test = completion((16, 15, 14), (2, 3, 2), 1800, **options)
    return problem_on(train, (2, 3, 2), metric), test


@functools.cache
def paper_problem(seed):
    """Return the paper's noiseless problem, and its test set."""
    train, test = completion((100, 100, 100), 6, 300_000, seed=seed)
    return problem_on(train, 6), test


def error_on(observations, problem, point):
    point = [np.asarray(matrix, float) for matrix in point]
    predicted = values(point, problem.manifold.rank, observations.indices)
    observed = observations.values.astype(float)
    return np.linalg.norm(predicted - observed) / np.linalg.norm(observed)


def traced(function):
    """Return what `function` returns, and the most bytes that it held at once."""
    tracemalloc.start()
    try:
        return function(), tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


ARRAY_FORMS = {
    "list": np.ndarray.tolist,
    "read-only": lambda array: np.broadcast_to(array, array.shape),
    "fortran": np.asfortranarray,
    "strided": lambda array: np.repeat(array, 2, axis=-1)[..., ::2],
    "reversed": lambda array: array[::-1].copy()[::-1],
    "byte-swapped": lambda array: array.astype(array.dtype.newbyteorder()),
    "unaligned": lambda array: np.frombuffer(
        b"\0" + array.tobytes(), array.dtype, offset=1
    ).reshape(array.shape),
}
