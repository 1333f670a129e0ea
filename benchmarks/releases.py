"""Speed beside an earlier release, and that of `complete` on two threads and as data grows.

Each run is a fresh process. Install the earlier release with ``pip install --target FOLDER``.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from timing import table, typical_times

GRADIENTS = "synthetic", "hyperspectral", "ratings", "scattered"
ROUNDS = range(5)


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
    if name in GRADIENTS:
        import workloads

        gradient = workloads.gradient_of(*workloads.prepared(*workloads.make(name)))
        return typical_times(time.process_time, processor=gradient)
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


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="has Hangzhou_tensor.mat")
    parser.add_argument("earlier", type=Path, help="the folder of the earlier release")
    options = parser.parse_args()

    def run(name, seed=0, threads=1, **settings):
        settings = {**os.environ, "OMP_NUM_THREADS": str(threads), **settings}
        command = [sys.executable, "-Wignore", __file__, "--child", name, str(seed), options.data]
        return json.loads(subprocess.check_output(command, env=settings))

    def earlier_and_now(name, seeds):
        pairs = [(run(name, s, PYTHONPATH=str(options.earlier)), run(name, s)) for s in seeds]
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
    table(["Gradient", "As fast"], ((n, earlier_and_now(n, ROUNDS)[-1]) for n in GRADIENTS))
    gains = map(statistics.median, zip(*(thread_gains() for _ in ROUNDS), strict=True))
    print("\nIndian Pines by the clock: two threads {:.2f}×, two processes {:.2f}×".format(*gains))
    small, large = run("100"), run("1000")
    growth = (large[key] / small[key] for key in ("processor", "memory"))
    print("Ten times the samples and entries: {:.1f}× the time, {:.1f}× the memory".format(*growth))
    print(f"Import, and a 20 × 20 matrix: {run('small')['clock']:.2f} s beyond importing Pymanopt")


if __name__ == "__main__":
    if sys.argv[1:2] == ["--child"]:
        print(json.dumps(_child(*sys.argv[2:])))
    else:
        main()
