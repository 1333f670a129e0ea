"""What passes from stage to stage: samples, and what is known of their tensor."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, SupportsIndex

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
    times: Mapping[int, HostArray] = field(default_factory=dict)  # seconds: in UTC, and local
    variable_mode: int | None = None
    kinds: tuple[str, ...] = ("plain",)  # of each variable
    memo: dict[object, Any] = field(default_factory=dict, init=False)  # of work done on it

    @property
    def shape(self) -> tuple[int, ...]:
        return self.samples.shape

    @property
    def time_mode(self) -> int | None:
        """The mode with time stamps, or else the only one that has an order."""
        modes = [*self.times] or [mode for mode in self.ordered if mode != self.variable_mode]
        return modes[0] if self.times or len(modes) == 1 else None

    def places(self, mode: int) -> HostArray | None:
        """Return where each of the caller's indices lies along a mode, if labels say so."""
        if ("places", mode) not in self.memo:
            is_known = self.axes and self.shape[mode] > 2
            self.memo["places", mode] = self.axes.places(mode) if self.axes and is_known else None
        found: HostArray | None = self.memo["places", mode]
        return found

    def label(self, mode: int | None, index: SupportsIndex) -> str:
        """Return what a message calls a slice."""
        if mode is None:
            return "the data"
        labels = self.axes and self.axes.labels[self.axes.names[mode]]
        return repr(labels[index]) if labels else f"index {index} of mode {mode}"

    def name(self, mode: int) -> str:
        """Return what a message calls a mode."""
        return repr(self.axes.names[mode]) if self.axes else f"mode {mode}"
