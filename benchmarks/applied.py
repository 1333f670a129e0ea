"""`Fit.apply` beside a new fit: a fit to the first two thirds of a mode fills the last third.

Errors are RMSE on that third's hidden entries, and times are processor seconds on one thread.
"""

import argparse
import time
import warnings
from pathlib import Path

import numpy as np
from gap_cases import CASES, PACKAGED, GapCase
from timing import table

import trmanifold as trm

MODES = {
    "sea-clouds": 0,
    "height-clouds": 0,
    "weather-outages": 1,
    "freeway-80": 1,
    "metro-days-30": 1,
    "metro-entries": 1,
}


def scored(function, case):
    began = time.process_time()
    fit = function(case.data)
    return case.rmse(fit.filled()), time.process_time() - began, fit


def row(name, whole):
    mode = MODES[name]
    parts = (np.split(x, [2 * x.shape[mode] // 3], mode) for x in (whole.truth, whole.seen))
    early, late = (GapCase(*part, whole.unit) for part in zip(*parts, strict=True))
    fit = trm.complete(early.data)
    error, seconds, applied = scored(lambda data: fit.apply(data, mode), late)
    fresh_error, fresh_seconds, _ = scored(trm.complete, late)
    low, high = applied.interval()
    covered = ((low <= late.truth) & (late.truth <= high))[late.hidden].mean()
    return [name, f"{error / fresh_error:.2f}", f"{fresh_seconds / seconds:.0f}", f"{covered:.0%}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, help="has Hangzhou_tensor.mat, ngsim.npz")
    parser.add_argument("--seed", type=int, default=7, help="of the masks")
    options = parser.parse_args()
    names = [name for name in MODES if options.data or name in PACKAGED]
    with warnings.catch_warnings(action="ignore"):
        rows = (row(name, CASES[name](options.data, options.seed)) for name in names)
        table(["Case", "Error over a new fit's", "Times as fast", "90% intervals cover"], rows)
