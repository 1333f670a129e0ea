import gc
import multiprocessing
import signal
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import reference
import threadpoolctl
from reference import assert_close, assert_same

import trmanifold as trm
from trmanifold._kernels import threads as sharing


@pytest.fixture(scope="module")
def train():
    return reference.completion((80, 70, 60), 4, 100_000)[0]


def solve(problem, threads=2, solver=trm.ConjugateGradient):
    with threadpoolctl.threadpool_limits(threads, "openmp"):
        return solver(max_iterations=3).run(problem).point


def workers_used(problem):
    return problem.cost.sums.walker.thread_count()


def blas_limits():
    return [
        library["num_threads"]
        for library in threadpoolctl.threadpool_info()
        if library["user_api"] == "blas" and library.get("threading_layer") != "openmp"
    ]


@pytest.mark.skipif(not trm.kernel_info().openmp, reason="built without OpenMP")
def test_only_large_problems_use_threads(train):
    with threadpoolctl.threadpool_limits(3, "openmp"):
        assert workers_used(reference.problem_on(train, 4)) == 3
        assert workers_used(reference.small_problem()[0]) == 1


@pytest.mark.parametrize("solver", [trm.GaussNewton, trm.AlternatingLeastSquares])
@pytest.mark.parametrize("threads", [2, 3])
def test_a_thread_count_gives_the_same_bits(train, solver, threads):
    first, again, alone = (
        solve(reference.problem_on(train, 4), count, solver) for count in (threads, threads, 1)
    )
    assert_same(first, again)
    assert_close(first, alone, 1e-7)


@pytest.mark.skipif(not trm.kernel_info().openmp, reason="built without OpenMP")
def test_threads_that_wait_for_each_other_leave_the_same_work_to_one(train, monkeypatch):
    features = trm.ProductMeasurements(np.random.default_rng(0).random((4, 40_000, 6)))
    ring, found, probes = trm.TensorRing.random(features.shape, 4, seed=0), [], []
    for wait in 0.0, 0.01:
        monkeypatch.setattr(sharing, "_wait", 0.0)
        monkeypatch.setattr(sharing, "_wait_expires", 0.0)
        monkeypatch.setattr(
            sharing.machine, "meeting_time", lambda _, w=wait: probes.append(w) or w
        )
        found.append(solve(reference.problem_on(train, 4), 3, trm.AlternatingLeastSquares))
        with threadpoolctl.threadpool_limits(3, "openmp"):
            found[-1] += features.adjoint(ring, features.apply(ring))
        assert sharing.better_alone(2, 1e7) == bool(wait)
        assert not sharing.better_alone(2, 1e10)  # a long job can afford the waiting
    assert_same(*found)
    assert probes.count(0.01) < probes.count(0.0) / 3


def test_two_python_threads_solve_one_problem_at_once(train):
    problem, solver = reference.problem_on(train, 4), trm.LBFGS(max_iterations=10)

    # threadpool_limits(2, "openmp") also restores BLAS, to what it found on entering: at times
    # the limit of 1 that the other thread's run had set.
    openmp = threadpoolctl.ThreadpoolController().select(user_api="openmp")

    def run(seed, callback=None):
        with openmp.limit(limits=2):
            return solver.run(problem, initial_point=problem.initial_point(seed), callback=callback)

    together = threading.Barrier(2, timeout=60)
    with threadpoolctl.threadpool_limits(2, "blas"), ThreadPoolExecutor(2) as pool:
        before = blas_limits()
        results = list(pool.map(run, range(2), [lambda _: together.wait() < 0] * 2))
        assert blas_limits() == before
    for seed, result in enumerate(results):
        assert_same(result.point, run(seed).point)


@pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")
@pytest.mark.filterwarnings("ignore:.*fork")  # Python and JAX both warn of forking with threads
@pytest.mark.parametrize("solver", [trm.ConjugateGradient, trm.AlternatingLeastSquares])
def test_a_forked_worker_does_not_hang(train, solver):
    problem = reference.problem_on(train, 4)
    expected = solve(problem, 2, solver)  # starts the threads that the worker will lack
    worker = multiprocessing.get_context("fork").Process(
        target=lambda: assert_close(solve(problem, 2, solver), expected, 1e-7)
    )
    worker.start()
    worker.join(60)
    worker.kill()
    assert worker.exitcode == 0


def test_blas_is_serial_during_a_run_and_restored_after_an_error():
    during = []

    def fail(_):
        during.extend(blas_limits())
        raise ZeroDivisionError

    with threadpoolctl.threadpool_limits(2, "blas"):
        before = blas_limits()
        with pytest.raises(ZeroDivisionError):
            trm.LBFGS().run(reference.small_problem()[0], callback=fail)
        assert blas_limits() == before
    assert set(during) <= {1}


@pytest.mark.skipif(not hasattr(signal, "setitimer"), reason="no interval timer")
@pytest.mark.parametrize("threads", [1, 2])
def test_ctrl_c_leaves_a_usable_problem(train, threads):
    problem = reference.problem_on(train, 4)
    previous = signal.signal(signal.SIGVTALRM, signal.default_int_handler)

    def arm(progress):
        if progress.iteration >= 20:  # the timer is coarse, and a quick run could end before it
            signal.setitimer(signal.ITIMER_VIRTUAL, 0)
            signal.raise_signal(signal.SIGVTALRM)
        elif progress.iteration >= 1 and not signal.getitimer(signal.ITIMER_VIRTUAL)[0]:
            signal.setitimer(signal.ITIMER_VIRTUAL, 1e-3)

    gc.disable()  # Python drops a Ctrl-C that lands in the collector's callbacks or finalizers
    try:
        with (
            threadpoolctl.threadpool_limits(threads, "openmp"),
            pytest.raises(KeyboardInterrupt) as caught,
        ):
            trm.SteepestDescent().run(problem, callback=arm)
    finally:
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        signal.signal(signal.SIGVTALRM, previous)
        gc.enable()
    result = caught.value.result
    assert result.stopping_criterion is trm.StoppingCriterion.INTERRUPTED
    assert len(result.history) == result.iterations + 1 > 1
    assert result.cost == pytest.approx(problem.cost(result.point))
    assert_same(solve(problem, threads), solve(reference.problem_on(train, 4), threads))
