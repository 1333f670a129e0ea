"""`complete` for a large grid whose samples are in memory."""

import functools
import math
import warnings
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._complete import pipeline
from trmanifold._complete.clock import Clock
from trmanifold._complete.models.lanes import side_by_side
from trmanifold._complete.request import Request
from trmanifold._complete.result.estimate import Estimate
from trmanifold._complete.result.fit import Fit, HeldOut
from trmanifold._complete.scope import Scope
from trmanifold._complete.statistics import at
from trmanifold._complete.streams import Streams
from trmanifold._complete.tiles import blocks
from trmanifold._complete.tiles.tiling import Place, Tiling, Window
from trmanifold._complete.tuning.tiles import AT_ONCE, LEARNING_SHARE, RING_SAMPLES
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
    measured: bool = True,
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

    whole = functools.partial(
        pipeline.run, scope=scope, clock=clock, streams=streams, measured=measured
    )
    read = values.__getitem__
    tiling = blocks.tiling_of(listed.shape, read, request, scope, streams)
    with clock.allowing(LEARNING_SHARE), warnings.catch_warnings(action="ignore"):
        fits = blocks.fitted(tiling, read, block, request, scope, clock, streams, measured)
    filler, first = blocks.Filler.of(tiling, scope, fits), next(iter(fits.values()))
    if not any(each.preparation.grid.ordered for each in filler.learned.values()):
        return whole(source, request, initial=initial)
    # The ring of the whole is judged on the blocks' held-out samples, as the tiles are.
    held, judged = _held_out(tiling, fits), np.zeros(listed.shape, bool)
    judged[tuple(held.indices.T)] = True
    chosen = streams("ring").random(len(listed)) < RING_SAMPLES / len(listed)
    thinned = listed.take(np.flatnonzero(chosen | at(judged, samples.positions)))
    plain = tuple(kind if kind in ("auto", "discrete") else "plain" for kind in request.kinds)
    request = replace(request, local=False, holdout=judged, periods={}, kinds=plain)
    with clock.allowing(LEARNING_SHARE):
        ring = whole(
            replace(source, observations=thinned), request, initial=initial, measured=False
        )
    if _missed(ring._held_out) < _missed(held):
        return whole(source, request, initial=ring.ring)
    estimate, error = _tiled(filler, values, block, ring, first, clock)
    preparation = blocks.learned_of(ring).preparation
    rows |= {"tiles": f"{len(tiling.places):,}, with models learned on {len(fits)}"}
    return replace(
        ring,
        observations=listed,
        samples=len(given.samples),
        expected_error=error,
        validation_error=first.validation_error,
        validation_samples=len(held.indices),
        mean_error=first.mean_error,
        interrupted=clock.interrupted,
        timed_out=clock.timed_out,
        time=clock.elapsed,
        _estimate=replace(estimate, rows=first._estimate.rows | rows),
        _learned=replace(blocks.learned_of(first), preparation=preparation, is_tiled=True),
        _held_out=held,
    )


def _held_out(tiling: Tiling, fits: Mapping[Place, Fit]) -> HeldOut:
    """Return what the blocks have held out, in the grid's indices."""
    parts = [
        held._replace(indices=held.indices + [span.start for span in tiling.window(place)])
        for place, fit in fits.items()
        if (held := fit._held_out)
    ]
    return HeldOut(*map(np.concatenate, zip(*parts, strict=True)))


def _tiled(
    filler: blocks.Filler,
    values: HostArray,
    block: blocks.Block,
    ring: Fit,
    first: Fit,
    clock: Clock,
) -> tuple[Estimate, float]:
    """Add up the tiles. The ring stands in for those that there is no time for."""
    tiling, cores = filler.tiling, [arrays.to_host(core) for core in ring.ring.cores]

    def fill(place: Place, clock: Clock) -> blocks.Tile:
        window = tiling.window(place)
        with clock.stage("Tiles"):
            if not clock.step():
                return filler.tile(place, values[window], block)
        part = TensorRing([core[:, span] for core, span in zip(cores, window, strict=True)])
        return filler.typical._replace(fills=part.full())

    tensor, halves = np.zeros_like(values), np.zeros(values.shape, np.float32)
    errors, counts = [], []
    for start in range(0, len(tiling.places), AT_ONCE):
        places = tiling.places[start : start + AT_ONCE]
        jobs = [functools.partial(fill, place) for place in places]
        for place, tile in zip(places, side_by_side(jobs, clock, values.size, values), strict=True):
            window, shares = tiling.window(place), tiling.weights(place)
            tensor[window] += shares * tile.fills
            halves[window] += shares * tile.widths
            errors.append(tile.error)
            counts.append(np.count_nonzero(np.isnan(values[window]) & ~np.isnan(tile.fills)) + 1e-9)
    if widths := first._estimate.widths:
        logs = np.log(halves / np.float32(widths.quantile(blocks.LEVEL)) + np.float32(1e-38))
        widths = Widths((logs,), 1.0, 0.0, widths.scores, widths.levels)
    assert ring._estimate.bounds  # those of a subsample, which the fills may rightly cross
    low, high = ring._estimate.bounds
    bounds = np.where(np.nanmin(tensor) < low.min(), -np.inf, low), high
    estimate = replace(ring._estimate, blend=tensor, bounds=bounds, widths=widths, units=None)
    kinds = first._estimate.kinds  # the ring took angles and totals as plain
    if kinds and kinds.mode not in tiling.cut and {"degrees", "cumulative"} & set(kinds.names):
        estimate = replace(estimate, kinds=kinds)
    return estimate, math.sqrt(np.average(np.square(errors), weights=counts))


def _missed(held: HeldOut | None) -> float:
    return float(np.square(held.predicted - held.observed).mean()) if held else math.inf


def _scattered(listed: Observations, values: Array, exists: HostArray | None) -> HostArray:
    host = arrays.to_host(values)
    tensor = np.full(listed.shape, np.nan, host.dtype)
    tensor[tuple(local_samples(listed).positions.T)] = host
    return tensor if exists is None else np.where(exists, tensor, np.nan)
