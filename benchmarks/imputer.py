"""`RingImputer` beside scikit-learn's imputers, on scikit-learn's own tables.

Each is fitted to 70% of the rows and fills the others, with a fifth of all cells hidden. Errors are
RMSE in each column's standard deviations, averaged over the masks; times are processor seconds.
"""

import argparse
import time
import warnings

import numpy as np
from sklearn import datasets
from sklearn.experimental import enable_iterative_imputer  # noqa: F401
from sklearn.impute import IterativeImputer, KNNImputer
from timing import table

from trmanifold.sklearn import RingImputer

TABLES = "iris", "wine", "diabetes", "breast_cancer", "digits"
IMPUTERS = RingImputer, IterativeImputer, KNNImputer


def score(imputer, name, seed):
    rng = np.random.default_rng(seed)
    truth = rng.permutation(getattr(datasets, f"load_{name}")().data)
    units = np.where(truth.std(axis=0) > 0, truth.std(axis=0), 1)
    if imputer is not RingImputer:  # the peers do better on standardised columns
        truth, units = truth / units, 1
    hidden, cut = rng.random(truth.shape) < 0.2, len(truth) * 7 // 10
    gappy, began = np.where(hidden, np.nan, truth), time.process_time()
    misses = (imputer().fit(gappy[:cut]).transform(gappy[cut:]) - truth[cut:]) / units
    return np.sqrt(np.mean(misses[hidden[cut:]] ** 2)), time.process_time() - began


def row(name, seeds):
    runs = (np.mean([score(i, name, seed) for seed in seeds], axis=0) for i in IMPUTERS)
    return [name, *(f"{error:.3f}, {seconds:.1f} s" for error, seconds in runs)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, nargs="+", default=range(10, 13))
    seeds = parser.parse_args().seeds
    with warnings.catch_warnings(action="ignore"):
        table(["Table", *(i.__name__ for i in IMPUTERS)], (row(name, seeds) for name in TABLES))
