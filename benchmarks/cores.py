"""`complete` on one core and on two, by the clock, so run it on an idle machine.

The last column is what the machine gives: two whole runs at once, in separate processes.
"""

import argparse
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import completions
import numpy as np
from timing import table


def row(pool, name, rounds):
    def seconds(cores, copies=1):
        running = [pool.submit(completions.timed, name, None, 0, cores) for _ in range(copies)]
        return np.mean([each.result()[1] for each in running])

    one, two, both = np.transpose([(seconds(1), seconds(2), seconds(1, 2)) for _ in range(rounds)])
    gains = one / two
    return [
        name,
        *(f"{np.median(each):.1f} s" for each in (one, two)),
        f"{np.median(gains):.2f}× ({gains.min():.2f} to {gains.max():.2f})",
        f"{np.median(2 * one / both):.2f}×",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--cases", nargs="+", default=["sea-clouds", "indian-pines", "sensors"])
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        heads = ["Case", "One core", "Two cores", "Speed-up", "Two processes"]
        table(heads, (row(pool, name, options.rounds) for name in options.cases))
