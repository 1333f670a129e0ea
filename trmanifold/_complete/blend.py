"""The mixture of models that predicts the held-out samples best."""

import itertools

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._complete.judge import Judge

_CHANCE = 0.15  # over the root of the number of groups: what a further model gains by luck


def shares(predictions: HostArray, judge: Judge, groups: HostArray) -> HostArray:
    """Return non-negative shares of sum 1 for the rows of `predictions`.

    A model comes in only if it lowers the error by more than chance would, and the first wins ties.
    """
    misses = np.stack([judge.misses(row) for row in predictions]) / judge.unit
    products = (misses * judge.weights) @ misses.T
    by_group = np.bincount(np.unique(groups, return_inverse=True)[1], judge.weights)
    chance = max(judge.margin, _CHANCE * float(np.linalg.norm(by_group)))
    best, least = np.eye(len(misses))[0], judge.error(predictions[0])
    for count in range(1, len(misses) + 1):
        needed = (1 - (chance if count > 1 else judge.margin)) * least
        for chosen in map(list, itertools.combinations(range(len(misses)), count)):
            mixture = np.zeros(len(misses))
            mixture[chosen] = np.linalg.pinv(products[np.ix_(chosen, chosen)]).sum(axis=1)
            if (mixture[chosen] > 0).all():
                mixture /= mixture.sum()
                if (error := judge.error(mixture @ predictions)) < min(needed, least):
                    best, least = mixture, error
    return np.asarray(best)
