"""Independent jobs, side by side where there are cores for them.

A job holds one core while it works, and lends it while it waits. So jobs may start further jobs,
and still no more threads run than there are cores.
"""

import concurrent.futures as futures
import contextlib
import contextvars
import copy
import functools
import threading
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
import threadpoolctl

from trmanifold._base.arrays import Array
from trmanifold._complete.clock import Clock
from trmanifold._kernels import threads

_T = TypeVar("_T")
_LEAST_ENTRIES = 20_000  # on smaller arrays, threads only contend for the interpreter
_LEAST_TO_SPLIT = 150_000  # entries, whose filter takes many times as long as starting a thread


class _Crew(NamedTuple):
    cores: int
    idle: threading.Semaphore  # counts those that no job holds
    threads: int  # of the kernels, for whoever started these jobs


_CREW: contextvars.ContextVar[_Crew | None] = contextvars.ContextVar("crew", default=None)


def side_by_side(
    jobs: Sequence[Callable[[Clock], _T]], clock: Clock, entries: int, like: Array
) -> list[_T]:
    """Return what each job gives on arrays of so many entries. A job may await an earlier one.

    Each gets its own clock and its part of the kernels' threads. Jobs must survive a time-out.
    """
    crew = _crew()._replace(threads=threads.available())
    is_worth_it = entries >= _LEAST_ENTRIES and isinstance(like, np.ndarray)
    if min(len(jobs), crew.cores) < 2 or not is_worth_it:
        return [job(clock) for job in jobs]

    def run(job: Callable[[Clock], _T], clock: Clock) -> _T:
        _CREW.set(crew)
        _limit_kernels(max(crew.threads // len(jobs), 1))
        with crew.idle:
            return job(clock)

    clocks = [copy.copy(clock) for _ in jobs]
    running: list[futures.Future[_T]] = []
    with _lending(crew), futures.ThreadPoolExecutor(len(jobs)) as pool:
        try:
            for job, own in zip(jobs, clocks, strict=True):
                running.append(pool.submit(contextvars.copy_context().run, run, job, own))
            while futures.wait(running, timeout=0.1).not_done:  # or Windows would take no Ctrl-C
                pass
        except KeyboardInterrupt:
            for each in clocks:
                each.interrupted = True
            if len(running) < len(jobs):
                raise
    clock.timed_out |= any(each.timed_out for each in clocks)
    clock.interrupted |= any(each.interrupted for each in clocks)
    return [future.result() for future in running]


def awaited(earlier: futures.Future[_T]) -> _T:
    """Return the result of the job beside this one, and take over its threads."""
    if crew := _CREW.get():
        with _lending(crew):
            earlier.result()
        _limit_kernels(crew.threads)
    return earlier.result()


def by_halves(function: Callable[[Array], Array], stack: Array) -> Array:
    """Map a stack to its like. Two large ones go apart, which suits the cache and an idle core."""
    if not (isinstance(stack, np.ndarray) and len(stack) == 2 and stack[0].size >= _LEAST_TO_SPLIT):
        return function(stack)
    result = np.empty_like(stack)

    def half(number: int) -> None:
        result[number] = function(stack[number, None])[0]

    if not (idle := _crew().idle).acquire(blocking=False):
        half(0)
        half(1)
        return result
    with futures.ThreadPoolExecutor(1) as pool:
        second = pool.submit(half, 1)
        second.add_done_callback(lambda _: idle.release())
        half(0)
        second.result()
    return result


def _crew() -> _Crew:
    """Return this job's crew, or a new one. A caller on another thread is parallel already."""
    cores = threads.available() if threading.current_thread() is threading.main_thread() else 1
    return _CREW.get() or _Crew(cores, threading.Semaphore(cores - 1), cores)


@contextlib.contextmanager
def _lending(crew: _Crew) -> Iterator[None]:
    crew.idle.release()
    try:
        yield
    finally:
        crew.idle.acquire()


def _limit_kernels(count: int) -> None:
    _openmp().limit(limits=count)  # which holds for the calling thread alone


@functools.cache
def _openmp() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="openmp")
