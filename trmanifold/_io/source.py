"""What passes from a file that was read to the writers."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations, axes_of, stored_dtype


class Source(NamedTuple):
    """What was read, and what it takes to write the same file with its gaps filled."""

    observations: Observations
    shape: tuple[int, ...]  # (n,) for a series
    original: Any = None
    unused: tuple[str, ...] = ()
    moves: Mapping[int, HostArray] = {}  # as `with_absent_times` returns them

    @property
    def axes(self) -> Axes | None:
        """The names and labels of the modes."""
        return axes_of(self.observations)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type in which the values were stored."""
        return stored_dtype(self.observations)


class Output(NamedTuple):
    """The tensor "value", and perhaps "low" and "high": the ends of an interval at `level`."""

    tensors: Mapping[str, HostArray]
    source: Source
    level: float | None = None

    @property
    def named(self) -> dict[str, Any]:
        """The tensors as an archive of arrays names them."""
        return {"filled" if key == "value" else key: t for key, t in self.tensors.items()}
