"""Speed beside an earlier release; with --data also that of `complete`, on threads and by size.

Each release runs in its own process. Install the earlier one with ``pip install --target FOLDER``.
"""

import argparse
import functools
import json
import multiprocessing
import os
import statistics
import subprocess
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

from threadpoolctl import threadpool_limits
from timing import table, time_per_call

ROUNDS, TURNS, STEPS = range(5), range(9), 30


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


def _prefer(folders):
    sys.path[:0] = folders


def kernels(earlier, names):
    """Let the two releases take turns, and print the median ratio of their processor times."""
    context = multiprocessing.get_context("spawn")
    old, new = (ProcessPoolExecutor(1, context, _prefer, [each]) for each in ([str(earlier)], []))

    def ratio(*work):
        turns = ([pool.submit(_turn, *work).result() for pool in (old, new)] for _ in TURNS)
        return f"{statistics.median(before / now for before, now in turns):.2f}×"

    with old, new:
        rows = ((name, ratio(name, "gradient"), ratio(name, "steps")) for name in names)
        table(["As fast", "A gradient", f"{STEPS} steps of ConjugateGradient"], rows)


def _case(name, seed, folder):
    import cases
    import gap_cases

    if name == "Indian Pines":
        return cases.indian_pines()
    if name == "exp(-‖x‖)":
        return cases.function("exp(-|x|)", 0.01, seed)
    if name == "metro-entries":
        case = gap_cases.CASES[name](folder, seed)
        return cases.from_masks(case.truth, case.seen, case.seen | case.hidden)
    size = int(name)
    return cases.exact_ring((size, 60, 60), 4, 720 * size, seed, noise=0.02)


def _child(name, seed, folder):
    import resource

    import pymanopt  # noqa: F401

    began = time.perf_counter()
    import trmanifold as trm

    if name == "small":
        import numpy as np

        rng = np.random.default_rng(0)
        data = rng.random((20, 2)) @ rng.random((2, 20)) + 0.01 * rng.normal(size=(20, 20))
        trm.complete(np.where(rng.random((20, 20)) < 0.7, data, np.nan))
        return {"clock": time.perf_counter() - began}
    case = _case(name, int(seed), folder)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    clock, processor = time.perf_counter(), time.process_time()
    fit = trm.complete(case.train)
    return {
        "clock": time.perf_counter() - clock,
        "processor": time.process_time() - processor,
        "memory": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - memory,
        "error": case.relative_error(fit.predict(case.test.indices)),
    }


def completions(earlier, data):
    """Time `complete`, each run in a fresh process."""

    def run(name, seed=0, threads=1, **settings):
        settings = {**os.environ, "OMP_NUM_THREADS": str(threads), **settings}
        command = [sys.executable, "-Wignore", __file__, "--child", name, str(seed), data]
        return json.loads(subprocess.check_output(command, env=settings))

    def earlier_and_now(name, seeds):
        pairs = [(run(name, s, PYTHONPATH=str(earlier)), run(name, s)) for s in seeds]
        old, new = (
            {key: statistics.median(each[key] for each in runs) for key in runs[0]}
            for runs in zip(*pairs, strict=True)
        )
        return old, new, f"{old['processor'] / new['processor']:.2f}×"

    def row(name, seeds):
        *runs, ratio = earlier_and_now(name, seeds)
        return name, *(f"{each['error']:.3g}, {each['processor']:.1f} s" for each in runs), ratio

    def thread_gains():
        one, two = (run("Indian Pines", threads=threads)["clock"] for threads in (1, 2))
        with ThreadPoolExecutor(2) as pool:
            both = max(each["clock"] for each in pool.map(run, ["Indian Pines"] * 2))
        return one / two, 2 * one / both

    compared = {"Indian Pines": [0], "metro-entries": [0], "exp(-‖x‖)": range(5)}
    table(["Case", "Earlier", "Now", "As fast"], (row(*item) for item in compared.items()))
    gains = map(statistics.median, zip(*(thread_gains() for _ in ROUNDS), strict=True))
    print("\nIndian Pines by the clock: two threads {:.2f}×, two processes {:.2f}×".format(*gains))
    small, large = run("100"), run("1000")
    growth = (large[key] / small[key] for key in ("processor", "memory"))
    print("Ten times the samples and entries: {:.1f}× the time, {:.1f}× the memory".format(*growth))
    print(f"Import, and a 20 × 20 matrix: {run('small')['clock']:.2f} s beyond importing Pymanopt")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("earlier", type=Path, help="the folder of the earlier release")
    parser.add_argument("--workloads", nargs="*", help="by default all of workloads.py")
    parser.add_argument("--data", type=Path, help="a folder that has Hangzhou_tensor.mat")
    options = parser.parse_args()
    from workloads import WORKLOADS  # only here, as each child must choose its own release

    kernels(options.earlier, WORKLOADS if options.workloads is None else options.workloads)
    if options.data:
        completions(options.earlier, options.data)


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(_child(*sys.argv[2:])))
    else:
        main()
