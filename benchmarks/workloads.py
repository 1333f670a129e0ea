"""The speed workloads, and the plain NumPy gradient that speed is stated against."""

import time

import numpy as np
import scipy.sparse

import trmanifold as trm

# name: (shape, rank, number of samples)
WORKLOADS = {
    "synthetic": ((100, 100, 100), (6, 6, 6), 300_000),
    "small-rank": ((100, 100, 100), (3, 3, 3), 50_000),
    "hyperspectral": ((250, 330, 33), (7, 16, 7), 816_750),
    "ratings": ((6040, 3952, 150), (6, 6, 6), 800_000),
    "scattered": ((2000, 2000, 2000), (6, 6, 6), 500_000),
    "order-4": ((20, 20, 20, 20), (4, 4, 4, 4), 16_000),
    "order-10": ((10,) * 10, (4,) * 10, 100_000),
}


def rating_indices(rng, shape, count):
    """Users who rate in a few weekly bursts, and movies of uneven popularity."""
    users, movies, weeks = shape
    activity = rng.lognormal(0.0, 1.0, users)
    popularity = rng.lognormal(0.0, 1.3, movies)
    user = rng.choice(users, 2 * count, p=activity / activity.sum())
    movie = rng.choice(movies, 2 * count, p=popularity / popularity.sum())
    burst = np.minimum(rng.geometric(0.85, 2 * count) - 1, 7)
    week = rng.integers(weeks, size=(users, 8))[user, burst]
    distinct = np.unique(np.stack([user, movie, week], axis=1), axis=0)
    return rng.permutation(distinct)[:count]


def make(name, seed=0, complex_valued=False):
    """Return indices (m, d), values (m,), shape and cores (r_k, n_k, r_k+1)."""
    shape, rank, count = WORKLOADS[name]
    rng = np.random.default_rng(seed)
    if name == "ratings":
        indices = rating_indices(rng, shape, count)
    else:
        flat = rng.choice(int(np.prod(shape)), count, replace=False)
        indices = np.stack(np.unravel_index(flat, shape), axis=1)
    cores = [rng.random((rank[k], n, rank[(k + 1) % len(shape)])) for k, n in enumerate(shape)]
    values = rng.random(count)
    if complex_valued:
        values, *cores = (x + 1j * rng.random(x.shape) for x in (values, *cores))
    return indices, values, shape, cores


def prepared(indices, values, shape, cores, dtype=None, **options):
    """Return a problem, and an endless supply of points that differ from the last few."""
    dtype = np.dtype(dtype or values.dtype)
    ring = trm.TensorRing([core.astype(dtype) for core in cores])
    field = {"complex_valued": True} if dtype.kind == "c" else {}  # which earlier releases lack
    manifold = trm.ProductUnfoldingManifold(shape, ring.rank, **field)
    samples = trm.Observations(indices, values.astype(dtype), shape, **options)
    problem = trm.CompletionProblem(manifold, samples)
    point = manifold.from_ring(ring)

    def new_point():
        point[0][0, 0] += 1e-3
        return point

    return problem, new_point


def gradient_of(problem, new_point):
    return lambda: problem.cost_and_gradient(new_point())


def baseline_gradient(indices, values, cores, chunk=4096):
    """Gradient of half the squared residual, by batched products of slices per sample."""
    slices = [np.ascontiguousarray(core.transpose(1, 0, 2)) for core in cores]
    gradient = [np.zeros((len(s), s[0].size)) for s in slices]
    for start in range(0, len(values), chunk):
        index = indices[start : start + chunk]
        factors = [s[index[:, k]] for k, s in enumerate(slices)]
        before, after = [factors[0]], [factors[-1]]
        for left, right in zip(factors[1:-1], factors[-2:0:-1], strict=True):
            before.append(before[-1] @ left)
            after.insert(0, right @ after[0])
        rest = [after[0], *(a @ b for a, b in zip(after[1:], before, strict=False)), before[-1]]
        residual = np.einsum("sab,sba->s", factors[0], rest[0]) - values[start : start + chunk]
        columns = np.arange(len(index) + 1)
        for k, product in enumerate(rest):
            scatter = scipy.sparse.csc_array(
                (residual, index[:, k], columns), shape=(len(slices[k]), len(index))
            )
            gradient[k] += scatter @ product.reshape(len(index), -1)
    return gradient  # as mode-2 unfoldings: column a + b * r_k


def best_time(function, repeats=5, clock=time.perf_counter):
    times = []
    for _ in range(repeats):
        start = clock()
        function()
        times.append(clock() - start)
    return min(times)
