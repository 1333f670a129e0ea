"""Positions that occur in more than one shard, found by sending equal ones to one task."""

import functools

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._data.cluster import Future, each, gathered
from trmanifold._data.repeats import averaged, find_repeats, hashes
from trmanifold._data.samples import LocalSamples
from trmanifold._data.shards import Shard, ShardedSamples

_BUCKET = 2**24  # samples that one task compares


def without_repeats(samples: ShardedSamples, duplicates: str) -> ShardedSamples:
    """Refuse a position that is in two shards, or average all repeats, as one machine would."""
    count, clash = len(samples.shards), None
    if count > 1:
        buckets = _buckets(samples, min(count, -(-len(samples) // _BUCKET)))
        clash = next(filter(None, gathered(each("compare", _clash, buckets))), None)
    if duplicates == "mean":
        if clash:
            samples = ShardedSamples(each("join", _joined, _buckets(samples, count)))
        return samples.map(averaged)
    if clash:
        raise ValueError(
            f"indices has duplicates: {clash} is in more than one shard. Remove the repeats, or "
            "average them with " + checks.option("duplicates", "mean") + "."
        )
    return samples


def _buckets(samples: ShardedSamples, count: int) -> list[list[Future]]:
    """Return, for each of `count` classes of positions, every shard's part of it."""
    return [
        each("deal", functools.partial(_dealt, bucket, count), samples.shards)
        for bucket in range(count)
    ]


def _dealt(bucket: int, count: int, shard: Shard) -> Shard:
    if count == 1:
        return shard
    return Shard(shard.samples.subset(hashes(shard.samples.positions) % count == bucket))


def _clash(parts: list[Shard]) -> tuple[int, ...] | None:
    positions = np.concatenate([part.samples.positions for part in parts])
    ends = np.cumsum([len(part.samples) for part in parts])
    later, firsts = find_repeats(positions)
    apart = later[np.searchsorted(ends, later, "right") != np.searchsorted(ends, firsts, "right")]
    return tuple(positions[apart[0]].tolist()) if len(apart) else None


def _joined(shards: list[Shard]) -> Shard:
    parts = [shard.samples for shard in shards]
    values = arrays.namespace(parts[0].values).concat([part.values for part in parts])
    whole = LocalSamples(np.concatenate([part.positions for part in parts]), values, parts[0].shape)
    if parts[0].weights is None:
        return Shard(whole)
    given = [arrays.to_host(part.weights) * np.float64(part.weight_unit) for part in parts]
    return Shard(whole.with_weights(np.concatenate(given)))
