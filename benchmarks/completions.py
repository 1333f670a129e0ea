"""The fills that are timed beside an earlier release, and on a second core."""

import functools
import time
import warnings

import cases
import gap_cases
import numpy as np
import scipy.signal
from threadpoolctl import threadpool_limits

import trmanifold as trm


def sensors(outage, folder, seed):
    """Simulate two years of 100 hourly sensors, which lose 30% in runs of `outage` hours.

    They share cycles and slow weather, and each has a level, a drift and a noise of its own.
    """
    rng, hours = np.random.default_rng(seed), np.arange(17_520)[:, None]

    def drifts(count, memory):
        steps = rng.normal(0, np.sqrt(1 - memory**2), (len(hours), count))
        return scipy.signal.lfilter([1], [1, -memory], steps, axis=0)

    shared = np.c_[np.sin(2 * np.pi * hours / [12, 24, 168, 8760]), drifts(6, 0.99) / 2]
    own = rng.normal(10, 3, 100) + 0.7 * drifts(100, 0.9) + 0.2 * drifts(100, 0)
    runs = (hours + rng.integers(outage, size=100)) // outage
    seen = np.take_along_axis(rng.random(own.shape) > 0.3, runs.clip(max=len(hours) - 1), 0)
    return gap_cases.GapCase(shared @ rng.normal(size=(10, 100)) + own, seen)


def indian_pines(folder, seed):
    cube = cases.indian_pines_cube()
    seen = np.random.default_rng(seed).random(cube.shape) < 0.1
    return gap_cases.GapCase(cube, seen, np.sqrt(np.mean(cube**2)))


TABLES = {
    "sensors": functools.partial(sensors, 1),
    "sensor-outages": functools.partial(sensors, 12),
}
CASES = gap_cases.CASES | TABLES | {"indian-pines": indian_pines}


@functools.lru_cache(1)
def loaded(name, folder, seed):
    """Return a case. A small fit first loads the libraries."""
    trm.complete(np.where(np.eye(9), np.nan, np.add.outer(range(9), range(9))))
    return CASES[name](folder, seed)


def timed(name, folder, seed, cores):
    """Return the error, and the seconds by the clock and of the processor."""
    case = loaded(name, folder, seed)
    data = case.data
    with threadpool_limits(cores), warnings.catch_warnings(action="ignore"):
        began = np.array([time.perf_counter(), time.process_time()])
        filled = trm.fill(data) if name in TABLES else trm.complete(data).filled()
        seconds = [time.perf_counter(), time.process_time()] - began
    return case.rmse(filled), *seconds
