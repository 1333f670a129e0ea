"""The speed of the kernels and solvers, as ratios measured side by side in one run.

Times are processor times on one thread, except in `threads`. JAX ignores thread limits, so run the
parts `jax` and `complex_rings` under `taskset -c 0`.
"""

import argparse
import ctypes
import functools
import itertools
import math
import platform
import time
import tracemalloc
import warnings
from concurrent.futures import ThreadPoolExecutor

import cases
import numpy as np
import workloads
from threadpoolctl import threadpool_limits
from timing import ROUNDS, table, typical_times
from workloads import gradient_of, prepared

import trmanifold as trm
from trmanifold._solvers.line_search import Line

processor_times = functools.partial(typical_times, time.process_time)
LARGEST_DENSE = 10**8  # entries of a tensor that JAX is given to form
DENSE_SHARE = 0.2  # of entries seen, from which JAX's products per sample are far the slower form


def keep_freed_memory():
    """Stop glibc from returning memory. Page faults would make JAX up to five times as slow."""
    trim_threshold, most_mappings, most_arenas = -1, -4, -8
    if platform.libc_ver()[0] == "glibc":
        for option, value in (trim_threshold, -1), (most_mappings, 0), (most_arenas, 1):
            ctypes.CDLL(None).mallopt(option, value)


def gemm_rate():
    matrix = np.ones((1500, 1500))
    return 2 * 1500**3 / workloads.best_time(lambda: matrix @ matrix, 3, time.process_time) / 1e9


def flops(problem):
    """Count the useful operations of the planned walk: three products a node, three a sample."""
    sums = problem.cost.sums
    shapes, nodes = sums.layout.shapes, sums.walker.plan.bounds[-1].tolist()
    inner = zip(nodes[1:-1], shapes[1:-1], strict=True)
    products = sum(count * shapes[0][0] * left * right for count, (left, _, right) in inner)
    return 6 * (products + nodes[-1] * shapes[-1][0] * shapes[-1][2])


def kernels():
    """Time the gradient and its variants on every workload."""
    print(f"\n{trm.kernel_info()}; this core's GEMM rate: {gemm_rate():.0f} Gflop/s")
    paths = [path for path in trm.kernel_info().available[1:] if path != "array-api"]

    def row(name):
        indices, values, _, cores = data = workloads.make(name)
        problem, new_point = prepared(*data)
        point = problem.initial_point(0)
        direction = -problem.riemannian_gradient(point)
        line = Line(problem.cost, problem.manifold, point, direction, problem.cost(point), -1.0)
        narrower = {}
        for path in paths:
            with trm.use_kernels(path):
                narrower[path] = gradient_of(*prepared(*data))
        t = processor_times(
            base=lambda: workloads.baseline_gradient(indices, values, cores),
            gradient=gradient_of(problem, new_point),
            single=gradient_of(*prepared(*data, np.float32)),
            weighted=gradient_of(*prepared(*data, weights=values + 1)),
            line=line.exact_step,
            **narrower,
        )
        return [
            name,
            f"{1e3 * t['gradient']:.2f}",
            f"**{t['base'] / t['gradient']:.1f}×**",
            *(f"{t['base'] / t[path]:.1f}×" for path in paths),
            f"{flops(problem) / t['gradient'] / 1e9:.0f}",
            f"{t['gradient'] / t['single']:.2f}×",
            f"{t['weighted'] / t['gradient']:.2f}",
            f"{t['line'] / t['gradient']:.2f}",
        ]

    header = [
        "workload",
        "ms",
        "over NumPy",
        *paths,
        "Gflop/s",
        "float32 gain",
        "with weights, in gradients",
        "exact search, in gradients",
    ]
    table(header, map(row, workloads.WORKLOADS))


