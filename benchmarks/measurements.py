"""Recovery from measurements other than entries: accuracy beside teneva, and speed beside JAX.

Times are CPU seconds.

    OMP_NUM_THREADS=1 python benchmarks/measurements.py [sensing] [regression] [speed] [batches]
"""

import argparse
import functools
import itertools
import math
import os
import time

import numpy as np
import scipy.fft
import scipy.sparse
from scipy.sparse.linalg import LinearOperator
from timing import table, typical_times

import trmanifold as trm

SHAPE, RANK, COUNT = (10, 10, 10), 3, 800  # of the sensing problems
SAMPLES, FEATURES = 2000, 5  # of the regressions
TRAIN_RANKS, TRAIN_PENALTIES = (2, 3, 4), (1e-3, 1e-7)  # teneva gets the best, for each seed


def solved(shape, rank, measurements, values, seed, method="race"):
    complex_valued = np.iscomplexobj(values)
    manifold = trm.ProductUnfoldingManifold(shape, rank, complex_valued=complex_valued)
    problem = trm.RecoveryProblem(manifold, measurements, values)
    start = problem.initial_point(seed, method)
    return manifold.to_ring(trm.LBFGS(max_iterations=300).run(problem, initial_point=start).point)


def error(found, expected):
    return np.linalg.norm(found - expected) / np.linalg.norm(expected)


def timed(function, *arguments):
    began = time.process_time()
    return function(*arguments), time.process_time() - began


def gaussian(generator):
    return generator.standard_normal((COUNT, math.prod(SHAPE)))


def sparse(generator):
    matrix = gaussian(generator)
    return scipy.sparse.csr_array(matrix * (generator.random(matrix.shape) < 0.01))


def fourier(generator):
    size = math.prod(SHAPE)
    kept = generator.choice(size, COUNT, replace=False)

    def adjoint(values):
        spectrum = np.zeros(size, complex)
        spectrum[kept] = values
        return scipy.fft.ifftn(spectrum.reshape(SHAPE), norm="ortho").ravel()

    def apply(vector):
        return scipy.fft.fftn(vector.reshape(SHAPE), norm="ortho").ravel()[kept]

    return LinearOperator((COUNT, size), apply, adjoint, dtype=complex)


def recovered(make, cores, method, seed):
    generator = np.random.default_rng([seed, COUNT, 1])
    draw = generator.random if cores == "positive" else generator.standard_normal
    tensor = trm.TensorRing([draw((RANK, n, RANK)) for n in SHAPE]).full()
    operator = make(generator)
    values = operator @ tensor.ravel()
    ring = solved(SHAPE, RANK, trm.LinearMeasurements(operator), values, seed, method)
    return error(ring.full(), tensor) < 1e-4


def sensing(seeds):
    def cell(*case):
        found, times = zip(*(timed(recovered, *case, seed) for seed in seeds), strict=True)
        return f"{sum(found)} of {len(found)} ({np.median(times):.2f} s)"

    cases = (gaussian, "normal"), (gaussian, "positive"), (sparse, "normal"), (fourier, "normal")
    table(
        ["Operator, cores", "Random start", "Race"],
        ([f"{f.__name__}, {k}", cell(f, k, "random"), cell(f, k, "race")] for f, k in cases),
    )


def within(x, *ranges):
    return [np.interp(column, [-1, 1], ends) for column, ends in zip(x.T, ranges, strict=True)]


def cyclic(x):
    """Couple neighbours on a circle, which makes a ring of rank 2."""
    return math.prod(1 + x[:, k - 1] * x[:, k] / 2 for k in range(x.shape[1]))


def borehole(x):
    """Water flow between two aquifers (Morris, Mitchell and Ylvisaker, Technometrics 35, 1993)."""
    upper, lower = [(63070, 115600), (990, 1110)], [(63.1, 116), (700, 820)]
    radius, reach, upper_rate, upper_head, lower_rate, lower_head, length, conductivity = within(
        x, (0.05, 0.15), (100, 50000), *upper, *lower, (1120, 1680), (9855, 12045)
    )
    aquifers = np.log(reach / radius) * (1 / upper_rate + 1 / lower_rate)
    pipe = 2 * length / (radius**2 * conductivity)
    return 2 * np.pi * (upper_head - lower_head) / (aquifers + pipe)


def friedman(x):
    """Friedman's first function (Annals of Statistics 19, 1991)."""
    a, b, c, d, e = within(x, *[(0, 1)] * 5)
    return 10 * np.sin(np.pi * a * b) + 20 * (c - 0.5) ** 2 + 10 * d + 5 * e


def peak(x):
    return 1 / (1 + np.sum(x**2, axis=1) / 4)


def legendre(x):
    vander = np.polynomial.legendre.legvander(x, FEATURES - 1)
    return vander * np.sqrt(np.arange(1, 2 * FEATURES, 2))


def powers(x):
    """Span the same polynomials by a basis whose condition number is about 10¹⁰."""
    return np.vander(100 + 50 * x, FEATURES)


def ours(basis, x, y, unseen, rank, seed):
    train, test = (trm.ProductMeasurements(map(basis, each.T)) for each in (x, unseen))
    return [test.apply(solved(train.shape, rank, train, y, seed))]


