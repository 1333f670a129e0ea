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


def side_by_side(
    jobs: Sequence[Callable[[Clock], _T]], clock: Clock, entries: int, like: Array
) -> list[_T]:
    """Return what each job gives on arrays of so many entries. A job may wait for an earlier one.

    Each gets its own clock and its part of the kernels' threads. Jobs must survive a time-out.
    """
    count = min(len(jobs), cores := threads.available())
    is_free = threading.current_thread() is threading.main_thread()  # or the caller is parallel
    if count < 2 or entries < _LEAST_ENTRIES or not (is_free and isinstance(like, np.ndarray)):
        return [job(clock) for job in jobs]
    clocks = [copy.copy(clock) for _ in jobs]
    limit = functools.partial(_openmp().limit, limits=cores // count)  # holds for one thread
    with futures.ThreadPoolExecutor(count, initializer=limit) as pool:
        pairs = zip(jobs, clocks, strict=True)
        running = [pool.submit(contextvars.copy_context().run, *pair) for pair in pairs]
        while not all(future.done() for future in running):
            try:
                futures.wait(running, timeout=0.1)  # Windows takes no Ctrl-C in an endless wait
            except KeyboardInterrupt:
                for each in clocks:
                    each.interrupted = True
    clock.timed_out |= any(each.timed_out for each in clocks)
    clock.interrupted |= any(each.interrupted for each in clocks)
    return [future.result() for future in running]


@functools.cache
def _openmp() -> threadpoolctl.ThreadpoolController:
    return threadpoolctl.ThreadpoolController().select(user_api="openmp")
