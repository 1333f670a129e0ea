"""What the quotient costs, and how many samples a uniform ring saves.

Usage: OMP_NUM_THREADS=1 python benchmarks/geometry.py
"""

import itertools
import time
import warnings

import cases
import numpy as np
import pymanopt
from timing import table

import trmanifold as trm

SEEDS, RECOVERED = range(5), 1e-4
OPTIMIZERS = {
    "`ConjugateGradient`": trm.ConjugateGradient(tolerance=1e-10),
    "`LBFGS`": trm.LBFGS(tolerance=1e-10),
    "`GaussNewton`": trm.GaussNewton(tolerance=1e-10),
    "Pymanopt's `TrustRegions`": pymanopt.optimizers.TrustRegions(max_iterations=40, verbosity=0),
}


def solved(optimizer, manifold, train, test, seed):
    """Return the steps, the processor seconds, and whether the ring was recovered."""
    problem, began = trm.CompletionProblem(manifold, train), time.process_time()
    result = optimizer.run(problem, initial_point=problem.initial_point(seed))
    seconds = time.process_time() - began
    misfit = manifold.to_ring(result.point).at(test.indices) - test.values
    error = np.linalg.norm(misfit) / np.linalg.norm(test.values)
    return result.iterations, seconds, error < RECOVERED


def quotient_rows(shape=(40, 40, 40), rank=3, samples=12_800):
    data = [cases.exact_ring(shape, rank, samples, seed) for seed in SEEDS]
    manifolds = trm.ProductUnfoldingManifold(shape, rank), trm.QuotientRingManifold(shape, rank)
    for name, optimizer in OPTIMIZERS.items():
        runs = np.array(
            [
                [solved(optimizer, manifold, case.train, case.test, seed) for manifold in manifolds]
                for seed, case in enumerate(data)
            ]
        )
        steps, seconds, _ = np.median(runs, axis=0).T
        recovered = runs[:, :, 2].sum(axis=0)
        columns = zip((".0f", ".3f", ".0f"), (steps, seconds, recovered), strict=True)
        yield name, *(f"{a:{form}}, {b:{form}}" for form, (a, b) in columns)


def uniform_rows(counts, size=20, order=4, rank=2, seeds=range(10)):
    shape, solver = (size,) * order, trm.LBFGS(tolerance=1e-8, max_iterations=300)
    for kind in trm.UniformRingManifold, trm.ProductUnfoldingManifold:
        manifold, recovered = kind(shape, rank), dict.fromkeys(counts, 0)
        for count, seed in itertools.product(counts, seeds):
            rng = np.random.default_rng(seed)
            ring = trm.TensorRing([rng.random((rank, size, rank))] * order)
            chosen = rng.choice(size**order, count + 1000, replace=False)
            parts = np.split(np.transpose(np.unravel_index(chosen, shape)), [count])
            train, test = (trm.Observations(part, ring.at(part), shape) for part in parts)
            recovered[count] += solved(solver, manifold, train, test, seed)[2]
        yield f"`{kind.__name__}`", manifold.dim, *recovered.values()


if __name__ == "__main__":
    warnings.filterwarnings("ignore", "Some slices have no samples")
    table(["Optimizer", "Steps", "Seconds", f"Recovered, of {len(SEEDS)}"], quotient_rows())
    COUNTS = 100, 150, 200, 300, 400, 600, 800, 1200, 3200
    table(["Manifold", "Parameters", *map(str, COUNTS)], uniform_rows(COUNTS))
