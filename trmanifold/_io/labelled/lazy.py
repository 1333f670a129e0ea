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

    def filled(parts: list[Any], gaps: list[Any], axes: Axes | None) -> list[Any]:
        floats = [part.astype(np.result_type(part.dtype, np.float32)) for part in parts]
        gappy = [dask.where(lost, np.nan, part) for lost, part in zip(gaps, floats, strict=True)]
        if axes and axes.variables:
            return list(dask.moveaxis(fill(dask.stack(gappy, -1), axes), -1, 0))
        return [fill(gappy[0], axes)]

    if not optional.is_instance(data, "xarray", "DataArray", "Dataset"):
        if not isinstance(data, dask.Array | np.ndarray):
            raise TypeError(f"lazy=True needs Dask or xarray data, got {type(data).__name__}.")
        values = dask.ma.getdata(data := dask.asanyarray(data))
        gaps = values.map_blocks(codes.gaps, dtype=bool) | dask.ma.getmaskarray(data)
        (fills,) = filled([values], [gaps], None)
        result = _merged(values, gaps, fills, cf.Storage(values.dtype))
        if np.ma.isMaskedArray(data._meta):
            return dask.ma.masked_where(gaps & dask.isnan(fills), result)
        return result
    is_dataset = optional.is_instance(data, "xarray", "Dataset")
    result = data.copy(deep=False)
    for held in [result[name] for name in grids.measured(data)] if is_dataset else [result]:
        held.variable.data = held.variable.chunk({} if held.chunks else "auto").data
    for names in grids.groups_of(result, codes) if is_dataset else [[]]:
        dims = (data[names[0]] if names else data).dims
        parts = [result[name].transpose(*dims) for name in names] or [result]
        gaps = [grids.gaps_of(part, codes) for part in parts]
        fills = filled([part.data for part in parts], gaps, grids.axes_for(data, names))
        for part, lost, new in zip(parts, gaps, fills, strict=True):
            held = result[part.name].variable if names else result.variable
            new = _merged(part.data, lost, new, cf.Storage.of(part))
            held.data = new.transpose(part.get_axis_num(held.dims))
            held.attrs.pop("actual_range", None)  # it is not known yet
    return result


def rechunked(array: Any, chunks: Any) -> Any:
    """Rechunk in one step. Dask's stages in between would tie each block to far-off ones."""
    return array.rechunk(chunks, threshold=array.size, method="tasks")


def _merged(values: Any, gaps: Any, fills: Any, storage: cf.Storage) -> Any:
    def block(values: HostArray, gaps: HostArray, fills: HostArray) -> HostArray:
        return merged(values, gaps, storage.settled(fills))

    dask = optional.require("dask.array", "lazy=True")
    chunked = (rechunked(part, fills.chunks) for part in (values, gaps))
    return dask.map_blocks(block, *chunked, fills, dtype=values.dtype)
