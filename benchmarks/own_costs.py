"""Our solvers and Pymanopt's on costs written with autograd, under both metrics.

A cell gives the median error after 100 steps, the runs that reach the goal, and their median steps
and processor seconds to get there. With --ablation our solvers lose one of their aids at a time.

    OMP_NUM_THREADS=1 python benchmarks/own_costs.py [--ablation] [--seeds 5] [--costs stiefel]
"""

import argparse
import contextlib
import runpy
import time
from pathlib import Path
from unittest import mock

import autograd.numpy as anp
import numpy as np
import pymanopt
from pymanopt.manifolds import Product, Stiefel
from timing import table

import trmanifold as trm
from trmanifold._solvers import conditioning, objective

STEPS, GOAL = 100, 1e-5
ISING = runpy.run_path(str(Path(__file__).parents[1] / "docs" / "examples" / "ising.py"))
THEIRS = pymanopt.optimizers.ConjugateGradient(max_iterations=STEPS + 1, verbosity=0)
OURS = {
    "`ConjugateGradient`": trm.ConjugateGradient(max_iterations=STEPS),
    "`LBFGS`": trm.LBFGS(max_iterations=STEPS),
}
WITHOUT = {
    "Nothing": contextlib.nullcontext(),
    "Damping": mock.patch.object(objective, "damped", lambda *arguments: arguments[3]),
    "Balance": mock.patch.object(conditioning.Balance, "measure", return_value=None),
}


def ising(metric, seed):
    """Return the problem, a start and the map from costs to errors."""
    problem = ISING["problem_under"](metric, seed)
    return problem, problem.manifold.random_point(), lambda cost: 1 - cost / ISING["ground"]


def dense(point):
    return anp.einsum("iba,jcb,kac->ijk", *(anp.reshape(x, (-1, 2, 2)) for x in point))


def normal_ring(shape, generator):
    return dense([generator.standard_normal((size, 4)) for size in shape])


def poisson(metric, seed):
    """Fit the logarithms of known rates."""
    logs = normal_ring((10, 10, 10), np.random.default_rng([seed, 1]))
    rates = np.exp(logs / (2 * logs.std()))
    manifold = trm.ProductUnfoldingManifold(logs.shape, 2, metric, seed=seed)

    @pymanopt.function.autograd(manifold)
    def cost(*point):
        tensor = dense(point)
        return anp.mean(anp.exp(tensor) - rates * tensor)

    least = np.mean(rates - rates * np.log(rates))
    return pymanopt.Problem(manifold, cost), manifold.random_point(), lambda cost: cost - least


def stiefel(metric, seed):
    """Fit a ring whose first mode is mapped by orthonormal columns."""
    generator = np.random.default_rng([seed, 2])
    basis, guess = np.linalg.qr(generator.standard_normal((2, 20, 6)))[0]
    target = np.tensordot(basis, normal_ring((6, 10, 10), generator), 1)
    rings = trm.ProductUnfoldingManifold((6, 10, 10), 2, metric, seed=seed)
    product = Product([rings, Stiefel(20, 6)])

    @pymanopt.function.autograd(product)
    def cost(first, second, third, columns):
        return anp.sum((dense([columns @ first, second, third]) - target) ** 2)

    start = [rings.random_point(), guess]
    return pymanopt.Problem(product, cost), start, lambda cost: cost / np.sum(target**2)


def cell(optimizer, make, metric, seeds):
    ends, reached = [], []
    for seed in range(seeds):
        problem, start, error = make(metric, seed)
        with mock.patch("time.perf_counter", time.process_time), np.errstate(all="ignore"):
            history = trm.record(optimizer, problem, initial_point=start).history
        errors = error(history.cost)
        ends.append(abs(errors[-1]))
        reached += [(k, history.time[k]) for k in np.flatnonzero(errors < GOAL)[:1]]
    effort = ", {:.0f}, {:.2f} s".format(*np.median(reached, axis=0)) if reached else ""
    return f"{np.median(ends):.0e} ({len(reached)}{effort})"


def rows(costs, seeds):
    for name, optimizer in {"Pymanopt's CG": THEIRS, **OURS}.items():
        for label, metric in ("default", None), ("Euclidean", trm.EuclideanMetric()):
            yield name, label, *(cell(optimizer, make, metric, seeds) for make in costs)


def ablation(costs, seeds):
    for name, solver in OURS.items():
        for label, patch in WITHOUT.items():
            with patch:
                yield name, label, *(cell(solver, make, None, seeds) for make in costs)


COSTS = {"ising": ising, "poisson": poisson, "stiefel": stiefel}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ablation", action="store_true")
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--costs", nargs="+", choices=COSTS, default=COSTS)
    options = parser.parse_args()
    header = ["Optimizer", "Without" if options.ablation else "Metric"]
    header += [name.title() for name in options.costs]
    costs = [COSTS[name] for name in options.costs]
    table(header, (ablation if options.ablation else rows)(costs, options.seeds))