def with_teneva(x, y, unseen, _, seed):
    import teneva

    guesses = []
    for rank, penalty in itertools.product(TRAIN_RANKS, TRAIN_PENALTIES):
        start = [0.1 * core for core in teneva.rand([FEATURES] * x.shape[1], rank, seed=seed)]
        for core in start:  # near a constant, which serves it far better than its random start
            core[0, 0, 0] = 1
        fit = teneva.als_func(x, y, start, lamb=penalty)
        guesses.append(teneva.func_get(unseen, fit, -1.0, 1.0))
    return guesses


def regression(seeds):
    def run(method, function, order, rank, seed):
        x, unseen = np.random.default_rng([seed, order]).uniform(-1, 1, (2, SAMPLES, order))
        guesses, seconds = timed(method, x, function(x), unseen, rank, seed)
        return min(error(guess, function(unseen)) for guess in guesses), seconds / len(guesses)

    def cell(*case):
        errors, times = zip(*(run(*case, seed) for seed in seeds), strict=True)
        return f"{np.median(errors):.1e}, {max(errors):.1e} ({np.median(times):.1f} s)"

    methods = functools.partial(ours, legendre), functools.partial(ours, powers), with_teneva
    cases = (cyclic, 8, 2), (borehole, 8, 3), (friedman, 5, 3), (peak, 6, 3)
    table(
        ["Function, order, rank", "Legendre features", "Raw powers", "teneva"],
        ([f"{f.__name__}, {d}, {r}", *(cell(m, f, d, r) for m in methods)] for f, d, r in cases),
    )


def speed(_):
    if hasattr(os, "sched_setaffinity"):  # JAX starts a thread for each core that it may use
        os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
    import jax
    import jax.numpy as jnp

    def by_slices(cores, features, values):
        slices = map(functools.partial(jnp.einsum, "sj,ajb->sab"), features, cores)
        return jnp.sum((jnp.einsum("saa->s", functools.reduce(jnp.matmul, slices)) - values) ** 2)

    def by_one_product(cores, features, values):
        product = jnp.einsum("sj,ajb->sab", features[0], cores[0])
        for part, core in zip(features[1:], cores[1:], strict=True):
            product = jnp.einsum("sabj,bjc->sac", product[..., None] * part[:, None, None], core)
        return jnp.sum((jnp.einsum("saa->s", product) - values) ** 2)

    def row(count, order, rank):
        generator = np.random.default_rng(0)
        features = list(generator.standard_normal((order, count, FEATURES)))
        values = generator.standard_normal(count)
        manifold = trm.ProductUnfoldingManifold((FEATURES,) * order, rank)
        problem = trm.RecoveryProblem(manifold, trm.ProductMeasurements(features), values)
        point = problem.initial_point(0)
        arguments = jax.tree.map(jnp.asarray, (manifold.to_ring(point).cores, features, values))

        def portable():
            with trm.use_kernels("array-api"):
                problem.cost_and_gradient(point)

        calls = {"compiled": lambda: problem.cost_and_gradient(point), "portable": portable}
        for cost in by_slices, by_one_product:
            jitted = jax.jit(jax.value_and_grad(cost))
            calls[cost.__name__] = lambda f=jitted: jax.block_until_ready(f(*arguments))
        for call in calls.values():
            call()
        compiled, plain, *theirs = typical_times(time.process_time, **calls).values()
        times = (f"{1e3 * each:.3g}" for each in (compiled, plain, min(theirs)))
        return [f"{count:,}, {order}, {rank}", *times, f"{min(theirs) / compiled:.0f}×"]

    table(
        ["Samples, order, rank", "Compiled (ms)", "Array API (ms)", "Jitted JAX (ms)", "Speed-up"],
        (row(*case) for case in [(100_000, 10, 4), (2000, 8, 3)]),
    )


def batches(_):
    def row(shape, rank):
        generator = np.random.default_rng(0)
        numbers = generator.choice(math.prod(shape), 50_000, replace=False)
        indices = np.column_stack(np.unravel_index(numbers, shape))
        train = trm.Observations(indices, generator.random(len(indices)), shape)
        manifold, rows = trm.ProductUnfoldingManifold(shape, rank), generator.choice(50_000, 1024)
        problem = trm.CompletionProblem(manifold, train.take(rows))
        point = problem.initial_point(0)

        def new():
            return trm.CompletionProblem(manifold, train.take(rows))

        times = typical_times(
            time.process_time,
            set_up=new,
            kept=lambda: problem.cost_and_gradient(point),
            whole=lambda: new().cost_and_gradient(point),
        )
        return [f"{shape[0]}^{len(shape)}, {rank}", *(f"{1e6 * t:.0f}" for t in times.values())]

    table(
        ["Shape, rank", "Set-up (µs)", "A gradient (µs)", "Set-up and first gradient (µs)"],
        (row(*case) for case in [((100,) * 3, 6), ((20,) * 4, 4), ((2,) * 20, 2)]),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (sensing, regression, speed, batches)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=8)
    options = parser.parse_args()
    for name in options.parts:
        parts[name](range(options.seeds))
