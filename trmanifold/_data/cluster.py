"""Running a task per shard on a Dask cluster, and collecting the results."""

import asyncio
import concurrent.futures
import contextlib
import contextvars
import functools
import math
import operator
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, Protocol

import numpy as np

from trmanifold._base import optional

_FAN_IN = 4  # of the reduction tree, whose root is the client
_SETTING = "distributed.scheduler.no-workers-timeout"
_PATIENCE = 30.0  # seconds, unless that is set: enough for a nanny to restart its worker
_LOOK_EVERY = 0.25  # seconds
_time_limit = contextvars.ContextVar("time_limit", default=math.inf)


class Future(Protocol):
    """What is used of Dask's, which is imported only on use."""

    client: Any

    def release(self) -> None: ...


class ClusterError(RuntimeError):
    """The cluster has lost its workers, or data that it cannot compute again."""


@contextlib.contextmanager
def waiting_at_most(seconds: float) -> Iterator[None]:
    """Give up sooner on a cluster without workers, for a caller that has a time limit."""
    token = _time_limit.set(min(seconds, _time_limit.get()))
    try:
        yield
    finally:
        _time_limit.reset(token)


def keys(name: str, count: int) -> list[tuple[str, int]]:
    """Name a new group of tasks. Dask ignores locality in a group that outgrows its inputs."""
    group = f"trmanifold_{name}-{uuid.uuid4().hex}"
    return [(group, k) for k in range(count)]


def each(
    name: str, function: Callable[..., object], shards: Sequence[Any], *more: Sequence[object]
) -> list[Future]:
    """Start a task per future, or per list of them, which Dask runs where that data is."""
    first = shards[0][0] if isinstance(shards[0], list) else shards[0]
    return list(first.client.map(function, shards, *more, key=keys(name, len(shards))))


def reduced(terms: list[Future]) -> Any:
    """Add along a tree that depends on the number of terms alone, and not on where they are."""
    while len(terms) > _FAN_IN:
        starts = range(0, len(terms), _FAN_IN)
        terms = each("add", _added, [terms[start : start + _FAN_IN] for start in starts])
    return _added(gathered(terms))


def gathered(futures: Sequence[Future]) -> list[Any]:
    """Wait for the results, for as long as there are workers to compute them."""
    dask = optional.require("dask", "ShardedObservations")
    setting = dask.utils.parse_timedelta(dask.config.get(_SETTING, None))
    patience = min(_PATIENCE if setting is None else setting, _time_limit.get())
    try:
        return list(futures[0].client.sync(_watched, futures, patience))
    except Exception as error:
        # The client keeps a future's error, whose traceback would keep the shards for good.
        for future in futures:
            future.release()
        if not isinstance(error, concurrent.futures.CancelledError):
            raise
        raise ClusterError(
            "The cluster lost a shard and cannot compute it again: its source was scattered to a "
            "worker that is gone, or the cluster was restarted or closed. Build the observations "
            "again, from a source that workers can read, such as Parquet files."
        ) from error


async def _watched(futures: Sequence[Future], patience: float) -> Any:
    client, staffed = futures[0].client, time.monotonic()
    task = asyncio.ensure_future(client.gather(list(futures), asynchronous=True))
    try:
        while not (await asyncio.wait([task], timeout=_LOOK_EVERY))[0]:
            if await client.nthreads(asynchronous=True):
                staffed = time.monotonic()
            elif time.monotonic() - staffed > patience:
                raise ClusterError(
                    f"The Dask cluster has had no workers for {patience:g} s. Their logs tell why; "
                    "often it is memory. Start workers and call again, or set Dask's "
                    f"{_SETTING} to wait longer."
                )
        return task.result()
    finally:
        task.cancel()


def _added(terms: Sequence[Any]) -> Any:
    if isinstance(terms[0], list | tuple):
        return [_added(column) for column in zip(*terms, strict=True)]
    with np.errstate(over="ignore", invalid="ignore"):  # a line search's trial may overflow
        return functools.reduce(operator.add, terms)
