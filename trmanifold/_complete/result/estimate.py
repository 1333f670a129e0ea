"""What a fit predicts beyond its ring, in the caller's indices and units."""

from dataclasses import dataclass, field

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.prepare.base import Pointwise
from trmanifold._complete.statistics import at
from trmanifold._complete.uncertainty.intervals import Widths
from trmanifold._ring.ring import TensorRing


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
    units: Pointwise | None = None  # those of `widths`, if they are not the data's

    def values(self, ring: TensorRing, positions: HostArray | None) -> HostArray:
        """Return the predictions at some positions, or everywhere."""
        if self.blend is not None:
            return self.limited(at(self.blend, positions), positions)
        found = ring.full() if positions is None else ring.at(positions)
        return self.limited(arrays.to_host(found), positions)

    def interval(
        self, values: HostArray, positions: HostArray | None, level: float
    ) -> list[HostArray]:
        """Return the low and the high ends around the predictions `values`."""
        assert self.widths
        units = self.units
        centres = units.forward_values(values, positions) if units else values
        half = self.widths.half(centres, positions, level)
        ends = [centres - half, centres + half]
        low, high = [units.inverse_values(end, positions) for end in ends] if units else ends
        ends = [np.minimum(low, values), np.maximum(high, values)]  # which rounding could cross
        return [self.limited(end.astype(values.dtype), positions) for end in ends]

    def limited(self, values: HostArray, positions: HostArray | None) -> HostArray:
        """Keep the values at some positions, or everywhere, within the bounds and what exists."""
        dtype = values.dtype
        if self.bounds:
            values = values.clip(*(at(end, positions) for end in self.bounds))
        if self.exists is not None:
            values = np.where(at(self.exists, positions), values, np.nan)
        return values.astype(dtype, copy=False)
