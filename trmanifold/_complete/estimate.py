"""What a fit predicts beyond its ring, in the caller's indices and units."""

from dataclasses import dataclass, field

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._complete.intervals import Widths, at


@dataclass(frozen=True, eq=False)
class Estimate:
    """Each array broadcasts to the tensor. The default leaves the ring's values as they are."""

    blend: HostArray | None = None  # every entry, if a field has a share in them
    bounds: tuple[HostArray, HostArray] | None = None
    exists: HostArray | None = None
    widths: Widths | None = None
    is_series: bool = False  # the caller's data lacks the ring's last mode
    rows: dict[str, str] = field(default_factory=dict)  # of the summary
    remarks: tuple[str, ...] = ()

    def limited(self, values: HostArray, positions: HostArray | None) -> HostArray:
        """Keep the values at some positions, or everywhere, within the bounds and what exists."""
        dtype = values.dtype
        if self.bounds:
            values = values.clip(*(at(end, positions) for end in self.bounds))
        if self.exists is not None:
            values = np.where(at(self.exists, positions), values, np.nan)
        return values.astype(dtype, copy=False)
