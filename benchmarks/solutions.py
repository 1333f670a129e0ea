"""Processor seconds to a test error of 1e-8, beside Pymanopt, JAX and TensorLy.

A cell gives the median over the seeds that get there within 1,000 steps, and their number. Making
the problem and finding the start count; JAX's compilation and measuring the error do not.
TensorLy's ring ALS takes no mask, so it is given the whole tensor.

    OMP_NUM_THREADS=1 taskset -c 0 python benchmarks/solutions.py [number of seeds]
"""

import functools
import sys
import time
from unittest import mock

import numpy as np
import pymanopt
from starts import sample
from timing import table

import trmanifold as trm

GOAL, STEPS = 1e-8, 1000
PROBLEMS = {
    "The paper's": ("positive", (100,) * 3, 6, 300_000),
    "Order 6": ("normal", (6,) * 6, 2, 2900),
    "Ill-conditioned": ("skewed", (10,) * 4, 2, 1900),
}


def seconds(optimizer, problem, start, test):
    with mock.patch("time.perf_counter", time.process_time), np.errstate(all="ignore"):
        history = trm.record(optimizer, problem, initial_point=start, test=test).history
    return history.time[history.test_error < GOAL].min(initial=np.inf)


def stock_cg(problem, start):
    """Return Pymanopt's CG, with thresholds that let it get to the goal and little further."""
    first = problem.manifold.norm(start, problem.riemannian_gradient(start))
    return pymanopt.optimizers.ConjugateGradient(
        max_iterations=STEPS, min_gradient_norm=1e-10 * first, min_step_size=1e-14, verbosity=0
    )


def on_our_problem(solver, method, case, truth, seed):
    began = time.process_time()
    manifold = trm.ProductUnfoldingManifold(truth.shape, truth.rank)
    problem = trm.CompletionProblem(manifold, case.train)
    start = problem.initial_point(seed, method)
    spent = time.process_time() - began
    ours = solver and solver(tolerance=GOAL / 100, max_iterations=STEPS)
    return spent + seconds(ours or stock_cg(problem, start), problem, start, case.test)


def on_jax(case, truth, seed):
    """Use a jitted cost that forms the whole tensor and masks it."""
    import jax

    train, rank = case.train, truth.rank[0]
    target, mask = np.zeros((2, *truth.shape))
    target[tuple(train.indices.T)], mask[tuple(train.indices.T)] = train.values, 1

    def joined(left, right):
        return jax.numpy.einsum("iba,jcb->ijca", left, right).reshape(-1, rank, rank)

    def cost(*point):
        slices, half = [matrix.reshape(-1, rank, rank) for matrix in point], len(point) // 2
        halves = (functools.reduce(joined, part) for part in (slices[:half], slices[half:]))
        tensor = jax.numpy.einsum("iba,jab->ij", *halves).reshape(mask.shape)
        return ((mask * tensor - target) ** 2).sum() / 2

    manifold = trm.ProductUnfoldingManifold(truth.shape, rank, trm.EuclideanMetric())
    value, slope = jax.jit(cost), jax.jit(jax.grad(cost, range(len(truth.shape))))
    function = pymanopt.function.numpy(manifold)
    problem = pymanopt.Problem(
        manifold,
        function(lambda *point: float(value(*point))),
        euclidean_gradient=function(lambda *point: list(map(np.asarray, slope(*point)))),
    )
    start = trm.CompletionProblem(manifold, train).initial_point(seed)
    problem.cost(start)  # to compile it; stock_cg compiles the gradient
    return seconds(stock_cg(problem, start), problem, start, case.test)


def tensorly_als(case, truth, seed):
    from tensorly.decomposition import tensor_ring_als

    tensor, ranks, reached = truth.full(), [*truth.rank, truth.rank[0]], []

    def done(ring, _):
        nonlocal began
        now = time.process_time()
        if case.relative_error(trm.TensorRing(list(ring)).at(case.test.indices)) < GOAL:
            reached.append(now - began)
        began += time.process_time() - now
        return bool(reached)

    began = time.process_time()
    tensor_ring_als(tensor, ranks, "normal_eq", STEPS, 0, random_state=seed, callback=done)
    return min(reached, default=np.inf)


METHODS = {
    "`LBFGS`": functools.partial(on_our_problem, trm.LBFGS, "random"),
    "`GaussNewton`": functools.partial(on_our_problem, trm.GaussNewton, "random"),
    "The race, then `GaussNewton`": functools.partial(on_our_problem, trm.GaussNewton, "race"),
    "Pymanopt's CG on our problem": functools.partial(on_our_problem, None, "random"),
    "Pymanopt's CG on a JAX cost, Euclidean metric": on_jax,
    "TensorLy's ALS, on the whole tensor": tensorly_als,
}


def rows(seeds):
    data = [[sample(*problem, seed) for seed in range(seeds)] for problem in PROBLEMS.values()]
    for name, method in METHODS.items():
        times = np.array([[method(*each, seed) for seed, each in enumerate(d)] for d in data])
        solved = [row[np.isfinite(row)] for row in times]
        yield name, *(f"{np.median(t):.2g} ({len(t)})" if len(t) else "none" for t in solved)


if __name__ == "__main__":
    table(["Method", *PROBLEMS], rows(int(sys.argv[1]) if len(sys.argv) > 1 else 5))
