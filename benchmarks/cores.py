"""`complete` on one core and on two: wall seconds, so run it on an idle machine."""

import argparse
import time
import warnings

import cases
import gap_cases
import numpy as np
import threadpoolctl
from timing import table

import trmanifold as trm


def sensors():
    """Simulate two years of 100 hourly sensors with shared cycles and drifts, and lose 30%."""
    rng, hours = np.random.default_rng(0), np.arange(17_520)[:, None]
    cycles = np.sin(2 * np.pi * hours / [12, 24, 168, 8760]) @ rng.normal(size=(4, 100))
    drifts = 0.02 * rng.normal(size=(17_520, 6)).cumsum(axis=0) @ rng.normal(size=(6, 100))
    truth = cycles + drifts + 0.3 * rng.normal(size=cycles.shape)
    return gap_cases.GapCase(truth, rng.random(truth.shape) > 0.3)


def of_gaps(case):
    return case.data, lambda fit: case.rmse(fit.filled())


def of_samples(case):
    return case.train, lambda fit: case.relative_error(fit.predict(case.test.indices))


CASES = {
    "sea-clouds": lambda: of_gaps(gap_cases.sea_clouds(None, 0)),
    "indian-pines": lambda: of_samples(cases.indian_pines()),
    "sensors": lambda: of_gaps(sensors()),
}


def row(name):
    (data, error), cells, seconds = CASES[name](), [name], []
    for cores in 1, 2:
        with threadpoolctl.threadpool_limits(cores), warnings.catch_warnings(action="ignore"):
            began = time.perf_counter()
            fit = trm.complete(data, progress=False)
            seconds.append(time.perf_counter() - began)
        cells.append(f"{error(fit):.4g}, {seconds[-1]:.1f} s")
    return [*cells, f"{seconds[0] / seconds[1]:.2f}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    table(["Case", "One core", "Two cores", "Speed-up"], map(row, parser.parse_args().cases))
