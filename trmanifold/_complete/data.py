"""What passes from stage to stage: samples, and what is known of their tensor."""

from dataclasses import dataclass, field
from typing import Any

from trmanifold._base.arrays import HostArray
from trmanifold._data.axes import Axes
from trmanifold._data.samples import Samples


@dataclass(frozen=True, eq=False)
class Data:
    """A transform maps one of these to another, and a model is conditioned on one."""

    samples: Samples
    exists: HostArray | None = None  # broadcasts to the tensor; None is all True
    axes: Axes | None = None
    ordered: tuple[int, ...] = ()  # the modes whose neighbouring slices are alike
    new: tuple[int, ...] = ()  # the modes whose slices are others than those learned on
    memo: dict[object, Any] = field(default_factory=dict, init=False)  # of work done on it

    @property
    def shape(self) -> tuple[int, ...]:
        return self.samples.shape

    def name(self, mode: int) -> str:
        """Return what a message calls a mode."""
        return repr(self.axes.names[mode]) if self.axes else f"mode {mode}"
