"""Measure sharded observations on a local cluster, and print every figure of docs/sharding.md."""

import argparse
import contextlib
import functools
import logging
import math
import os
import resource
import signal
import statistics
import sys
import timeit

import dask
import dask.array as da
import numpy as np
import threadpoolctl
from dask.distributed import Client, LocalCluster
from timing import table

import trmanifold as trm
from trmanifold._data.samples import samples_of
from trmanifold._data.shuffle import without_repeats

RANK, ITERATIONS, MANY_SHARDS = 6, 10, 16
LARGE_SAMPLES, LARGE_SHAPE, NETWORK = 10**9, (4000, 4000, 4000), 1.25e9  # bytes a second
SOLVER = trm.LBFGS(max_iterations=ITERATIONS)


@contextlib.contextmanager
def cluster_of(workers):
    with (
        # Dask's log of recent messages would keep the cores of hundreds of evaluations.
        dask.config.set({"distributed.admin.low-level-log-length": 0}),
        LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # or its HTTP takes port 8787
            silence_logs=logging.ERROR,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


def positions(numbers, shape, stride):
    """Draw one entry from each run of `stride`, so that none repeats."""
    flat = stride * numbers + np.random.default_rng(numbers[0]).integers(stride, size=len(numbers))
    return np.stack(np.unravel_index(flat, shape), axis=1, dtype=np.int32)


def ring_values(indices, shape):
    return trm.TensorRing.random(shape, RANK, seed=1).at(indices)


def samples(shape, count, shards=2):
    numbers = da.arange(count, chunks=count // shards)
    indices = numbers.map_blocks(
        functools.partial(positions, shape=shape, stride=math.prod(shape) // count),
        new_axis=1,
        chunks=(numbers.chunks[0], len(shape)),
        meta=np.empty((0, 0), np.int32),
    )
    values = indices.map_blocks(ring_values, shape=shape, drop_axis=1, meta=np.empty(0))
    return indices, values


def problem_of(shape, count, shards=2, local=False):
    arrays = samples(shape, count, shards)
    if local:
        data = trm.Observations(*da.compute(*arrays, scheduler="synchronous"), shape)
    else:
        data = trm.ShardedObservations(*arrays, shape)
    return trm.CompletionProblem(trm.ProductUnfoldingManifold(shape, RANK), data)


def evaluation_time(problem, repeats=15):
    evaluate = functools.partial(problem.cost_and_gradient, problem.initial_point(0))
    evaluate()  # builds the plans
    return statistics.median(timeit.repeat(evaluate, number=1, repeat=repeats))


def times(problem):
    """Return the seconds per evaluation and per iteration."""
    return evaluation_time(problem), np.mean(np.diff(SOLVER.run(problem).history.time))


def search_time(shape, count):
    """Return the seconds that the search for repeats across two shards takes."""
    shards = samples_of("data", trm.ShardedObservations(*samples(shape, count), shape))
    return min(timeit.repeat(lambda: without_repeats(shards, "raise"), number=1, repeat=3))


def peak_memory():
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def sent_bytes(client):
    streams = client.cluster.scheduler.stream_comms.values()
    return np.array([client.scheduler_comm.byte_count, sum(s.byte_count for s in streams)])


def core_bytes(shape):
    return 8 * sum(shape) * RANK**2


def difference(ours, theirs):
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(ours, theirs, strict=True))


def agreement(client, shape, count):
    """Compare with the local problem, and with a run that loses a worker."""
    problems = problem_of(shape, count), problem_of(shape, count, local=True)
    costs, gradients = zip(
        *(p.cost_and_gradient(problems[1].initial_point(0)) for p in problems), strict=True
    )
    paths = [], []
    for problem, path in zip(problems, paths, strict=True):
        SOLVER.run(problem, callback=lambda step, path=path: path.extend(step.point))
    plan = problems[0].cost.sums.plans[0]
    victim = client.run(os.getpid)[client.who_has([plan])[plan.key][0]]

    def kill(step):
        if step.iteration == ITERATIONS // 2:
            os.kill(victim, signal.SIGKILL)

    disturbed = SOLVER.run(problems[0], callback=kill).point
    client.wait_for_workers(2, timeout=60)
    return {
        "Cost, against the local problem": difference(costs[:1], costs[1:]),
        "Gradient": difference(*gradients),
        f"First {ITERATIONS} iterates": difference(*paths),
        "Final point, with and without a killed worker": difference(
            disturbed, paths[0][-len(shape) :]
        ),
    }


def evaluations_per_iteration(problem):
    cost, calls = problem.cost, []
    compute = cost.compute
    cost.compute = lambda *args, **options: calls.append(None) or compute(*args, **options)
    iterations = SOLVER.run(problem).iterations
    return (len(calls) - 1) / iterations  # the first is at the start


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="use a small tensor, as a check")
    shape, count = ((100,) * 3, 200_000) if parser.parse_args().quick else ((1000,) * 3, 20_000_000)
    few, load = count // 10, os.getloadavg()[0]

    with cluster_of(2) as client:
        client_peaks, worker_peaks = [], []
        for size in few, count:  # first, before this process has held any samples
            problem = problem_of(shape, size)
            two = times(problem)
            client_peaks.append(peak_memory())
            worker_peaks.append(sum(client.run(peak_memory).values()))
        before = sent_bytes(client)
        evaluation_time(problem, repeats=4)
        sent = (sent_bytes(client) - before) / 5
        evaluations = evaluations_per_iteration(problem)
        del problem
        # With the same cores and hardly any samples, only the overhead is left.
        idle = [evaluation_time(problem_of(shape, 16 * shape[0], s)) for s in (2, MANY_SHARDS)]
        search = search_time(shape, few) / few
        differences = agreement(client, shape, few)
    with cluster_of(1):
        one = times(problem_of(shape, count))
    with threadpoolctl.threadpool_limits(1):
        local = times(problem_of(shape, count, local=True))

    print(f"Shape {shape}, rank {RANK}, {count:,} samples in 2 shards, L-BFGS.")
    print(f"{os.cpu_count()} cores, {trm.kernel_info().path}, load {load:.1f} at the start.")
    table(
        [f"On {few:,} samples", "Relative difference"],
        [(name, f"{value:.0e}" if value else 0) for name, value in differences.items()],
    )
    table(
        [f"On {count:,} samples", "Evaluation (ms)", "Iteration (ms)", "Speed per iteration"],
        [
            (name, f"{1e3 * t[0]:.0f}", f"{1e3 * t[1]:.0f}", f"{one[1] / t[1]:.2f}×")
            for name, t in [
                ("No cluster, one thread", local),
                ("One worker", one),
                ("Two workers", two),
            ]
        ],
    )
    table(
        ["Samples", "Peak memory of client and scheduler (MB)", "Of both workers (MB)"],
        [
            (f"{size:,}", f"{here / 1e6:.0f}", f"{there / 1e6:.0f}")
            for size, here, there in zip((few, count), client_peaks, worker_peaks, strict=True)
        ],
    )

    per_sample, per_shard = local[0] / count, (idle[1] - idle[0]) / (MANY_SHARDS - 2)
    latency, memory = idle[0] - 2 * per_shard, (worker_peaks[1] - worker_peaks[0]) / (count - few)
    table(
        ["Quantity", "Measured"],
        [
            ("c, kernel time per sample", f"{1e9 * per_sample:.0f} ns"),
            ("L, fixed time per evaluation", f"{1e3 * latency:.0f} ms"),
            ("τ, time per shard", f"{1e3 * per_shard:.0f} ms"),
            ("B, size of the cores", f"{core_bytes(shape) / 1e6:.2f} MB"),
            ("Sent per evaluation by the client", f"{sent[0] / 1e6:.2f} MB"),
            ("Sent on by the scheduler, for 2 shards", f"{sent[1] / 1e6:.2f} MB"),
            ("Search for repeats across shards, once, per sample", f"{1e9 * search:.0f} ns"),
            ("Evaluations per iteration", f"{evaluations:.1f}"),
            ("Peak worker memory per sample", f"{memory:.0f} bytes"),
            (
                "Samples above which two workers beat one thread",
                f"{2e-6 * idle[0] / per_sample:.2g} million",
            ),
        ],
    )

    cores = core_bytes(LARGE_SHAPE)
    print(f"\nEstimate for {LARGE_SAMPLES:.0e} samples of shape {LARGE_SHAPE}: ", end="")
    print(f"B = {cores / 1e6:.1f} MB, β = {NETWORK / 1e9} GB/s.")
    rows = []
    for workers in 1, 8, 32, 64, 256:
        seconds = per_sample * LARGE_SAMPLES / workers + latency + per_shard * workers
        seconds += (workers + 1 + 2 * min(workers, 4)) * cores / NETWORK
        traffic = (2 * workers + 1 + min(workers, 4)) * cores
        size = memory * LARGE_SAMPLES / workers
        figures = evaluations * seconds, evaluations * traffic / 1e6, size / 1e9
        rows.append((workers, *(f"{float(f'{figure:.2g}'):g}" for figure in figures)))
    table(["Workers", "Seconds per iteration", "MB per iteration", "GB per worker"], rows)


if __name__ == "__main__":
    main()
