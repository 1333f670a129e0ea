"""Speed beside an earlier release, on one thread: gradients and steps, and with --data fills.

Each release runs in its own process. Install the earlier one with ``pip install --target FOLDER``.
Run this under ``taskset -c 0``: the two fills then share a core, and so its changes of speed.
"""

import argparse
import functools
import multiprocessing
import statistics
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_limits
from timing import table, time_per_call

TURNS, STEPS = range(9), 30


@functools.lru_cache(1)
def _work(name):
    import workloads

    import trmanifold as trm

    warnings.simplefilter("ignore")
    threadpool_limits(1)
    problem, new_point = workloads.prepared(*workloads.make(name))
    solver = trm.ConjugateGradient(max_iterations=STEPS, min_relative_change=0)
    steps = functools.partial(solver.run, problem, initial_point=problem.initial_point(seed=0))
    assert steps().iterations == STEPS
    return {"gradient": workloads.gradient_of(problem, new_point), "steps": steps}


def _turn(name, kind):
    return time_per_call(_work(name)[kind], time.process_time)


def _fill(*case):
    import completions

    return completions.timed(*case, cores=1)


def _prefer(folders):
    sys.path[:0] = folders


def kernel_row(pools, name):
    """Let the two releases take turns, and give the median ratio of their processor times."""

    def ratio(kind):
        turns = ([pool.submit(_turn, name, kind).result() for pool in pools] for _ in TURNS)
        return f"{statistics.median(before / now for before, now in turns):.2f}×"

    return name, ratio("gradient"), ratio("steps")


def fill_row(pools, name, folder, seeds):
    """Give geometric means over the masks."""
    runs = ([pool.submit(_fill, name, folder, seed) for pool in pools] for seed in seeds)
    old, new = np.exp(np.log([[run.result() for run in pair] for pair in runs]).mean(axis=0))
    seconds = f"{old[2]:.1f} s", f"{new[2]:.1f} s"
    return name, *seconds, f"{old[2] / new[2]:.2f}×", f"{new[0] / old[0]:.3f}"


def main():
    # Only here, as each child must choose its own release.
    from completions import CASES
    from workloads import WORKLOADS

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="the folder of the earlier release")
    parser.add_argument("--workloads", nargs="*", choices=WORKLOADS, default=list(WORKLOADS))
    parser.add_argument("--data", type=Path, help="has Hangzhou_tensor.mat and ngsim.npz")
    parser.add_argument("--cases", nargs="+", choices=CASES, default=list(CASES))
    parser.add_argument("--seeds", nargs="+", type=int, default=[7, 8], help="of the masks")
    options = parser.parse_args()
    start = functools.partial(ProcessPoolExecutor, 1, multiprocessing.get_context("spawn"), _prefer)
    with start([[str(options.earlier)]]) as old, start([[]]) as new:
        heads = ["As fast", "A gradient", f"{STEPS} steps of ConjugateGradient"]
        table(heads, (kernel_row((old, new), name) for name in options.workloads))
        if options.data:
            rows = (fill_row((old, new), n, options.data, options.seeds) for n in options.cases)
            table(["Case", "Earlier", "Now", "As fast", "Error over the earlier"], rows)


if __name__ == "__main__":
    main()
