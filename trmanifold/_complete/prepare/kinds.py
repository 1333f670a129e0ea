"""What each variable is, and which fills it therefore admits."""

from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.data import Data
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import Extent, at_home, by_variable, variables
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning import prepare as tuning


@dataclass(frozen=True, eq=False)
class Kinds(Stored):
    """Each array has a row for each slice of `mode`, or else one for all the data."""

    mode: int | None
    names: tuple[str, ...]
    bounds: HostArray  # the least and the greatest fill
    least: HostArray  # of the samples
    infers_sign: HostArray  # whether fills are negative only if some sample is
    states: HostArray  # of a discrete variable: ascending, and padded with infinity
    cuts: HostArray  # below it, an intermittent variable's fill is 0

    @classmethod
    def of(
        cls, names: HostArray, data: Data, outer: Extent, inner: Extent, request: Request
    ) -> "Kinds":
        """Check that the samples can be of these kinds."""
        mode, size = data.variable_mode, len(names)
        negative = (names == "intermittent") & (outer.low < 0)
        for k in np.flatnonzero(negative | ((names == "log") & (outer.low <= 0))):
            raise ValueError(
                option("kind", str(names[k])) + f" does not suit {data.label(mode, k)}, which has "
                f"the value {outer.low[k]:g}. Use 'log' for values above 0, 'intermittent' for "
                "those of 0 and up, and else 'plain'."
            )
        states, discrete = np.full((size, 1), np.inf), np.flatnonzero(names == "discrete")
        if len(discrete):
            states = _states(data, discrete, size)
        bounds = np.broadcast_to(request.bounds, (size, 2))
        infers_sign = np.broadcast_to(request.infers_sign, size) & (names != "degrees")
        cuts = np.where((names == "intermittent") & (inner.counts > 0), inner.low / 2, 0)
        return cls(mode, tuple(names.tolist()), bounds, outer.low, infers_sign, states, cuts)

    def adapted(self, data: Data) -> "Kinds":
        """Return the kinds of other data. What it contradicts gives way."""
        outer, kinds = Extent.of(data.samples, self.mode), self
        if self.mode in data.new:  # new variables keep what all the learned ones shared
            size, is_shared = len(outer.low), len(set(self.names)) == 1
            kinds = Kinds(
                self.mode,
                (self.names[0] if is_shared else "plain",) * size,
                np.tile([self.bounds.min(), self.bounds.max()], (size, 1)),
                np.full(size, self.least.min()),
                np.full(size, self.infers_sign.all()),
                np.full((size, 1), np.inf),
                np.zeros(size),
            )
        states, discrete = kinds.states, np.flatnonzero(np.equal(kinds.names, "discrete"))
        if len(discrete):
            states = np.sort(np.hstack([states, _states(data, discrete, len(states))]))
        least = np.minimum(kinds.least, outer.low)
        return replace(kinds, least=least, states=states, cuts=kinds.cuts * (least >= 0))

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
        found = values
        if "discrete" in self.names:
            misses = np.full(values.shape, np.inf)
            for column in self.states.T:
                state = self.at(column, values, positions)
                found = np.where((miss := abs(values - state)) < misses, state, found)
                misses = np.minimum(misses, miss)
        return found


def _states(data: Data, discrete: HostArray, size: int) -> HostArray:
    whole = at_home(data.samples, len(data.samples))
    ids = variables(whole.positions, data.variable_mode)
    order = np.argsort(ids, kind="stable")
    parts = np.split(whole.values[order], np.searchsorted(ids[order], np.arange(1, size)))
    found = {k: np.unique(parts[k]) for k in discrete}
    states = np.full((size, max(map(len, found.values()))), np.inf)
    for k, own in found.items():
        if len(own) > tuning.MOST_STATES:
            raise ValueError(
                option("kind", "discrete") + f" does not suit {data.label(data.variable_mode, k)}, "
                f"which has {len(own):,} different values. Use 'plain'."
            )
        states[k, : len(own)] = own
    return states
