"""The clock and the progress bar of one call."""

import contextlib
import signal
import threading
import time
from collections.abc import Iterator

from trmanifold._base.checks import warn
from trmanifold._base.progress import progress_bar
from trmanifold._data.cluster import ClusterError


class OutOfTimeError(Exception):
    """Unwinds a stage, also after Ctrl-C. What it has found so far stays."""


class Clock:
    """Counts solver steps on a progress bar, and tells when a stage's time is over."""

    def __init__(self, max_time: float, progress: bool | None) -> None:
        self._began, self._limit = time.perf_counter(), max_time
        self.timed_out = self.interrupted = self._in_stage = False
        self.bar = progress_bar("Searching", "steps", progress)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self._began

    @property
    def was_cut(self) -> bool:
        return self.timed_out or self.interrupted

    @contextlib.contextmanager
    def allowing(self, share: float) -> Iterator[None]:
        """Give a block a share of the time that is left."""
        outer, now = self._limit, self.elapsed
        try:
            self._limit = now + share * (outer - now)
            yield
        finally:
            self._limit = outer

    @contextlib.contextmanager
    def stage(self, name: str, share: float = 1.0) -> Iterator[None]:
        """Do as `allowing` does, but if the block is cut short, the caller goes on."""
        outer, self._in_stage = self._in_stage, True
        try:
            with self.allowing(share):
                self.bar.set_description(name, refresh=False)
                yield
        except OutOfTimeError:
            pass
        except KeyboardInterrupt:
            self.interrupted = True
        except ClusterError as error:
            if not self.interrupted:
                warn(f"{error} This is the best fit so far.")
            self.interrupted = True
        finally:
            self._in_stage = outer

    @contextlib.contextmanager
    def keeping_work(self) -> Iterator[None]:
        """Let a first Ctrl-C between stages only end the next one, so that no result is lost."""

        def note(*_: object) -> None:
            if self._in_stage or self.interrupted:
                raise KeyboardInterrupt
            self.interrupted = True

        is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
        with contextlib.ExitStack() as stack:
            if is_ours and threading.current_thread() is threading.main_thread():
                stack.callback(signal.signal, signal.SIGINT, signal.signal(signal.SIGINT, note))
            yield

    def is_over(self) -> bool:
        over = self.elapsed >= self._limit
        self.timed_out |= over
        return over or self.interrupted

    def step(self) -> bool:
        """Count a step, and tell whether it should be the last."""
        self.bar.update()
        return self.is_over()

    def check(self) -> None:
        if self.is_over():
            raise OutOfTimeError

    def show(self, model: str, error: float) -> None:
        self.bar.set_postfix_str(f"{model}, validation error {error:.4g}", refresh=False)
