"""Imports of the dependencies that come with an extra."""

import importlib
from typing import Any

_EXTRAS = {
    "tensorly": "examples",
    "dask": "dask",
    "h5py": "io",
    "matplotlib": "plot",
    "pandas": "io",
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
