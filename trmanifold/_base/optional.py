"""Imports of the dependencies that come with an extra."""

import importlib.util
import sys
from typing import Any

_EXTRAS = {
    "tensorly": "examples",
    "dask": "dask",
    "matplotlib": "plot",
    **dict.fromkeys(("h5py", "openpyxl", "pandas"), "io"),
    **dict.fromkeys(("PIL", "rasterio", "tifffile"), "images"),
    **dict.fromkeys(("cftime", "netCDF4", "xarray"), "netcdf"),
    "sklearn": "sklearn",
    "zarr": "zarr",
}


def require(module: str, purpose: str) -> Any:
    """Import `module`, or name the extra that `purpose` needs."""
    extra = _EXTRAS[module.partition(".")[0]]
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"{purpose} needs {module}, which comes with the extra '{extra}'. "
            f'In the trmanifold checkout, run: pip install ".[{extra}]"'
        ) from error


def has(module: str) -> bool:
    """Tell whether a library is installed."""
    return importlib.util.find_spec(module) is not None


def is_instance(value: object, module: str, *classes: str) -> bool:
    """Test for a library's classes without importing it: whoever holds one has done that."""
    return any(isinstance(value, getattr(sys.modules.get(module), name, ())) for name in classes)
