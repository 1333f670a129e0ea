"""What each variable is, and which fills it therefore admits."""

import re
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.variables import Moments, is_ratings
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import Extent, at_home, by_variable, neighbours, variables
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._data.samples import LocalSamples

_DIRECTION = re.compile(r"(?i)(?<![a-z])(w(ind)?)?dir(ection)?(?![a-z])|^'wd'|heading|bearing|azim")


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
    def of(cls, names: HostArray, data: Data, outer: Extent, request: Request) -> "Kinds":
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
        return cls(
            mode, tuple(names.tolist()), bounds, outer.low, infers_sign, states, np.zeros(size)
        )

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

    def tuned(self, predicted: HostArray, observed: HostArray, positions: HostArray) -> "Kinds":
        """Set the cuts from predictions of held-out samples, in the data's units."""
        cuts, ids = np.zeros(len(self.names)), variables(positions, self.mode)
        for k in np.flatnonzero(np.equal(self.names, "intermittent")):
            if (rows := ids == k).any():
                dry = np.mean(observed[rows] <= 1e-9)
                cuts[k] = max(np.quantile(predicted[rows], dry), 0)
        return replace(self, cuts=cuts)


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


def guessed(
    data: Data, home: LocalSamples, outer: Extent, inner: Extent, request: Request
) -> HostArray:
    """Return the kind of each variable: the caller's, or else what `home`, on the grid, shows."""
    mode, size = data.variable_mode, len(outer.low)
    given = np.broadcast_to(request.kinds, size).astype("U12")
    if request.is_named:
        return np.where(given == "auto", "plain", given)
    along, ids = data.time_mode, variables(home.positions, mode)
    order, same = neighbours(home, int(np.argmax(home.shape)) if along is None else along)
    before, after = home.values[order[:-1][same]], home.values[order[1:][same]]
    owners, steps = ids[order[1:][same]], np.abs(after - before)
    is_telling = (pairs := np.bincount(owners, minlength=size)) >= tuning.TELLING

    def mean(terms: HostArray) -> HostArray:
        return np.asarray(np.bincount(owners, terms, size) / pairs.clip(1))

    in_circle = (outer.low >= -180) & (outer.high <= 360) & (outer.high - outer.low > 180)
    wraps = mean(steps > 300) > 2 * mean(abs(steps - 180) < 30) + 0.002
    for k in np.flatnonzero(in_circle & (given == "auto")):
        label = data.label(mode, k)
        if _DIRECTION.search(label) or (
            is_telling[k] and wraps[k] and inner.counts[k] > pairs[k] / 2
        ):
            warn(
                f"The values of {label} look like directions, where 350 and 10 are close. If they "
                "are, pass " + option("kind", "degrees") + " for them, and else 'plain'."
            )
            break
    # Box and Cox's gain in the likelihood of the steps, with Laplace's errors.
    logs = [np.log(np.where(x > 0, x, 1)) for x in (before, after)]
    gain = np.log((mean(steps) + 1e-300) / (mean(abs(logs[1] - logs[0])) + 1e-300)) - mean(logs[0])
    skewed = is_telling & (outer.low > 0) & (gain > tuning.LOG_GAIN) & (mean(after % 1) > 0)
    if skewed.any():
        found = Moments.of(home, mode)
        skewed &= found.high > 10**tuning.DECADES * found.low
    resets = (after < before / 2) & (after >= 0)
    rises = (mean((after < before) & ~resets) == 0) & (mean(resets) <= tuning.RESETS)
    rises &= is_telling & (mean(after > before) > 5 * mean(resets)) & (inner.high > inner.low)
    binary = (inner.counts == 0) & (outer.low < outer.high) & request.is_table
    if binary.any():  # unless a scale of ratings, or chance, has left only two of more values
        graded = home.values[inner.counts[ids] > 0]
        is_flag = (outer.low == 0) & (outer.high == 1)
        is_clear = is_flag | (
            np.minimum(inner.at_low, outer.counts - inner.at_low) >= tuning.REPEATS
        )
        is_rated = is_ratings(graded) & np.isin([outer.low, outer.high], graded).all(axis=0)
        binary &= is_clear & (~is_rated | (outer.counts >= 4 * tuning.TELLING))
    dry = (outer.low == 0) & (inner.at_low > tuning.DRY * outer.counts) & (inner.counts > 0)
    signs = {
        "discrete": binary,
        "cumulative": rises & (along is not None),
        "intermittent": dry & is_telling & bool(data.ordered),
        "log": skewed,
    }
    return np.where(given == "auto", np.select([*signs.values()], [*signs], "plain"), given)