def jitted_forms(data):
    """Return ``jax.jit(jax.value_and_grad(...))`` of our cost, per sample and densely, checked."""
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    indices, values, shape, cores = data
    problem, new_point = prepared(*data)
    cost, gradient = problem.cost_and_gradient(problem.manifold.from_ring(trm.TensorRing(cores)))

    def by_products(cores, indices, values):
        *slices, last = (core.transpose(1, 0, 2)[indices[:, k]] for k, core in enumerate(cores))
        return (functools.reduce(jnp.matmul, slices) * last.mT).sum((1, 2)) - values

    def by_tensor(cores, mask, data):
        # Two halves and a mask are up to three times as fast as one einsum and a gather.
        merged = functools.partial(functools.reduce, functools.partial(jnp.tensordot, axes=1))
        cut = (len(cores) + 1) // 2
        tensor = jnp.tensordot(merged(cores[:cut]), merged(cores[cut:]), ([0, -1], [-1, 0]))
        return jnp.where(mask, tensor - data, 0)

    def compiled(residual, *samples):
        @jax.jit
        @jax.value_and_grad
        def step(*operands):
            errors = residual(*operands)
            return 0.5 * math.prod(shape) / len(values) * jnp.sum((errors.conj() * errors).real)

        operands = jax.device_put((cores, *samples))
        found, parts = step(*operands)
        np.testing.assert_allclose(found, cost)
        for part, ours in zip(parts, gradient, strict=True):
            unfolded = part.transpose(1, 2, 0).reshape(ours.shape)
            np.testing.assert_allclose(unfolded.conj(), ours, 1e-6)
        return lambda: jax.block_until_ready(step(*operands))

    forms = {"ours": gradient_of(problem, new_point)}
    if math.prod(shape) <= LARGEST_DENSE:
        mask, dense = np.zeros(shape, bool), np.zeros(shape, values.dtype)
        mask[tuple(indices.T)], dense[tuple(indices.T)] = True, values
        forms["tensor"] = compiled(by_tensor, mask, dense)
    if len(values) < DENSE_SHARE * math.prod(shape):
        forms["products"] = compiled(by_products, indices.astype(np.int32), values)
    return forms


def jax():
    """Time the gradient beside jitted JAX."""

    def row(name):
        t = processor_times(**jitted_forms(workloads.make(name)))
        ours = t.pop("ours")
        times = (f"{1e3 * t[form]:.2f}" if form in t else "" for form in ("products", "tensor"))
        return [name, f"{1e3 * ours:.3g}", *times, f"**{min(t.values()) / ours:.1f}×**"]

    header = ["workload", "ours, ms", "JAX per sample", "JAX dense", "ours over the better"]
    table(header, map(row, workloads.WORKLOADS))


def complex_rings():
    """Time a complex gradient beside the real one, and beside jitted JAX."""

    def row(name):
        real, data = workloads.make(name), workloads.make(name, complex_valued=True)
        t = processor_times(
            real=gradient_of(*prepared(*real)),
            real_single=gradient_of(*prepared(*real, np.float32)),
            single=gradient_of(*prepared(*data, np.complex64)),
            **jitted_forms(data),
        )
        theirs = min(t.get(form, math.inf) for form in ("products", "tensor"))
        ratios = t["ours"] / t["real"], t["single"] / t["real_single"], theirs / t["ours"]
        return [name, f"{1e3 * t['ours']:.3g}", *(f"{ratio:.1f}" for ratio in ratios)]

    header = ["workload", "ms", "in real gradients", "in single precision", "over JAX"]
    table(header, map(row, ["synthetic", "hyperspectral", "small-rank", "order-4"]))


