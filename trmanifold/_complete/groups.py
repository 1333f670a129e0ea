"""The options that concern one group of a Dataset's variables."""

from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np

from trmanifold._base.optional import is_instance
from trmanifold._data.axes import Axes

Options: TypeAlias = Mapping[str, Any]  # the arguments of `complete`, by name


def for_group(options: Options, axes: Axes | None) -> Options:
    """Drop the dimensions and variables that only other groups have. Unknown names stay errors."""
    data, own = options["data"], dict(options)
    if not (axes and axes.variables and is_instance(data, "xarray", "Dataset")):
        return options
    dims = [dim for dim in data.dims if str(dim) not in axes.names]
    variables = [name for name in data.data_vars if name not in axes.variables]
    for key in "smooth", "scale", "periods", "max_gap":
        own[key] = _without(own.get(key), dims, None if key == "max_gap" else "auto")
    for key in "bounds", "kind":
        if isinstance(own.get(key), Mapping):
            own[key] = _without(own[key], variables, "auto")
    for key in "where", "holdout":
        if own[key] is not None and not isinstance(own[key], str) and dims:
            mask = _labelled(own[key], data)
            others = [dim for dim in getattr(mask, "dims", ()) if dim in dims]
            own[key] = mask.any(others) if others else mask
            if key == "holdout" and others:  # it would hold out nearly everything
                own[key] = "auto"
    return own


def _without(value: Any, names: Collection[Any], default: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: item for key, item in value.items() if key not in names} or default
    if isinstance(value, list | tuple) and value:
        return [item for item in value if item not in names] or default
    return default if isinstance(value, str) and value in names else value


def _labelled(mask: Any, data: Any) -> Any:
    """Give a plain mask the last dimensions of the first variable that it fits."""
    if isinstance(mask, np.ndarray):
        for array in data.data_vars.values():
            if 0 < mask.ndim <= array.ndim and array.shape[-mask.ndim :] == mask.shape:
                return type(array)(mask, dims=array.dims[-mask.ndim :])
    return mask
