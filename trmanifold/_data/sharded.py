"""Observations whose samples are spread over the workers of a Dask cluster."""

import functools
import itertools
import operator
import uuid
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal, NoReturn, Self, TypeAlias

import numpy as np

from trmanifold._base import checks, optional
from trmanifold._base.arrays import Array, HostArray
from trmanifold._data.observations import Observations, local_samples
from trmanifold._data.samples import LocalSamples, Observed, Samples, Summary, Wrap
from trmanifold._kernels.contractions import Point, Sums

Future: TypeAlias = Any  # Dask is imported only on use
_FAN_IN = 4  # of the reduction tree, whose root is the client
_NO_PICKLE = (
    "ShardedObservations cannot be pickled or copied, as the samples stay on the cluster. "
    "Build them again from the Dask collection."
)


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
        Finite reals, as for `Observations`.
    shape : sequence of d ints
        The shape of the whole tensor, with d ≥ 2.
    duplicates : {"raise", "mean"}
        As for `Observations`, within each shard. An index that is repeated across shards is not
        detected, and counts as one sample in each.
    """

    _samples: "ShardedSamples"

    def __init__(
        self,
        indices: Any,
        values: Any,
        shape: Sequence[int],
        *,
        duplicates: Literal["raise", "mean"] = "raise",
    ) -> None:
        array = optional.require("dask.array", "ShardedObservations")
        fix = "Use Observations for arrays in memory, and from_dataframe for a Dask DataFrame."
        for name, given in ("indices", indices), ("values", values):
            if not isinstance(given, array.Array):
                raise TypeError(f"{name} must be a Dask array, got {type(given).__name__}. {fix}")
        sizes = checks.shape(shape)
        if indices.shape[1:] != (len(sizes),):
            raise ValueError(
                f"indices must have shape (m, {len(sizes)}) for a tensor of shape {sizes}, "
                f"got {indices.shape}. Give a row per entry."
            )
        if values.shape == indices.shape[:1] and not np.isnan(values.size):
            values = values.rechunk(indices.chunks[:1], method="tasks")
        elif values.numblocks != indices.numblocks[:1] or not np.isnan(values.size + indices.size):
            raise ValueError(
                f"values must have one entry for each row of indices, got shapes {values.shape} "
                f"and {indices.shape}. If a length is unknown, call compute_chunk_sizes() on both."
            )
        # Optimized apart, the two graphs would each repeat the work that they have in common.
        columns = [
            given.to_delayed(optimize_graph=False).ravel().tolist()
            for given in (indices.rechunk({1: -1}, method="tasks"), values)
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
        for argument, name in [*(("index", name) for name in names), ("value", value)]:
            if name not in known:
                raise ValueError(f"{argument} names no column: {name!r}. Choose from {known}.")
        if len({*names, value}) <= len(names):
            raise ValueError(
                f"index and value must name different columns, got {names}, {value!r}."
            )
        self = cls.__new__(cls)
        self._load([frame[[*names, value]].to_delayed()], sizes, duplicates)
        return self

    def _load(self, columns: list[list[Any]], shape: tuple[int, ...], duplicates: str) -> None:
        checks.choice("duplicates", duplicates, ("raise", "mean"))
        try:
            client = optional.require("dask.distributed", "ShardedObservations").Client.current()
        except ValueError:
            raise RuntimeError(
                "ShardedObservations needs a Dask cluster, but there is no current Client. "
                "Create a dask.distributed.Client first."
            ) from None
        count, name = len(columns[0]), _unique("load")
        chunks = client.compute([chunk for column in columns for chunk in column])
        # Later tasks follow their shard, so deal the shards evenly rather than leave it to chance.
        workers = itertools.cycle(sorted(client.nthreads()) or [None])
        shards = [
            client.submit(
                functools.partial(_loaded, k, shape, duplicates),
                *chunks[k::count],
                key=(name, k),
                workers=worker,
                allow_other_workers=worker is not None,
            )
            for k, worker in zip(range(count), workers, strict=False)
        ]
        del chunks  # so that each is freed as soon as it is a shard
        self._samples = ShardedSamples(shards)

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
        raise TypeError(_NO_PICKLE)


class ShardedSamples(Samples):
    """Samples in shards, each of which is a future."""

    def __init__(self, shards: list[Future]) -> None:
        counts = _gathered(_each("count", len, shards))
        self.shards = list(itertools.compress(shards, counts))
        self._counts = [count for count in counts if count]
        if not self.shards:
            raise ValueError("The shards hold no samples. Observe at least one entry.")
        summaries = _each("summary", operator.attrgetter("samples.summary"), self.shards)
        self._total: Summary = _reduced(summaries)
        self.shape = tuple(len(counts) for counts in self._total.slice_counts)

    def __len__(self) -> int:
        return self._total.count

    def __reduce__(self) -> NoReturn:
        raise TypeError(_NO_PICKLE)

    @property
    def summary(self) -> Summary:
        return self._total

    def split(self, count: int, generator: np.random.Generator) -> tuple[Self, Self]:
        total = len(self)
        salt, offset = generator.integers([2**63 - 1, total]).tolist()
        # Rounding the running sum keeps the total exact; the offset keeps small shards fair.
        ends = [(end * count + offset) // total for end in itertools.accumulate(self._counts)]
        quotas = np.diff(ends, prepend=0).tolist()
        kept, held = (
            type(self)(_each("split", functools.partial(_part, salt, side), self.shards, quotas))
            for side in (False, True)
        )
        return kept, held

    def sums(self, rank: tuple[int, ...], wrap: Wrap | None = None) -> Sums:
        return _ShardedSums(_each("plan", functools.partial(_planned, rank, wrap), self.shards))

    def map(self, function: Callable[[LocalSamples], LocalSamples]) -> Self:
        return type(self)(_each("map", functools.partial(_mapped, function), self.shards))


class _ShardedSums:
    """The `Sums` of all shards. Workers keep their plans for as long as this holds the futures."""

    def __init__(self, plans: list[Future]) -> None:
        self._plans = plans

    def squares(self, point: Point) -> float:
        return float(self._sum("squares", point))

    def squares_and_gradient(self, point: Point, scale: float) -> tuple[float, list[Array]]:
        squares, gradient = self._sum("squares_and_gradient", point, scale)
        return squares, gradient

    def gauss_newton(self, point: Point, direction: Point, scale: float) -> list[Array]:
        return list(self._sum("gauss_newton", point, direction, scale))

    def hessian(self, point: Point, direction: Point, scale: float) -> list[Array]:
        return list(self._sum("hessian", point, direction, scale))

    def line_polynomial(self, point: Point, direction: Point) -> HostArray:
        return np.asarray(self._sum("line_polynomial", point, direction))

    def row_grams(self, point: Point, mode: int, rows: range) -> Array:
        return self._sum("row_grams", point, mode, rows)

    def _sum(self, method: str, *arguments: Any) -> Any:
        # The cores travel inside the tasks: scattered data would be lost with its worker.
        terms = _each(method, functools.partial(_called, method, arguments), self._plans)
        # Dask spaces its messages, so releasing these at once would delay the next evaluation.
        self._last_terms = terms
        return _reduced(terms)


def _unique(name: str) -> str:
    """Name a group of tasks. Dask ignores locality in a group that outgrows its inputs."""
    return f"trmanifold_{name}-{uuid.uuid4().hex}"


def _each(name: str, function: Callable[..., Any], shards: list[Future], *more: Any) -> Any:
    """Start a task per shard, which Dask runs where that shard is."""
    keys = list(zip(itertools.repeat(_unique(name)), range(len(shards))))
    return shards[0].client.map(function, shards, *more, key=keys)


def _reduced(terms: list[Future]) -> Any:
    """Add along a tree that depends on the number of terms alone, and not on where they are."""
    while len(terms) > _FAN_IN:
        groups = [terms[start : start + _FAN_IN] for start in range(0, len(terms), _FAN_IN)]
        keys = list(zip(itertools.repeat(_unique("add")), range(len(groups))))
        terms = terms[0].client.map(_added, groups, key=keys)
    return _added(_gathered(terms))


def _gathered(futures: list[Future]) -> list[Any]:
    try:
        return list(futures[0].client.gather(futures))
    except Exception:
        # The client keeps a future's error, whose traceback would keep the shards for good.
        for future in futures:
            future.release()
        raise


def _added(terms: Sequence[Any]) -> Any:
    if isinstance(terms[0], list | tuple):
        return [_added(column) for column in zip(*terms, strict=True)]
    with np.errstate(over="ignore", invalid="ignore"):  # a line search's trial may overflow
        return functools.reduce(operator.add, terms)


class _Shard:
    """What a worker holds. Dask may move or spill it; a plan is then built again."""

    def __init__(
        self, samples: LocalSamples, rank: tuple[int, ...] = (), wrap: Wrap | None = None
    ) -> None:
        self.samples, self._rank, self._wrap = samples, rank, wrap
        self._sums: Sums | None = None

    @property  # in Python 3.11, cached_property would let only one thread plan at a time
    def sums(self) -> Sums:
        self._sums = self._sums or self.samples.sums(self._rank, self._wrap)
        return self._sums

    def __len__(self) -> int:
        return len(self.samples)

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return _Shard, (self.samples, self._rank, self._wrap)

    def __sizeof__(self) -> int:
        """Tell Dask what a move would cost. A plan is about as large as its samples."""
        return int(self.samples.positions.nbytes + self.samples.values.nbytes)


def _loaded(
    number: int, shape: tuple[int, ...], duplicates: Any, *chunks: Any
) -> _Shard | tuple[()]:
    if not any(map(len, chunks)):
        return ()
    if len(chunks) == 1:  # a table; column by column, as each has its own dtype
        *columns, values = (column.to_numpy() for _, column in chunks[0].items())
        chunks = np.column_stack(columns), values
    try:
        return _Shard(
            local_samples(Observations(chunks[0], chunks[1], shape, duplicates=duplicates))
        )
    except (TypeError, ValueError) as error:
        error.add_note(f"This is in shard {number}, and rows count from its start.")
        raise


def _mapped(function: Callable[[LocalSamples], LocalSamples], shard: _Shard) -> _Shard:
    return _Shard(function(shard.samples))


def _planned(rank: tuple[int, ...], wrap: Wrap | None, shard: _Shard) -> _Shard:
    return _Shard(shard.samples, rank, wrap)


def _called(method: str, arguments: tuple[Any, ...], plan: _Shard) -> Any:
    return getattr(plan.sums, method)(*arguments)


def _part(salt: int, side: bool, shard: _Shard, quota: int) -> _Shard:
    """Hold out the lowest hashes, so that a shard rebuilt in another row order splits alike."""
    hashes = np.full(len(shard), salt, np.uint64)
    for column in shard.samples.positions.T:
        hashes += column.astype(np.uint64)
        for multiplier in 0xBF58476D1CE4E5B9, 0x94D049BB133111EB:  # those of SplitMix64
            hashes *= multiplier
            hashes ^= hashes >> 31
    held_out = np.zeros(len(shard), bool)
    held_out[np.argpartition(hashes, quota - 1)[:quota]] = True
    return _Shard(shard.samples.subset(held_out == side))
