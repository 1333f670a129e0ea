"""How many threads the kernels use, and keeping BLAS's threads out of their way."""

import contextlib
import functools
import os
import threading
import time

import threadpoolctl

from trmanifold._ext import machine

_CYCLES_PER_THREAD = 400_000  # below this, waking a thread costs more than it saves
_CYCLES_PER_WAIT = 3e10  # a second of it: a job has several barriers, at about 3 GHz
_TRUST, _LONGEST_TRUST = 100, 2.0  # how long a measured wait stands: times itself, and in seconds
_forked = False
_wait = _wait_expires = 0.0


def available() -> int:
    """Return the thread limit. GNU OpenMP hangs if a forked process uses it, so that gets one."""
    return 1 if _forked else machine.max_threads()


def worth_using(cycles: float) -> int:
    """Return the number of threads for a job of the given cost."""
    return max(1, min(available(), int(cycles // _CYCLES_PER_THREAD)))


def better_alone(workers: int, cycles: float) -> bool:
    """Tell whether the calling thread should do the shares of all workers itself, in turn.

    On a busy machine two threads may land on one core. OpenMP's then spin at each barrier for a
    whole time slice, which is longer than most jobs.
    """
    global _wait, _wait_expires
    if workers > 1 and time.perf_counter() > _wait_expires:
        _wait = machine.meeting_time(workers)
        _wait_expires = time.perf_counter() + min(_TRUST * _wait, _LONGEST_TRUST)
    return cycles < _CYCLES_PER_WAIT * _wait


class _SerialBlas(contextlib.ContextDecorator):
    """Holds BLAS to one thread, as its idle threads and OpenMP's would spin against each other.

    The limit is the whole process's, so the first to enter sets it and the last restores it.
    """

    def __init__(self) -> None:
        self.lock = threading.RLock()
        self._users = 0
        self._limits: list[tuple[threadpoolctl.LibController, int]] = []

    def __enter__(self) -> None:
        with self.lock:
            if not self._users:
                self._limits = [(blas, n) for blas in _blas() if (n := blas.get_num_threads()) != 1]
                for blas, _ in self._limits:
                    blas.set_num_threads(1)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self._users -= 1
            if not self._users:
                for blas, limit in self._limits:
                    blas.set_num_threads(limit)


@functools.cache
def _blas() -> list[threadpoolctl.LibController]:
    """Leave out a BLAS that is built on OpenMP, as its limit is that of the kernels too."""
    found = threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers
    return [blas for blas in found if getattr(blas, "threading_layer", None) != "openmp"]


serial_blas = _SerialBlas()


def _after_fork() -> None:
    global _forked
    _forked = True
    serial_blas.lock = threading.RLock()  # another thread may have held it


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
