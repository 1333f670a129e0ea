"""The paper's methods by name, ours and the baselines, behind one kind of outcome."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import baselines
import numpy as np

import trmanifold as trm
from trmanifold._problem.start import random_start

SOLVERS = {
    "TR-RGD": trm.SteepestDescent,
    "TR-RGD (exact)": partial(trm.SteepestDescent, trm.ExactLineSearch()),
    "TR-RCG": trm.ConjugateGradient,
    "TR-GD": trm.SteepestDescent,
    "TR-ALS": trm.AlternatingLeastSquares,
}
BASELINES = {
    "TT-RCG": baselines.tt_rcg,
    "CP-WOPT": baselines.cp_wopt,
    "geomCG": baselines.geom_cg,
    "HaLRTC": baselines.halrtc,
}
# The paper gives no value for δ. This one only keeps the metric positive definite.
PLAIN_METRIC = trm.PreconditionedMetric(delta=1e-10)
PLAIN_OPTIONS = {
    "TR-RCG": {"line_searcher": trm.Armijo(), "restart_margin": 0.0},
    "TR-ALS": {"damped": False},
}
TIMES = "Times of TT-RCG, CP-WOPT, geomCG and HaLRTC are those of our NumPy implementations."


@dataclass(frozen=True)
class Outcome:
    """A fitted model, with the times and relative errors of its start and of each iteration."""

    predict: Callable
    parameters: int
    times: np.ndarray
    training_errors: np.ndarray
    test_errors: np.ndarray | None

    @property
    def iterations(self):
        return len(self.times) - 1


def fit_ring(name, train, rank, *, test=None, regularization=0.0, plain=False, seed=0, **rules):
    """Run one of `SOLVERS`; `plain` turns off all that we add to the paper's methods."""
    metric = trm.EuclideanMetric() if name == "TR-GD" else PLAIN_METRIC if plain else None
    options = PLAIN_OPTIONS.get(name, {}) if plain else {}
    problem = ring_problem(train, rank, metric, regularization)
    solver = SOLVERS[name](**options, **rules)
    # At the data's own norm, as the baselines start.
    start = random_start(problem.cost.summary, problem.manifold.rank, np.random.default_rng(seed))
    result = solver.run(problem, initial_point=start, test=test)
    manifold, history = problem.manifold, result.history
    predict = manifold.to_ring(result.point).at
    return Outcome(predict, manifold.dim, history.time, history.training_error, history.test_error)


def ring_problem(train, rank, metric, regularization):
    manifold = trm.ProductUnfoldingManifold(train.shape, rank, metric)
    with warnings.catch_warnings():
        # Rarely rated movies have no training sample, here as in the paper.
        warnings.filterwarnings("ignore", "Some slices have no samples")
        return trm.CompletionProblem(manifold, train, regularization)


def fit_baseline(name, train, rank, *, test=None, **rules):
    pair = None if test is None else (test.indices, test.values)
    result = BASELINES[name](train.indices, train.values, train.shape, rank, test=pair, **rules)
    return Outcome(result.predict, result.parameter_count, *np.array(result.history).T)


def fit(name, train, rank, *, regularization=0.0, **options):
    """Run any method. The baselines have no regularization."""
    if name in BASELINES:
        return fit_baseline(name, train, rank, **options)
    return fit_ring(name, train, rank, regularization=regularization, **options)


def matched_ranks(shape, ring_rank, tucker_proportions):
    """Return each method's rank, for the parameter count nearest to that of an order-3 ring."""
    target = trm.ProductUnfoldingManifold(shape, ring_rank).dim
    sizes = range(1, max(shape) + 1)

    def nearest(ranks, count):
        return min(ranks, key=lambda rank: abs(count(rank) - target))

    def tucker(size):
        wanted = (math.ceil(size * r / max(tucker_proportions)) for r in tucker_proportions)
        return tuple(map(min, wanted, shape))

    trains = ((1, min(size, shape[0]), min(size, shape[2]), 1) for size in sizes)
    return dict.fromkeys(SOLVERS, ring_rank) | {
        "TT-RCG": nearest(trains, lambda rank: np.multiply(rank[:-1], rank[1:]) @ shape),
        "CP-WOPT": round(target / sum(shape)),
        "geomCG": nearest(map(tucker, sizes), lambda rank: math.prod(rank) + np.dot(rank, shape)),
        "HaLRTC": None,
    }