def set_up():
    """Time what `complete` repeats: a new rank's problem, a gradient, and 3,000 entries."""

    def row(shape, rank, count):
        generator = np.random.default_rng(0)
        flat = np.sort(generator.choice(math.prod(shape), count, replace=False))
        indices, values = np.stack(np.unravel_index(flat, shape), axis=1), generator.random(count)
        ring, train = (
            trm.TensorRing.random(shape, rank, seed=0),
            trm.Observations(indices, values, shape),
        )
        data = indices, values, shape, ring.cores
        t = processor_times(
            problem=lambda: trm.CompletionProblem(trm.ProductUnfoldingManifold(shape, rank), train),
            gradient=gradient_of(*prepared(*data)),
            single=gradient_of(*prepared(*data, np.float32)),
            at=lambda: ring.at(indices[:: count // 3000][:3000]),
        )
        return [f"{shape}, {rank}, {count:,}", *(f"{1e3 * each:.2f}" for each in t.values())]

    sizes = [
        ((20,) * 4, 3, 3000),
        ((80, 25, 108), (3, 30, 3), 65_000),
        ((145, 145, 200), (8, 12, 8), 400_000),
    ]
    header = ["shape, rank, samples", "problem, ms", "gradient", "in float32", "`at`"]
    table(header, itertools.starmap(row, sizes))


def ranks():
    """Time odd ranks on the samples of `hyperspectral`."""
    indices, values, shape, _ = workloads.make("hyperspectral")

    def row(rank):
        cores = trm.TensorRing.random(shape, rank, seed=0).cores
        problem, new_point = prepared(indices, values, shape, cores)
        t = processor_times(
            base=lambda: workloads.baseline_gradient(indices, values, cores),
            gradient=gradient_of(problem, new_point),
        )
        return [str(rank), f"{1e3 * t['gradient']:.1f}", f"{t['base'] / t['gradient']:.0f}×"]

    table(["rank", "ms", "over NumPy"], map(row, [(6, 10, 3), (3, 30, 3), (1, 15, 15), (9, 9, 9)]))


def threads():
    """Time two threads against one, beside two separate gradients at once: the machine's limit."""

    def timed(call, count):
        with threadpool_limits(count, "openmp"):
            return workloads.best_time(call, 3)

    def row(name):
        data = workloads.make(name)
        call, twin = (gradient_of(*prepared(*data)) for _ in range(2))
        ratios = []
        with ThreadPoolExecutor(1) as pool:
            for _ in range(3 * ROUNDS):
                alone, split, other = timed(call, 1), timed(call, 2), pool.submit(timed, twin, 1)
                ratios.append([alone / split, 2 * alone / max(timed(call, 1), other.result())])
        return [name, *(f"{ratio:.2f}×" for ratio in np.median(ratios, axis=0))]

    header = ["workload", "two threads over one", "two separate gradients"]
    table(header, map(row, ["hyperspectral", "ratings", "scattered"]))


def solvers():
    """Time the paper's noiseless problem to a training error of 1e-10, set-up included."""
    train = cases.exact_ring((100, 100, 100), 6, 300_000, seed=0).train
    data = indices, values, _, cores = workloads.make("synthetic")
    gradient = gradient_of(*prepared(*data))

    def row(name, solver):
        results, ticks = [], []

        def tick(_):
            ticks[-1].append(time.process_time())

        def solve():
            observations = trm.Observations(train.indices, train.values, train.shape)
            manifold = trm.ProductUnfoldingManifold(train.shape, 6)
            ticks.append([])
            results.append(solver.run(trm.CompletionProblem(manifold, observations), callback=tick))

        t = processor_times(
            base=lambda: workloads.baseline_gradient(indices, values, cores),
            gradient=gradient,
            solve=solve,
        )
        assert results[0].history.training_error[-1] <= 1e-10
        steps = np.median(np.diff(ticks), axis=0)
        return [
            name,
            str(results[0].iterations),
            *(f"{step / t['gradient']:.2f}" for step in (np.median(steps), steps.mean())),
            f"{t['solve']:.2f}",
            f"{t['solve'] / t['base']:.1f}",
        ]

    rows = {
        "`SteepestDescent`": trm.SteepestDescent(tolerance=1e-10),
        "`ConjugateGradient`": trm.ConjugateGradient(tolerance=1e-10),
        "with `Armijo`": trm.ConjugateGradient(trm.Armijo(), tolerance=1e-10),
        "with `ExactLineSearch`": trm.ConjugateGradient(trm.ExactLineSearch(), tolerance=1e-10),
        "`LBFGS`": trm.LBFGS(tolerance=1e-10),
        "`GaussNewton`": trm.GaussNewton(tolerance=1e-10),
    }
    header = ["solver", "steps", "median step", "mean step", "seconds", "in NumPy gradients"]
    table(header, itertools.starmap(row, rows.items()))


def many_ratings(times):
    """Return `ratings` repeated for `times` as many users, shuffled."""
    indices, _, (users, movies, weeks), _ = workloads.make("ratings")
    generator, parts = np.random.default_rng(0), []
    for group in range(times):
        part = indices.astype(np.int32)
        part[:, 0] = part[:, 0] * times + group
        parts.append(part)
    indices, shape = np.concatenate(parts), (users * times, movies, weeks)
    generator.shuffle(indices.view("V12").ravel())
    return indices, generator.random(len(indices)), shape, trm.TensorRing.random(shape, 6, 0).cores


def scaling(times=10):
    """Time and weigh `ratings` with more users. Memory is all that the library allocates."""
    data = many_ratings(times)
    tracemalloc.start()
    began = time.process_time()
    large = gradient_of(*prepared(*data))
    seconds = time.process_time() - began
    large()
    held, peak = (size / len(data[1]) for size in tracemalloc.get_traced_memory())
    tracemalloc.stop()
    t = processor_times(small=gradient_of(*prepared(*workloads.make("ratings"))), large=large)
    header = [
        "samples",
        "set-up, s",
        "gradient, s",
        "over `ratings`",
        "peak bytes a sample",
        "held",
    ]
    figures = (
        f"{seconds:.1f}",
        f"{t['large']:.2f}",
        f"{t['large'] / t['small']:.1f}×",
        f"{peak:.0f}",
        f"{held:.0f}",
    )
    table(header, [[f"{len(data[1]):,}", *figures]])


def sampled_metric():
    """Fit an exact ring at the samples of `ratings` under two metrics, for up to 15 s."""
    indices, _, shape, _ = workloads.make("ratings")
    solver = trm.ConjugateGradient(max_iterations=10**6, tolerance=1e-4)

    def rows(rank):
        truth, noise = (trm.TensorRing.random(shape, rank, seed) for seed in (0, 1))
        train, test = trm.Observations(indices, truth.at(indices), shape).split(0.05, seed=0)
        pairs = zip(truth.cores, noise.cores, strict=True)
        starts = {"near": trm.TensorRing([a + 0.1 * (b - 0.5) for a, b in pairs]), "random": None}
        for start, sampled in itertools.product(starts, (False, True)):
            metric = trm.SampledMetric(train) if sampled else trm.PreconditionedMetric()
            tracemalloc.start()
            problem = trm.CompletionProblem(
                trm.ProductUnfoldingManifold(shape, rank, metric), train
            )
            began = time.process_time()
            result = solver.run(
                problem,
                initial_point=starts[start],
                test=test,
                callback=lambda _, began=began: time.process_time() > began + 15,
            )
            seconds = time.process_time() - began
            peak = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            errors = result.history.training_error[-1], result.history.test_error[-1]
            yield [
                f"{rank}, {start}, `{type(metric).__name__}`",
                str(result.iterations),
                f"{seconds:.1f}",
                *(f"{error:.1e}" for error in errors),
                f"{peak / 1e6:.0f}",
            ]

    header = ["rank, start, metric", "steps", "seconds", "training error", "test error", "peak MB"]
    table(header, itertools.chain(rows(3), rows(6)))


PARTS = {
    **{
        part.__name__: part
        for part in (kernels, jax, complex_rings, set_up, ranks, threads, solvers, scaling)
    },
    "sampled_metric": sampled_metric,
    "huge": lambda: scaling(125),  # 100 million samples
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--parts", nargs="+", choices=PARTS, default=list(PARTS)[:-1])
    keep_freed_memory()
    with threadpool_limits(1), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Some slices have no samples")
        for name in parser.parse_args().parts:
            PARTS[name]()
