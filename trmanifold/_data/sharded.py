"""Observations whose samples are spread over the workers of a Dask cluster."""

import functools
import itertools
from collections.abc import Hashable, Sequence
from typing import Any, Literal, NoReturn, Self

import numpy as np

from trmanifold._base import checks, optional
from trmanifold._base.arrays import Array
from trmanifold._data import cluster
from trmanifold._data.observations import checked_samples
from trmanifold._data.samples import LocalSamples, Observed
from trmanifold._data.shards import Shard, ShardedSamples
from trmanifold._data.shuffle import without_repeats


class ShardedObservations(Observed):
    """Observed entries that stay on the workers of the current Dask ``Client``.

    Use it in place of `Observations`. Each chunk of rows becomes a shard, which a worker loads and
    checks now. Equal chunks, one per worker thread, are fastest. Dask recomputes a lost shard, so
    the arrays must give the same samples each time.

    Parameters
    ----------
    indices : dask.array.Array, shape (m, d)
        Zero-based positions. Chunks may be empty, or of unknown size.
    values : dask.array.Array, shape (m,)
        Real or complex, as for `Observations`.
    shape : sequence of d ints
        The shape of the whole tensor, with d ≥ 2.
    weights : dask.array.Array, shape (m,), optional
        As for `Observations`.
    duplicates : {"raise", "mean"}
        As for `Observations`. To find repeats across shards, the workers exchange the samples once.
    """

    _samples: ShardedSamples

    def __init__(
        self,
        indices: Array,
        values: Array,
        shape: Sequence[int],
        weights: Array | None = None,
        *,
        duplicates: Literal["raise", "mean"] = "raise",
    ) -> None:
        array = optional.require("dask.array", "ShardedObservations")
        fix = "Use Observations for arrays in memory, and from_dataframe for a Dask DataFrame."
        per_row = {"values": values} | ({} if weights is None else {"weights": weights})
        for name, given in ("indices", indices), *per_row.items():
            if not isinstance(given, array.Array):
                raise TypeError(f"{name} must be a Dask array, got {type(given).__name__}. {fix}")
        sizes = checks.shape(shape)
        if indices.shape[1:] != (len(sizes),):
            raise ValueError(
                f"indices must have shape (m, {len(sizes)}) for a tensor of shape {sizes}, "
                f"got {indices.shape}. Give a row per entry."
            )
        aligned = [_aligned(name, given, indices) for name, given in per_row.items()]
        # Optimized apart, the graphs would each repeat the work that they have in common.
        columns = [
            given.to_delayed(optimize_graph=False).ravel().tolist()
            for given in (indices.rechunk({1: -1}, method="tasks"), *aligned)
        ]
        self._load(columns, sizes, duplicates)

    @classmethod
    def from_dataframe(
        cls,
        frame: Any,
        shape: Sequence[int],
        *,
        index: Sequence[Hashable],
        value: Hashable,
        weight: Hashable | None = None,
        duplicates: Literal["raise", "mean"] = "raise",
    ) -> Self:
        """Make a shard of each partition of a table that has a row per entry.

        Parameters
        ----------
        frame : dask.dataframe.DataFrame
            From ``dask.dataframe.read_parquet``, for example.
        shape : sequence of d ints
            The shape of the whole tensor.
        index : sequence of d column names
            The columns of zero-based positions, in the order of the modes.
        value : column name
            The column of values.
        weight : column name, optional
            The column of weights.
        duplicates : {"raise", "mean"}
            As for the constructor.

        Returns
        -------
        ShardedObservations
        """
        if not isinstance(frame, optional.require("dask.dataframe", "from_dataframe").DataFrame):
            raise TypeError(
                f"frame must be a Dask DataFrame, got {type(frame).__name__}. "
                "For a pandas DataFrame, use read_observations."
            )
        sizes, known = checks.shape(shape), list(frame.columns)
        names = [index] if isinstance(index, str) else checks.sequence("index", index, "names")
        if len(names) != len(sizes):
            raise ValueError(f"index must name a column for each mode of {sizes}, got {names}.")
        others = {"value": value} | ({} if weight is None else {"weight": weight})
        for argument, name in [*(("index", name) for name in names), *others.items()]:
            if name not in known:
                raise ValueError(f"{argument} names no column: {name!r}. Choose from {known}.")
        chosen = [*names, *others.values()]
        if len(set(chosen)) < len(chosen):
            raise ValueError(
                f"index and {' and '.join(others)} must name different columns, got {chosen}."
            )
        self = cls.__new__(cls)
        self._load([frame[chosen].to_delayed()], sizes, duplicates)
        return self

    def _load(self, columns: list[list[Any]], shape: tuple[int, ...], duplicates: str) -> None:
        checks.choice("duplicates", duplicates, ("raise", "mean"))
        distributed = optional.require("dask.distributed", "ShardedObservations")
        try:
            client = distributed.Client.current()
        except ValueError:
            raise RuntimeError(
                "ShardedObservations needs a Dask cluster, but there is no current Client. "
                "Create a dask.distributed.Client first."
            ) from None
        count = len(columns[0])
        chunks = client.compute([chunk for column in columns for chunk in column])
        if not client.nthreads():  # an adaptive cluster starts them now, and jobs may be queued
            checks.warn("The Dask cluster has no workers yet. Waiting for one.")
            distributed.wait(chunks, return_when="FIRST_COMPLETED")
        # Later tasks follow their shard, so deal the shards evenly rather than leave it to chance.
        workers = itertools.cycle(sorted(client.nthreads()) or [None])
        shards = [
            client.submit(
                functools.partial(_loaded, k, shape, duplicates),
                *chunks[k::count],
                key=key,
                workers=worker,
                allow_other_workers=worker is not None,
            )
            for k, (key, worker) in enumerate(
                zip(cluster.keys("load", count), workers, strict=False)
            )
        ]
        del chunks  # so that each is freed as soon as it is a shard
        self._samples = without_repeats(ShardedSamples(shards), duplicates)

    @property
    def labels(self) -> None:
        """None: sharded observations have no labels."""
        return None

    def __repr__(self) -> str:
        return (
            f"<ShardedObservations: {len(self)} entries of shape {self.shape}, "
            f"{self._samples.summary.like.dtype}, shards: {len(self._samples.shards)}>"
        )

    def __reduce__(self) -> NoReturn:
        self._samples.__reduce__()


