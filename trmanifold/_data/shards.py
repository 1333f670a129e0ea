"""Samples in shards on a cluster, and the sums over them."""

import functools
import itertools
import operator
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NoReturn, Self, TypeVar

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._data.cluster import Future, each, gathered, reduced
from trmanifold._data.repeats import hashes
from trmanifold._data.samples import LocalSamples, Samples, Summary, Wrap
from trmanifold._kernels.contractions import Sums

_T = TypeVar("_T")


class Shard:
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

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Shard, (self.samples, self._rank, self._wrap)

    def __sizeof__(self) -> int:
        """Tell Dask what a move would cost. A plan is about as large as its samples."""
        held = self.samples.positions, self.samples.values, self.samples.weights
        return sum(int(array.nbytes) for array in held if array is not None)


class ShardedSamples(Samples):
    """Samples in futures of `Shard`, which are brought to one dtype and one scale of weights."""

    def __init__(self, shards: Sequence[Future]) -> None:
        self.shards = list(shards)
        facts = self.collect(_facts)
        self.shards = [shard for shard, (count, *_) in zip(shards, facts, strict=True) if count]
        if not self.shards:
            raise ValueError("The shards hold no samples. Observe at least one entry.")
        filled = (fact for fact in facts if fact[0])
        self._counts, likes, weights = zip(*filled, strict=True)
        if len({like.dtype for like in likes}) > 1:
            like = arrays.promoted(likes)[0]
            self.shards = self._mapped(lambda p: p.with_values(arrays.cast(p.values, like)))
        if any(weights):
            shares = np.divide(self._counts, sum(self._counts))
            unit = float(shares @ [weight or 1.0 for weight in weights])
            self.shards = self._mapped(functools.partial(_in_unit, unit))
        summaries = each("summary", operator.attrgetter("samples.summary"), self.shards)
        self._total: Summary = reduced(summaries)
        self.shape = tuple(len(counts) for counts in self._total.slice_counts)

    def __len__(self) -> int:
        return self._total.count

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "ShardedObservations cannot be pickled or copied, as the samples stay on the cluster. "
            "Build them again from the Dask collection."
        )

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
            type(self)(each("split", functools.partial(_part, salt, side), self.shards, quotas))
            for side in (False, True)
        )
        return kept, held

    def sums(self, rank: tuple[int, ...], wrap: Wrap | None = None) -> Sums:
        return ShardedSums(each("plan", lambda s: Shard(s.samples, rank, wrap), self.shards))

    def map(self, function: Callable[[LocalSamples], LocalSamples]) -> Self:
        return type(self)(self._mapped(function))

    def collect(self, function: Callable[[LocalSamples], _T]) -> list[_T]:
        return gathered(each("collect", lambda shard: function(shard.samples), self.shards))

    def _mapped(self, function: Callable[[LocalSamples], LocalSamples]) -> list[Future]:
        return each("map", lambda shard: Shard(function(shard.samples)), self.shards)


class ShardedSums:
    """The `Sums` of all shards. Workers keep their plans for as long as this holds the futures."""

    def __init__(self, plans: list[Future]) -> None:
        self.plans = plans

    def _sum(self, method: str, *arguments: object) -> Any:
        # The cores travel inside the tasks: scattered data would be lost with its worker.
        terms = each(method, functools.partial(_called, method, arguments), self.plans)
        # Dask spaces its messages, so releasing these at once would delay the next evaluation.
        self._last_terms = terms
        return reduced(terms)

    squares = functools.partialmethod(_sum, "squares")
    squares_and_gradient = functools.partialmethod(_sum, "squares_and_gradient")
    gauss_newton = functools.partialmethod(_sum, "gauss_newton")
    hessian = functools.partialmethod(_sum, "hessian")
    line_polynomial = functools.partialmethod(_sum, "line_polynomial")
    row_grams = functools.partialmethod(_sum, "row_grams")


def _facts(part: LocalSamples) -> tuple[int, Array, float | None]:
    """Return the count, an array of the values' dtype, and the mean weight."""
    weight = None
    if part.weights is not None and len(part):
        weight = part.weight_unit * float(arrays.to_host(part.weights).mean(dtype=np.float64))
    return len(part), arrays.copy(part.values[: min(len(part), 1)]), weight


def _in_unit(unit: float, part: LocalSamples) -> LocalSamples:
    weights = np.ones(len(part)) if part.weights is None else arrays.to_host(part.weights)
    scaled = np.multiply(weights, part.weight_unit / unit, dtype=np.float64)
    weights = arrays.floats_like(scaled, arrays.real(part.values))
    return replace(part, weights=weights, weight_unit=unit)


def _called(method: str, arguments: tuple[object, ...], plan: Shard) -> object:
    return getattr(plan.sums, method)(*arguments)


def _part(salt: int, side: bool, shard: Shard, quota: int) -> Shard:
    """Hold out the lowest hashes, so that a shard rebuilt in another row order splits alike."""
    held_out = np.zeros(len(shard.samples), bool)
    held_out[np.argpartition(hashes(shard.samples.positions, salt), quota - 1)[:quota]] = True
    return Shard(shard.samples.subset(held_out == side))
