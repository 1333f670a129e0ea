"""`complete` for a large grid whose samples are in memory."""

import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete import pipeline
from trmanifold._complete.clock import Clock
from trmanifold._complete.request import Request
from trmanifold._complete.result.estimate import Estimate
from trmanifold._complete.result.fit import Fit
from trmanifold._complete.scope import Scope
from trmanifold._complete.statistics import at
from trmanifold._complete.streams import Streams
from trmanifold._complete.tiles import blocks
from trmanifold._complete.tiles.tiling import Place, Window
from trmanifold._complete.tuning.tiles import LEARNING_SHARE, RING_SAMPLES
from trmanifold._complete.uncertainty.intervals import Widths
from trmanifold._data.observations import Observations, local_samples
from trmanifold._io import labelled
from trmanifold._ring.ring import TensorRing


def run(
    source: labelled.Unpacked,
    request: Request,
    scope: Scope,
    initial: TensorRing | None,
    clock: Clock,
    streams: Streams,
) -> Fit:
    """Do as `pipeline.run` does, in tiles unless one ring of the whole does better."""
    listed = source.observations
    assert isinstance(listed, Observations)
    samples, (given, rows) = local_samples(listed), scope.data(source)
    values = _scattered(listed, samples.values, given.exists)
    weights = None if samples.weights is None else _scattered(listed, samples.weights, given.exists)
    scope = replace(scope, where=given.exists, limits={})

    def block(part: HostArray, window: Window) -> labelled.Unpacked:
        found = blocks.labelled_block(source.axes, part, window)
        if weights is None:
            return found
        assert isinstance(found.observations, Observations)
        weighted = local_samples(found.observations).with_weights(weights[window][~np.isnan(part)])
        return replace(found, observations=found.observations._holding(weighted))

    tiling = blocks.tiling_of(listed.shape, values.__getitem__, request, scope, streams)
    with clock.allowing(LEARNING_SHARE), warnings.catch_warnings(action="ignore"):
        fits = blocks.fitted(tiling, values.__getitem__, block, request, scope, clock, streams)
    if not any(fit._kept("tiles")[0].preparation.grid.ordered for fit in fits.values()):
        return pipeline.run(source, request, scope, initial, clock, streams)
    # The ring of the whole is judged on a block's held-out samples, as the tiles are.
    (place, first), judged = next(iter(fits.items())), np.zeros(listed.shape, bool)
    assert first._held_out
    corner = [span.start for span in tiling.window(place)]
    held = first._held_out._replace(indices=first._held_out.indices + corner)
    judged[tuple(held.indices.T)] = True
    chosen = streams("ring").random(len(listed)) < RING_SAMPLES / len(listed)
    thinned = listed.take(np.flatnonzero(chosen | at(judged, samples.positions)))
    plain = tuple(kind if kind in ("auto", "discrete") else "plain" for kind in request.kinds)
    request = replace(request, local=False, holdout=judged, periods={}, kinds=plain)
    with clock.allowing(LEARNING_SHARE):
        ring = pipeline.run(
            replace(source, observations=thinned), request, scope, initial, clock, streams
        )
    if _missed(ring) < _missed(first):
        return pipeline.run(source, request, scope, ring.ring, clock, streams)
    estimate, error = _tiled(
        blocks.Filler.of(tiling, scope, fits), values, block, ring, fits, clock
    )
    whole_grid = ring._kept("tiles")[0].preparation
    rows |= {"tiles": f"{len(tiling.places):,}, with models learned on {len(fits)}"}
    return replace(
        ring,
        observations=listed,
        samples=len(given.samples),
        expected_error=error,
        validation_error=first.validation_error,
        validation_samples=first.validation_samples,
        mean_error=first.mean_error,
        interrupted=clock.interrupted,
        timed_out=clock.timed_out,
        time=clock.elapsed,
        _estimate=replace(estimate, rows=first._estimate.rows | rows),
        _learned=replace(first._kept("tiles")[0], preparation=whole_grid, is_tiled=True),
        _held_out=held,
    )


def _tiled(
    filler: blocks.Filler,
    values: HostArray,
    block: blocks.Block,
    ring: Fit,
    fits: Mapping[Place, Fit],
    clock: Clock,
) -> tuple[Estimate, float]:
    """Add up the tiles. The ring stands in for those that there is no time for."""
    tiling, cores = filler.tiling, [arrays.to_host(core) for core in ring.ring.cores]
    tensor, halves = np.zeros_like(values), np.zeros(values.shape, np.float32)
    errors, counts = [], []
    for place in tiling.places:
        window, tile = tiling.window(place), None
        with clock.stage("Tiles"):
            if not clock.step():
                tile = filler.tile(place, values[window], block, measured=True)
        if tile is None:
            part = TensorRing([core[:, span] for core, span in zip(cores, window, strict=True)])
            tile = filler.typical._replace(fills=part.full())
        shares = tiling.weights(place)
        tensor[window] += shares * tile.fills
        halves[window] += shares * tile.widths
        errors.append(tile.error)
        counts.append(np.count_nonzero(np.isnan(values[window]) & ~np.isnan(tile.fills)) + 1e-9)
    if widths := next(iter(fits.values()))._estimate.widths:
        logs = np.log(halves / np.float32(widths.quantile(blocks.LEVEL)) + np.float32(1e-38))
        widths = Widths((logs,), 1.0, 0.0, widths.scores, widths.levels)
    assert ring._estimate.bounds  # those of a subsample, which the fills may rightly cross
    low, high = ring._estimate.bounds
    bounds = np.where(np.nanmin(tensor) < low.min(), -np.inf, low), high
    estimate = replace(ring._estimate, blend=tensor, bounds=bounds, widths=widths, units=None)
    kinds = next(iter(fits.values()))._estimate.kinds  # the ring took angles and totals as plain
    if kinds and kinds.mode not in tiling.cut and {"degrees", "cumulative"} & set(kinds.names):
        estimate = replace(estimate, kinds=kinds)
    return estimate, math.sqrt(np.average(np.square(errors), weights=counts))


def _missed(fit: Fit) -> float:
    assert fit._held_out
    return float(np.linalg.norm(fit._held_out.predicted - fit._held_out.observed))


def _scattered(listed: Observations, values: Array, exists: HostArray | None) -> HostArray:
    host = arrays.to_host(values)
    tensor = np.full(listed.shape, np.nan, host.dtype)
    tensor[tuple(local_samples(listed).positions.T)] = host
    return tensor if exists is None else np.where(exists, tensor, np.nan)