def _aligned(name: str, given: Array, indices: Array) -> Array:
    """Return a Dask vector in the chunks of the rows of `indices`."""
    if given.shape == indices.shape[:1] and not np.isnan(given.size):
        return given.rechunk(indices.chunks[:1], method="tasks")
    if given.numblocks != indices.numblocks[:1] or not np.isnan(given.size + indices.size):
        raise ValueError(
            f"{name} must have one entry for each row of indices, got shapes {given.shape} "
            f"and {indices.shape}. If a length is unknown, call compute_chunk_sizes() on both."
        )
    return given


def _loaded(number: int, shape: tuple[int, ...], duplicates: str, *chunks: Any) -> Shard:
    if not any(map(len, chunks)):  # its columns may be of any type
        return Shard(LocalSamples(np.empty((0, len(shape)), np.int32), np.empty(0), shape))
    if len(chunks) == 1:  # a table; column by column, as each has its own dtype
        columns = [column.to_numpy() for _, column in chunks[0].items()]
        chunks = np.column_stack(columns[: len(shape)]), *columns[len(shape) :]
    indices, values, weights = (*chunks, None)[:3]
    try:
        return Shard(checked_samples(indices, values, shape, weights, duplicates))
    except (TypeError, ValueError) as error:
        error.add_note(f"This is in shard {number}, and rows count from its start.")
        raise
