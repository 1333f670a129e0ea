"""What each variable is, and which fills it therefore admits."""

from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.survey import Extremes, by_slice, ranges
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import at_home, by_variable, variables
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning import prepare as tuning


@dataclass(frozen=True, eq=False)
class Kinds(Stored):
    """Each array has a row for each slice of `mode`, or else one for all the data."""

    mode: int | None
    names: tuple[str, ...]
    bounds: HostArray  # the least and the greatest fill
    least: HostArray  # of the samples
    infers_sign: HostArray  # whether the samples set the bounds, as by having no negative value
    states: HostArray  # of a discrete variable: ascending, and padded with infinity
    cuts: HostArray  # below it, an intermittent variable's fill is 0

    @classmethod
    def plain(cls, mode: int | None, size: int) -> "Kinds":
        """Return the kinds of variables that admit every fill."""
        zeros, bounds = np.zeros(size), np.tile([-np.inf, np.inf], (size, 1))
        return cls(mode, ("plain",) * size, bounds, zeros, zeros > 0, bounds[:, 1:], zeros)

    @classmethod
    def of(cls, names: HostArray, data: Data, found: Extremes, request: Request) -> "Kinds":
        """Check that the samples can be of these kinds."""
        mode, size, is_dry = data.variable_mode, len(names), names == "intermittent"
        for k in np.flatnonzero((is_dry & (found.low < 0)) | ((names == "log") & (found.low <= 0))):
            raise ValueError(
                option("kind", str(names[k])) + f" does not suit {data.label(mode, k)}, which has "
                f"the value {found.low[k]:g}. Use 'log' for values above 0, 'intermittent' for "
                "those of 0 and up, and else 'plain'."
            )
        bounds = np.broadcast_to(request.bounds, (size, 2))
        is_auto = np.broadcast_to(request.infers_sign, size) & (names != "degrees")
        cuts = np.where(is_dry & np.isfinite(found.next_low), found.next_low / 2, 0)
        states = _states(data, names)
        return cls(mode, tuple(names.tolist()), bounds, found.low, is_auto, states, cuts)

    def adapted(self, data: Data) -> "Kinds":
        """Return the kinds of other data. What was inferred gives way if that contradicts it."""
        (low, high, *_), kinds = ranges(data.samples, self.mode), self
        if self.mode in data.new:  # new variables keep what all the learned ones shared
            kinds = replace(
                self.plain(self.mode, size := len(low)),
                names=(self.names[0] if len(set(self.names)) == 1 else "plain",) * size,
                bounds=np.tile([self.bounds.min(), self.bounds.max()], (size, 1)),
                least=np.full(size, self.least.min()),
                infers_sign=np.full(size, self.infers_sign.all()),
            )
        is_passed = np.c_[low < kinds.bounds[:, 0], high > kinds.bounds[:, 1]]
        bounds = np.where(is_passed & kinds.infers_sign[:, None], [-np.inf, np.inf], kinds.bounds)
        states = np.sort(np.hstack([kinds.states, _states(data, np.array(kinds.names))]))
        least = np.minimum(kinds.least, low)
        cuts = kinds.cuts * (least >= 0)
        return replace(kinds, bounds=bounds, least=least, states=states, cuts=cuts)

    @property
    def ends(self) -> HostArray:
        """The bounds, with those that the samples imply."""
        floors = np.where(self.infers_sign & (self.least >= 0), 0, -np.inf)
        return np.stack([np.maximum(self.bounds[:, 0], floors), self.bounds[:, 1]])

    def at(self, vector: HostArray, values: HostArray, positions: HostArray | None) -> HostArray:
        """Look up a value per variable, to go with `values`."""
        return by_variable(vector, self.mode, positions, values.ndim)

    def are(self, name: str, values: HostArray, positions: HostArray | None) -> HostArray:
        """Tell which of `values` are of a kind."""
        return self.at(np.equal(self.names, name), values, positions)

    def settled(self, values: HostArray, positions: HostArray | None) -> HostArray:
        """Turn angles into their usual range, and what is nearly dry into 0."""
        if "degrees" in self.names:
            start = self.at(np.where(self.least < 0, -180, 0), values, positions)
            turned = (values - start) % 360 + start
            values = np.where(self.are("degrees", values, positions), turned, values)
        if self.cuts.any():
            values = np.where(abs(values) < self.at(self.cuts, values, positions), 0, values)
        return values

    def snapped(self, values: HostArray, positions: HostArray | None) -> HostArray:
        """Move the values of discrete variables to their nearest states."""
        found, misses = values, np.array(np.inf)
        for column in self.states.T if "discrete" in self.names else ():
            state = self.at(column, values, positions)
            found = np.where((miss := abs(values - state)) < misses, state, found)
            misses = np.minimum(misses, miss)
        return found


def _states(data: Data, names: HostArray) -> HostArray:
    """Return a row for each variable, with the values of a discrete one."""
    found, mode = {}, data.variable_mode
    if "discrete" in names:
        whole = at_home(data.samples, len(data.samples))
        parts = by_slice(variables(whole.positions, mode), len(names))
        found = {k: np.unique(whole.values[parts[k]]) for k in np.flatnonzero(names == "discrete")}
    states = np.full((len(names), max(map(len, found.values()), default=0)), np.inf)
    for k, own in found.items():
        if len(own) > tuning.MOST_STATES:
            raise ValueError(
                option("kind", "discrete") + f" does not suit {data.label(mode, k)}, which has "
                f"{len(own):,} different values. Use 'plain'."
            )
        states[k, : len(own)] = own
    return states
