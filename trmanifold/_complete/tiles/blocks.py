"""Learning on a sample of blocks, and filling any tile with the models of the nearest."""

import copy
import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._complete import pipeline
from trmanifold._complete.clock import Clock
from trmanifold._complete.request import Request
from trmanifold._complete.result.fit import Fit
from trmanifold._complete.result.learned import Learned
from trmanifold._complete.scope import Scope
from trmanifold._complete.streams import Streams
from trmanifold._complete.tiles.tiling import Place, Tiling, Window, within
from trmanifold._complete.tuning.tiles import BLOCKS, LOOKS_PER_BLOCK, TILES_PER_BLOCK
from trmanifold._complete.validate.gaps import Gaps
from trmanifold._data.axes import Axes
from trmanifold._io.labelled.plain import Unpacked, observed

Read = Callable[[Window], HostArray]  # a window's values, with NaN in its gaps
Block = Callable[[HostArray, Window], Unpacked]  # those values with their labels
LEVEL = 0.9


def labelled_block(axes: Axes | None, values: HostArray, window: Window) -> Unpacked:
    """Take a window's values, with the labels of its modes."""
    if axes:
        spans = dict(zip(axes.names, window, strict=False))
        labels = {name: texts[spans.get(name, slice(None))] for name, texts in axes.labels.items()}
        coordinates = {
            name: held._replace(values=held.values[span])
            for name, span in spans.items()
            if (held := axes.coordinates.get(name))
        }
        axes = replace(axes, labels=labels, coordinates=coordinates)
    variable_mode = axes.variable_mode if axes else None
    return Unpacked(observed(values, None, axes), values.shape, variable_mode=variable_mode)


def tiling_of(
    shape: tuple[int, ...], read: Read, request: Request, scope: Scope, streams: Streams
) -> Tiling:
    """Cut the grid to suit the gaps of one block. Variables, and gaps to measure, stay together."""
    whole = {request.variable_mode, request.scale, *scope.limits}
    if request.local is False:  # only a ring fills, and it can be carried along one mode
        ranked = sorted(set(range(len(shape))) - whole, key=lambda mode: shape[mode])
        whole |= set(ranked[:-1])
    even = Tiling.of(shape, [1] * len(shape), whole)
    seen = ~np.isnan(read(even.window(telling(even, read, 1, streams)[0])))
    return Tiling.of(shape, Gaps(seen, None).reaches, whole)


def telling(tiling: Tiling, read: Read, count: int, streams: Streams) -> list[Place]:
    """Choose a tile from each of `count` stretches of the grid, rich in both samples and gaps."""
    places, chosen = tiling.places, []
    for stretch in np.array_split(np.arange(len(places)), count):
        worth: dict[Place, tuple[int, int]] = {}
        for number in streams("blocks").permutation(stretch):
            gaps = np.isnan(read(tiling.window(places[number])))
            if seen := gaps.size - np.count_nonzero(gaps):
                # Nothing could be learned of a variable that the block lacks.
                lacking = int(np.sum(gaps.all(tiling.cut)) * (len(tiling.cut) == 1))
                both = int(min(seen, gaps.size - seen))
                worth[places[number]] = -lacking if both else -gaps.size, both
            if len(worth) >= LOOKS_PER_BLOCK and any(both for _, both in worth.values()):
                break
        chosen += sorted(worth, key=worth.__getitem__)[-1:]
    if not chosen:
        raise ValueError("data has no samples: every entry is missing. Observe at least one.")
    return chosen


def fitted(
    tiling: Tiling,
    read: Read,
    block: Block,
    request: Request,
    scope: Scope,
    clock: Clock,
    streams: Streams,
    measured: bool,
) -> dict[Place, Fit]:
    """Run the whole pipeline on a few tiles."""
    count = min(math.ceil(len(tiling.places) / TILES_PER_BLOCK), BLOCKS)
    if tiling.cut:  # a search for periods would differ from block to block
        request = replace(request, periods=request.periods or {})
    places, fits = telling(tiling, read, count, streams), {}
    # With one mode cut, a ring keeps its other cores. With more it would have to start afresh.
    barred: tuple[str, ...] = ("ring", "additive + ring") if len(tiling.cut) > 1 else ()
    barred += ("Gaussian mixture",) * (1 in tiling.cut)  # it has learned its columns
    barred += ("steered field",) * bool(tiling.cut)  # it would triple a tile's time and memory
    for number, place in enumerate(places):
        window, held = tiling.window(place), request.holdout
        own = replace(request, holdout=held if isinstance(held, str) else within(held, window))
        source = block(read(window), window)
        with clock.allowing(1 / (len(places) - number)), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Some slices have no samples")  # in this tile only
            fits[place] = pipeline.run(
                source, own, _cut(scope, window), None, clock, streams, barred, measured
            )
        if request.likelihood.in_units:  # a copy drops the block's solution, as it would a loss
            fits[place] = replace(fits[place], _learned=copy.deepcopy(fits[place]._learned))
    return fits


def learned_of(fit: Fit) -> Learned:
    """Return the models of a fit that `pipeline.run` has made."""
    assert fit._learned
    return fit._learned


class Tile(NamedTuple):
    """A window's fills, the half-widths of their intervals at `LEVEL`, and their expected error."""

    fills: HostArray
    widths: HostArray | float
    error: float


@dataclass(frozen=True, eq=False)
class Filler:
    """All that a worker needs to fill any tile."""

    tiling: Tiling
    scope: Scope
    learned: Mapping[Place, Learned]
    typical: Tile  # for a tile without samples; it broadcasts to the grid

    @classmethod
    def of(cls, tiling: Tiling, scope: Scope, fits: Mapping[Place, Fit]) -> "Filler":
        learned = {place: learned_of(fit) for place, fit in fits.items()}
        tensor = np.ma.masked_invalid(next(iter(fits.values())).filled())
        mean, spread = (f(tiling.cut, keepdims=True).filled(0) for f in (tensor.mean, tensor.std))
        kinds = {name for each in learned.values() for name in each.preparation.kinds.names}
        ordered = {mode for each in learned.values() for mode in each.preparation.grid.ordered}
        tiling = tiling.trimmed(ordered, can_fade=not kinds & {"degrees", "discrete"})
        return cls(tiling, scope, learned, Tile(mean, 2 * spread, float(spread.max())))

    def tile(self, place: Place, values: HostArray, block: Block) -> Tile:
        """Condition on a window's samples."""
        window = self.tiling.window(place)
        if (gaps := np.isnan(values)).all():
            if (where := self.scope.where) is None or within(where, window).any():
                warn(
                    "A whole tile has no sample, so it is filled with a constant. If it does not "
                    "exist, as land does not, pass " + option("where", ...) + "."
                )
            return self.typical
        if not gaps.any():
            return Tile(values, 0.0, 0.0)
        learned = self.learned[min(self.learned, key=lambda other: math.dist(other, place))]
        given, _ = _cut(self.scope, window).data(block(values, window))
        _, ring, estimate, error = learned.applied(replace(given, new=self.tiling.cut))
        fills = estimate.values(ring, None).reshape(values.shape)
        if not estimate.widths:
            return self.typical._replace(fills=fills)
        free = replace(estimate, bounds=None, exists=None)
        low, high = free.interval(np.nan_to_num(fills).reshape(given.shape), None, LEVEL)
        return Tile(fills, (high - low).reshape(values.shape) / 2, error)


def _cut(scope: Scope, window: Window) -> Scope:
    return scope if scope.where is None else replace(scope, where=within(scope.where, window))
