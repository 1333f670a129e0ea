"""Timing side by side, and printing the result.

Times are medians of interleaved rounds. On a shared machine best times would flatter the shorter
call, which is likelier to fall into a quiet moment.
"""

import itertools
import statistics
import time

ROUNDS, TURN = 7, 0.05  # seconds


def typical_times(clock=time.perf_counter, /, **functions):
    """Return the median time of each function. In each round it runs for about a turn."""
    times = {name: [] for name in functions}
    for _, (name, function) in itertools.product(range(ROUNDS), functions.items()):
        began, calls = clock(), 0
        while (spent := clock() - began) < TURN:
            function()
            calls += 1
        times[name].append(spent / calls)
    return {name: statistics.median(each) for name, each in times.items()}


def table(header, rows):
    print("\n|", " | ".join(header), "|\n|---" + "|--:" * (len(header) - 1) + "|")
    for row in rows:
        print("|", " | ".join(map(str, row)), "|", flush=True)
