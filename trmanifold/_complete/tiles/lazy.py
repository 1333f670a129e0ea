"""`fill` for a Dask array: a task for each tile, and one that adds up their overlaps."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from trmanifold._base import optional
from trmanifold._base.arrays import Array, HostArray
from trmanifold._base.checks import option
from trmanifold._complete.clock import Clock
from trmanifold._complete.groups import Options
from trmanifold._complete.request import Request
from trmanifold._complete.scope import Scope
from trmanifold._complete.streams import Streams
from trmanifold._complete.tiles import blocks
from trmanifold._complete.tiles.tiling import Tiling, Window, within
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations, with_axes
from trmanifold._io.labelled import Unpacked
from trmanifold._io.labelled.lazy import rechunked
from trmanifold._kernels.threads import serial_blas

Check = Callable[[Unpacked, Options], tuple[Request, Scope]]


def lazily(values: Array, axes: Axes | None, check: Check, options: Options, clock: Clock) -> Array:
    """Learn now, and return the Dask array of the fills. `values` has NaN in its gaps."""
    dask, shape = optional.require("dask.array", "lazy=True"), tuple(values.shape)
    if options["initial"] is not None or not isinstance(options["holdout"], str):
        raise ValueError(
            option("lazy", True) + " learns on blocks, so it takes no initial ring and no mask as "
            "holdout. Leave those out."
        )
    sizes = shape if len(shape) > 1 else (*shape, 1)
    lone = Observations(np.zeros((1, len(sizes)), int), np.ones(1, values.dtype), sizes)
    variable_mode = axes.variable_mode if axes else None
    request, scope = check(Unpacked(with_axes(lone, axes), shape, None, variable_mode), options)
    if scope.where is not None:
        values = dask.where(scope.where.reshape(scope.where.shape[: len(shape)]), values, np.nan)

    def read(window: Window) -> HostArray:
        return np.asarray(values[window].compute())

    block, streams = functools.partial(blocks.labelled_block, axes), Streams.of(options["seed"])
    tiling = blocks.tiling_of(shape, read, request, scope, streams)
    fits = blocks.fitted(tiling, read, block, request, scope, clock, streams, measured=False)
    if not tiling.cut:
        return dask.from_array(np.asarray(fits.popitem()[1].filled()), values.chunks)
    filler = blocks.Filler.of(tiling, scope, fits)
    tiling = filler.tiling
    shared = optional.require("dask", "lazy=True").delayed((filler, axes), traverse=False)
    depths = dict(enumerate(tiling.margins))
    windows = dask.overlap.overlap(rechunked(values, tiling.sides), depths, "none")
    tiles = dask.map_blocks(_tile, windows, shared, meta=values._meta)
    tiles = dask.overlap.overlap(tiles, {k: 2 * n for k, n in enumerate(tiling.fades)}, "none")
    return dask.map_blocks(_added, tiles, tiling, chunks=tiling.sides, meta=values._meta)


@serial_blas
def _tile(values: HostArray, shared: Any, block_id: tuple[int, ...]) -> HostArray:
    (filler, axes), place = shared, block_id
    fills = filler.tile(place, values, functools.partial(blocks.labelled_block, axes)).fills
    if filler.scope.where is not None:
        where = within(filler.scope.where, filler.tiling.window(place))
        fills = np.where(where.reshape(where.shape[: values.ndim]), fills, np.nan)
    return np.asarray(fills * filler.tiling.weights(place), values.dtype)


def _added(tiles: HostArray, tiling: Tiling, block_id: tuple[int, ...]) -> HostArray:
    """Add each neighbour's share of a margin, which lies beside the tile's own, and trim it."""
    for mode, (number, margin) in enumerate(zip(block_id, tiling.margins, strict=True)):
        tiles = np.moveaxis(tiles, mode, 0)
        for has_neighbour in number > 0, number < len(tiling.sides[mode]) - 1:
            if has_neighbour and not tiling.fades[mode]:
                tiles = tiles[margin:]
            elif has_neighbour:
                shared = tiles[margin : 2 * margin] + tiles[3 * margin : 4 * margin]
                tiles = np.concat([shared, tiles[4 * margin :]])
            tiles = tiles[::-1]
        tiles = np.moveaxis(tiles, 0, mode)
    return tiles
