"""Timing side by side, and printing the result.

Times are medians of interleaved rounds. On a shared machine best times would flatter the shorter
call, which is likelier to fall into a quiet moment.
"""

import itertools
import statistics
import time

ROUNDS, TURN = 7, 0.05  # seconds


def time_per_call(function, clock):
    """Run a function for about a turn."""
    began, calls = clock(), 0
    while (spent := clock() - began) < TURN:
        function()
        calls += 1
    return spent / calls


def typical_times(clock=time.perf_counter, /, **functions):
    """Return the median time of each function."""
    times = {name: [] for name in functions}
    for _, (name, function) in itertools.product(range(ROUNDS), functions.items()):
        times[name].append(time_per_call(function, clock))
    return {name: statistics.median(each) for name, each in times.items()}


def table(header, rows):
    print("\n|", " | ".join(header), "|\n|---" + "|--:" * (len(header) - 1) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
