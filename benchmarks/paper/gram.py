"""The appendix: TR-RGD on the ratings with the Gram recursion, and with W≠k formed explicitly."""

from typing import NamedTuple

import cases
import numpy as np

import trmanifold as trm

from . import files, methods, movielens
from .report import Report, legend, panels


class Settings(NamedTuple):
    rank: int
    iterations: int


SCALES = {"quick": Settings(2, 3), "default": Settings(6, 21), "full": Settings(6, 81)}


class ExplicitMetric(trm.Metric):
    """The paper's metric on an order-3 ring, from every row of W≠k."""

    def matrices(self, manifold, point):
        cores = manifold.to_ring(point).cores
        grams = (_gram(cores[k - 2], cores[k - 1]) for k in range(3))
        return [gram + methods.PLAIN_METRIC.delta * np.eye(len(gram)) for gram in grams]


def _gram(following, preceding):
    # One slice's rows at a time: for MovieLens 1M all of W≠3 takes over 6 GB.
    slices = np.ascontiguousarray(preceding.transpose(1, 0, 2))
    blocks = ((first @ slices).reshape(len(slices), -1) for first in following.transpose(1, 0, 2))
    return sum(block.T @ block for block in blocks)


def run(settings, data, parts):
    path = files.ratings(data)
    case = cases.movielens(path)
    solver = trm.SteepestDescent(max_iterations=settings.iterations)
    figure, [[panel]] = panels(1, 1, (6, 3.4))

    def history(label, metric):
        problem = methods.ring_problem(case.train, settings.rank, metric, movielens.REGULARIZATION)
        steps = solver.run(problem, test=case.test).history
        panel.semilogy(steps.time, "o-", label=label)
        return steps

    slow, fast = history("explicit", ExplicitMetric()), history("recursion", methods.PLAIN_METRIC)
    panel.set(xlabel="iteration", ylabel="seconds so far")
    legend(figure)
    rows = [
        {
            "Iteration": k,
            "Seconds, explicit": slow.time[k],
            "Seconds, recursion": fast.time[k],
            # Leave out the start, as the paper does.
            "Speed-up": (slow.time[k] - slow.time[0]) / (fast.time[k] - fast.time[0]),
            "Test error, explicit": slow.test_error[k],
            "Test error, recursion": fast.test_error[k],
        }
        for k in range(1, min(len(slow), len(fast)))
    ]
    return Report(f"{path.name}: shape {case.train.shape}, rank {settings.rank}.", rows, figure)
