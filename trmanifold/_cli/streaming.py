"""NetCDF and Zarr of any size, filled and written block by block."""

import contextlib
import itertools
import math
import os
from argparse import Namespace
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
from tqdm import tqdm

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._complete import api
from trmanifold._data.axes import Axes
from trmanifold._io import formats, read, write
from trmanifold._io.atomic import drafting
from trmanifold._io.codes import Codes
from trmanifold._io.errors import naming
from trmanifold._io.formats import copies, netcdf
from trmanifold._io.labelled import grids
from trmanifold._io.plan import Plan

LARGE = 2 * 10**7  # entries; fewer are fitted in memory, which gives a summary
_BLOCK_BYTES = 2**24
_NEED_A_WHOLE_FIT = "model", "plot", "interval", "mask", "insert_times"

Fitting = Callable[[tuple[int, ...], Axes | None], dict[str, Any]]  # the options, for such data


def streamed(options: Namespace, reading: dict[str, Any], fitting: Fitting) -> bool:
    """Fill the input piece by piece if it is large and the flags allow that, and tell whether."""
    form, path = formats.format_of(options.input), options.output
    if any(getattr(options, flag) for flag in _NEED_A_WHOLE_FIT) or not optional.has("dask"):
        return False
    if options.holdout not in (None, "auto", "random"):
        return False
    if not {form, formats.BY_SUFFIX[path.suffix.lower()]} <= {formats.NETCDF, formats.ZARR}:
        return False
    read.checked(form, reading)
    opened = netcdf.open_variable(options.input, options.variable, lazy=True)
    with contextlib.ExitStack() as stack:
        with naming(options.input):
            array, original, _ = stack.enter_context(opened)
        if array.size <= LARGE:
            return False
        axes = grids.axes_for(array)
        plan = Plan(original, axes, array.shape, np.result_type(array.dtype, np.float32))
        write.check_disk(path, copies.rehearse(path, plan))
        print(f"Streaming {array.size:,} entries of shape {array.shape}.", flush=True)
        stored = array.encoding.get("chunks") or array.encoding.get("chunksizes")
        chunks = optional.require("dask.array", "Streaming").core.normalize_chunks
        array = array.chunk(chunks("auto", array.shape, _BLOCK_BYTES, plan.dtype, stored))
        gaps = grids.gaps_of(array, Codes.of(options.missing))
        gappy = array.astype(plan.dtype).where(~gaps).assign_attrs(array.attrs)
        filled = api.fill(gappy, lazy=True, **fitting(array.shape, axes))
        with drafting(path) as draft, copies.filling(draft, plan) as put:
            _store(filled.data, gaps, put)
    print(f"Wrote {path}.")
    return True


def _store(filled: Any, gaps: Any, put: copies.Put) -> None:
    """Compute and write a box of blocks at a time: left to Dask, blocks would pile up."""
    dask = optional.require("dask", "Streaming")
    bar = tqdm(total=filled.npartitions, desc="Filling", unit=" blocks", disable=None)

    def counted(block: Any) -> Any:
        bar.update()
        return block

    filled = filled.map_blocks(counted, meta=filled._meta, name="counted")
    with bar, ThreadPoolExecutor(min(os.cpu_count() or 1, 4)) as pool:  # no task outlives it
        for box in _boxes(filled.chunks):
            _write(put, box, *dask.compute(filled[box], gaps[box], scheduler=pool))


def _write(put: copies.Put, box: tuple[slice, ...], values: HostArray, gaps: HostArray) -> None:
    """Put a box in parts, as encoding takes many copies."""
    step, first = math.ceil(len(values) * _BLOCK_BYTES / (2 * values.nbytes)), box[0].start
    for start in range(0, len(values), step):
        part, lost = values[start : start + step], gaps[start : start + step]
        place = slice(first + start, first + start + len(part)), *box[1:]
        put(place, {"value": part, "filled": lost & ~np.isnan(part)})


def _boxes(chunks: tuple[tuple[int, ...], ...]) -> Iterator[tuple[slice, ...]]:
    """Group blocks, up to `LARGE` entries. A tile at a seam is solved for both its boxes.

    So the first mode is cut first, as gaps seldom last from scene to scene. Then the others are
    cut evenly.
    """
    most, counts = np.array([len(sides) for sides in chunks]), np.ones(len(chunks), int)
    block = math.prod(map(max, chunks))
    while block * np.ceil(most / counts).prod() > LARGE and (counts < most).any():
        counts[0 if counts[0] < most[0] else np.argmax(most / counts)] += 1
    ends = (
        np.cumsum([0, *sides])[np.arange(count + 1) * len(sides) // count].tolist()
        for sides, count in zip(chunks, counts, strict=True)
    )
    return itertools.product(*(itertools.starmap(slice, itertools.pairwise(e)) for e in ends))
