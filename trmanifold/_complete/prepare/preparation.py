"""From the caller's data to that which is validated on, and back."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import DTypeLike

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import warn
from trmanifold._complete.data import Data
from trmanifold._complete.prepare import outliers
from trmanifold._complete.prepare.base import Transform
from trmanifold._complete.prepare.bounds import bounds, negatives
from trmanifold._complete.prepare.grid import Grid
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import at, at_home
from trmanifold._data.samples import within_range
from trmanifold._ring.ring import TensorRing


@dataclass(frozen=True, eq=False)
class Preparation(Transform):
    """Takes the units off the values, and then lays the samples on a regular grid."""

    units: Scaling
    grid: Grid
    bounds: tuple[HostArray, HostArray]  # in the data's units; each broadcasts to the grid
    reins_in: bool  # whether absurd values are clipped
    remarks: tuple[str, ...]
    infers_signs: bool

    @classmethod
    def of(cls, data: Data, dtype: DTypeLike, request: Request) -> "Preparation":
        """Choose the transforms, and warn of values that will spoil the fit."""
        home, likelihood = at_home(data.samples), request.likelihood
        units = Scaling.of(home, request)
        ends = bounds(data.samples, dtype, units, request)
        low, high = (units.broadcast(end, len(data.shape)) for end in ends)
        remarks = []
        if likelihood.is_squared and (wild := outliers.wild_values(data.samples, units)):
            warn(wild)
            remarks.append("Warning: " + wild)
        scaled = at_home(units.forward(Data(home)).samples)
        grid = Grid.of(scaled, data.axes, request.smooth, units.mode)
        reins_in = likelihood.in_units and not likelihood.is_squared
        return cls(units, grid, (low, high), reins_in, tuple(remarks), request.bounds == "auto")

    def adapted(self, data: Data) -> "Preparation":
        """Return the preparation of data whose modes `data.new` hold other slices."""
        units, (low, high) = self.units.adapted(data), self.bounds
        if units is not self.units:
            low, high = (
                units.broadcast(np.full_like(units.spreads, end), len(data.shape))
                for end in (low.min(), high.max())
            )
        if self.infers_signs:
            low = np.where(
                negatives(data.samples, units).reshape(low.shape) * (low == 0), -np.inf, low
            )
        return replace(self, units=units, grid=self.grid.adapted(data), bounds=(low, high))

    def forward(self, data: Data) -> Data:
        data = self.grid.forward(self.units.forward(data))
        samples = data.samples
        samples = outliers.reined_in(samples, at_home(samples)) if self.reins_in else samples
        return replace(data, samples=within_range(samples))

    def inverse(self, tensor: HostArray) -> HostArray:
        return self.units.inverse(self.grid.inverse(tensor))

    def forward_ring(self, ring: TensorRing) -> TensorRing:
        return self.grid.forward_ring(self.units.forward_ring(ring))

    def inverse_ring(self, ring: TensorRing) -> TensorRing:
        return self.units.inverse_ring(self.grid.inverse_ring(ring))

    def limited(self, values: HostArray, positions: HostArray) -> HostArray:
        """Keep a model's values on the grid within the bounds."""
        ends = (at(end, positions) for end in self.bounds)
        return np.asarray(values.clip(*(self.units.forward_values(e, positions) for e in ends)))

    def rows(self, data: Data) -> dict[str, str]:
        """Return the rows of the summary."""
        (low, high), rows = map(np.ravel, self.bounds), {}
        if (mode := self.units.mode) is not None and self.units.has_units:
            rows["scaled"] = f"each slice of {data.name(mode)}, to its own unit"
        elif mode is not None:
            rows["evened out"] = f"the large and small slices of {data.name(mode)}"
        if low.min() < low.max():
            rows["bounds"] = "0 and up, in the variables that have no negative value"
        elif np.isfinite([low[0], high[0]]).any():
            rows["bounds"] = f"{low[0]:g} to {high[0]:g}"
        return rows
