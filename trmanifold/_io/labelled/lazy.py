"""Data that Dask backs, with its gaps filled only when it is computed."""

from collections.abc import Callable
from typing import Any

import numpy as np

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._data.axes import Axes
from trmanifold._io.codes import Codes
from trmanifold._io.labelled import cf, grids
from trmanifold._io.labelled.plain import merged


def refill_lazily(
    data: Any, fill: Callable[[Any, Axes | None], Any], *, missing: Any = None
) -> Any:
    """Do as `refill` does, for a Dask array or an object of xarray.

    `fill` gets a Dask array of floats with NaN in its gaps, and returns one of the same shape.
    """
    dask, codes = optional.require("dask.array", "lazy=True"), Codes.of(missing)

    if not optional.is_instance(data, "xarray", "DataArray", "Dataset"):
        if not isinstance(data, dask.Array | np.ndarray):
            raise TypeError(f"lazy=True needs Dask or xarray data, got {type(data).__name__}.")
        values = dask.ma.getdata(data := dask.asanyarray(data))
        gaps = values.map_blocks(codes.gaps, dtype=bool) | dask.ma.getmaskarray(data)
        fills = fill(_gappy(values, gaps), None)
        result = _merged(values, gaps, fills, cf.Storage(values.dtype))
        is_masked = np.ma.isMaskedArray(data._meta)
        return dask.ma.masked_where(gaps & dask.isnan(fills), result) if is_masked else result
    is_dataset, data = optional.is_instance(data, "xarray", "Dataset"), data.copy(deep=False)
    for held in [data[name] for name in grids.measured(data)] if is_dataset else [data]:
        held.variable.data = held.variable.chunk({} if held.chunks else "auto").data
    for names in grids.groups_of(data, codes):
        grid = grids.Grid(data, names, codes)
        gappy = grid.stacked([*map(_gappy, (part.data for part in grid.parts), grid.gaps)])
        data = grid.refilled(fill(gappy, grids.axes_for(data, names)), _filled)
    return data


def _gappy(values: Any, gaps: Any) -> Any:
    return np.where(gaps, np.nan, values.astype(np.result_type(values.dtype, np.float32)))


def _filled(array: Any, gaps: Any, fills: Any) -> Any:
    result = array.copy(data=_merged(array.data, gaps, fills, cf.Storage.of(array)))
    result.attrs.pop("actual_range", None)  # it is not known yet
    return result


def rechunked(array: Any, chunks: Any) -> Any:
    """Rechunk in one step. Dask's stages in between would tie each block to far-off ones."""
    return array.rechunk(chunks, threshold=array.size, method="tasks")


def _merged(values: Any, gaps: Any, fills: Any, storage: cf.Storage) -> Any:
    def block(values: HostArray, gaps: HostArray, fills: HostArray) -> HostArray:
        return merged(values, gaps, storage.settled(fills))

    values, gaps = rechunked(values, fills.chunks), rechunked(gaps, fills.chunks)
    return values.map_blocks(block, gaps, fills, dtype=values.dtype)
