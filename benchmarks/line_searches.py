"""Pymanopt's optimizers on the paper's noiseless problem, by line search and by start.

Usage: python benchmarks/line_searches.py [number of seeds]
"""

import sys

import cases
import numpy as np
from pymanopt.optimizers import ConjugateGradient, SteepestDescent
from timing import table

import trmanifold as trm

SHAPE, RANK, SAMPLES, MAX_ITERATIONS, SOLVED = (100, 100, 100), 6, 300_000, 500, 1e-9
DEFAULT, MATCHED = "`initial_point`", "At the data's norm"
RUNS = [
    (SteepestDescent, None, DEFAULT),
    (SteepestDescent, None, MATCHED),
    (SteepestDescent, trm.Armijo, MATCHED),
    (ConjugateGradient, None, DEFAULT),
    (ConjugateGradient, trm.ParabolicLineSearch, DEFAULT),
]


def measure(seed):
    """Yield each run's iterations and test error."""
    case = cases.exact_ring(SHAPE, RANK, SAMPLES, seed)
    manifold = trm.ProductUnfoldingManifold(SHAPE, RANK)
    problem = trm.CompletionProblem(manifold, case.train)
    point = problem.initial_point(seed)
    norm = np.linalg.norm(case.train.values) * np.sqrt(np.prod(SHAPE) / SAMPLES)
    factor = (norm / manifold.to_ring(point).norm()) ** (1 / len(SHAPE))
    starts = {DEFAULT: point, MATCHED: [factor * matrix for matrix in point]}
    for optimizer, search, start in RUNS:
        result = optimizer(
            line_searcher=search and search(), max_iterations=MAX_ITERATIONS, verbosity=0
        ).run(problem, initial_point=starts[start])
        misfit = manifold.to_ring(result.point).at(case.test.indices) - case.test.values
        yield result.iterations, np.linalg.norm(misfit) / np.linalg.norm(case.test.values)


def rows(seeds):
    figures = np.array([list(measure(seed)) for seed in range(seeds)]).transpose(1, 2, 0)
    for (optimizer, search, start), (iterations, errors) in zip(RUNS, figures, strict=True):
        yield (
            f"`{optimizer.__name__}`",
            f"`{search.__name__}`" if search else "Stock",
            start,
            f"{(errors < SOLVED).sum()} of {seeds}",
            f"{iterations.min():.0f} to {iterations.max():.0f}",
        )


if __name__ == "__main__":
    header = ["Optimizer", "Line search", "Start", "Solved", "Iterations"]
    table(header, rows(int(sys.argv[1]) if len(sys.argv) > 1 else 5))
