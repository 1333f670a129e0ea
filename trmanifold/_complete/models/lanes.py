"""Independent jobs, side by side where there are cores for them."""

import concurrent.futures as futures
import contextvars
import copy
import functools
import threading
from collections.abc import Callable, Sequence
from typing import TypeVar

import numpy as np
import threadpoolctl

from trmanifold._base.arrays import Array
from trmanifold._complete.clock import Clock
from trmanifold._kernels import threads

_T = TypeVar("_T")
_LEAST_ENTRIES = 20_000  # on smaller arrays, threads only contend for the interpreter
_LEAST_TO_SPLIT = 150_000  # entries, whose filter takes many times as long as starting a thread
_IN_LANE = contextvars.ContextVar("in_lane", default=False)


def side_by_side(
    jobs: Sequence[Callable[[Clock], _T]], clock: Clock, entries: int, like: Array
) -> list[_T]:
    """Return what each job gives on arrays of so many entries. A job may wait for an earlier one.

    Each gets its own clock and its part of the kernels' threads. Jobs must survive a time-out.
    """
    count = min(len(jobs), cores := _cores())
    if count < 2 or entries < _LEAST_ENTRIES or _IN_LANE.get() or not isinstance(like, np.ndarray):
        return [job(clock) for job in jobs]
    clocks = [copy.copy(clock) for _ in jobs]
    limit = functools.partial(_openmp().limit, limits=cores // count)  # holds for one thread
    (context := contextvars.copy_context()).run(_IN_LANE.set, True)
    running: list[futures.Future[_T]] = []
    with futures.ThreadPoolExecutor(count, initializer=limit) as pool:
        try:
            for job, own in zip(jobs, clocks, strict=True):
                running.append(pool.submit(context.copy().run, job, own))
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


def by_halves(function: Callable[[Array], Array], stack: Array) -> Array:
    """Map a stack of tensors. Two large ones go apart, which suits the cache and a second core."""
    if not (isinstance(stack, np.ndarray) and len(stack) == 2 and stack[0].size >= _LEAST_TO_SPLIT):
        return function(stack)
    if _cores() < 2 and not _IN_LANE.get():
        return np.concat([function(stack[:1]), function(stack[1:])])
    with futures.ThreadPoolExecutor(1) as pool:
        second = pool.submit(function, stack[1:])
        return np.concat([function(stack[:1]), second.result()])


def _cores() -> int:
    """Return how many to use. A caller on another thread is parallel already."""
    return threads.available() if threading.current_thread() is threading.main_thread() else 1


@functools.cache
def _openmp() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="openmp")
