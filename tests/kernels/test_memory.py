import numpy as np
import pytest
import reference
import threadpoolctl

import trmanifold as trm
from trmanifold._kernels.contractions import Contractions
from trmanifold._kernels.grams import subchain_grams


def scattered(shape, count):
    rng = np.random.default_rng(0)
    indices = rng.integers(shape, size=(count, len(shape)))
    return trm.Observations(indices, rng.random(count), shape, duplicates="mean")


def peak_of_every_walk(observations, rank):
    def work():
        problem = reference.problem_on(observations, rank, smoothness=1.0)
        point = problem.initial_point(0)
        problem.euclidean_hessian(point, problem.euclidean_gradient(point))
        problem.line_polynomial(point, point)

    return reference.traced(work)[1]


@pytest.mark.parametrize("path", [trm.kernel_info().path, "array-api"])
def test_a_sample_takes_under_64_bytes(path):
    # The tensor would take 1 GB, and a product of slices 288 bytes per sample.
    with trm.use_kernels(path):
        few, many = (peak_of_every_walk(scattered((500,) * 3, n), 6) for n in (50_000, 150_000))
    assert (many - few) / 100_000 < 64 - 20  # the observations hold 20
    assert many < 2**25


@pytest.mark.parametrize("mode", range(3))
def test_scratch_does_not_grow_with_threads_when_a_mode_is_huge(mode):
    observations, peaks = scattered(np.roll((50_000, 30, 30), mode), 200_000), []
    for count in 1, 8:
        problem = reference.problem_on(observations, 4, smoothness=1.0)
        point = problem.initial_point(0)
        with threadpoolctl.threadpool_limits(count, "openmp"):
            peaks.append(reference.traced(lambda p=problem, x=point: p.cost_and_gradient(x))[1])
    assert peaks[1] < peaks[0] + point[mode].nbytes


def test_a_run_does_not_keep_its_iterates():
    problem = reference.problem_on(scattered((2000, 30, 30), 30_000), 3)
    solvers = (trm.ConjugateGradient(max_iterations=n, min_relative_change=0) for n in (10, 10, 60))
    _, short, long = (reference.traced(lambda s=s: s.run(problem))[1] for s in solvers)
    assert long < 1.5 * short


@pytest.mark.parametrize("work", ["walk", "metric", "row_grams"])
def test_work_that_cannot_fit_is_refused_before_it_starts(work):
    size, bond = (2**30, 30) if work == "walk" else (2, 2000)
    shape, rank = (size,) * 3, (bond,) * 3
    point = [np.broadcast_to(1.0, (size, bond**2))] * 3
    sums = Contractions(np.ones((1, 3), np.int32), np.ones(1), shape, rank, reused=False)
    call = {
        "walk": lambda: sums.squares_and_gradient(point, 1.0),
        "metric": lambda: subchain_grams(point, rank),
        "row_grams": lambda: sums.row_grams(point, 0, range(2)),
    }[work]
    with pytest.raises(MemoryError, match=r"needs .* GiB of memory.*Lower the rank"):
        call()
