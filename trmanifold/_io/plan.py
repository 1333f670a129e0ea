"""What passes from a file that was read to the writers."""

from collections.abc import Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._data.axes import Axes

Tensors: TypeAlias = Mapping[str, HostArray]  # "value", and perhaps an interval's "low" and "high"


class Plan(NamedTuple):
    """All that it takes, besides the tensors, to write the same file with its gaps filled."""

    original: Any  # what its format's writer needs to keep the rest of the file
    axes: Axes | None
    shape: tuple[int, ...]  # (n,) for a series
    dtype: np.dtype[Any]  # of the fills
    stored: np.dtype[Any] = np.dtype(float)  # of the values in the file
    observed: HostArray | None = None  # the positions of the samples
    moves: Mapping[int, HostArray] = {}  # as `with_absent_times` returns them
    unused: tuple[str, ...] = ()  # the other variables or columns
    level: float | None = None  # of the interval


def named(tensors: Tensors) -> dict[str, Any]:
    """Return the tensors as an archive of arrays names them."""
    return {"filled" if key == "value" else key: tensor for key, tensor in tensors.items()}
