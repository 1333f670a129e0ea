"""What the samples show of each variable's kind."""

import re
from dataclasses import dataclass

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.scaling import bent
from trmanifold._complete.prepare.variables import Moments, is_ratings
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import Extent, neighbours, variables
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._data.samples import LocalSamples

_DIRECTION = re.compile(r"(?i)(?<![a-z])(w(ind)?)?dir(ection)?(?![a-z])|^'wd'|heading|bearing|azim")


@dataclass(frozen=True)
class _Steps:
    """Pairs of successive samples, and the variable of each."""

    before: HostArray
    after: HostArray
    ids: HostArray
    counts: HostArray

    @classmethod
    def of(cls, home: LocalSamples, data: Data, size: int) -> "_Steps":
        mode = int(np.argmax(home.shape)) if data.time_mode is None else data.time_mode
        order, same = neighbours(home, mode)
        first, second = order[:-1][same], order[1:][same]
        ids = variables(home.positions, data.variable_mode)[second]
        return cls(home.values[first], home.values[second], ids, np.bincount(ids, minlength=size))

    def mean(self, terms: HostArray) -> HostArray:
        return np.asarray(np.bincount(self.ids, terms, len(self.counts)) / self.counts.clip(1))

    def gain(self, origins: HostArray, knees: HostArray) -> HostArray:
        """Return how much likelier a bend makes each step, after Box and Cox (1964)."""
        pair, own = (self.before, self.after), (origins[self.ids], knees[self.ids])
        old, new = self.after - self.before, bent(self.after, *own) - bent(self.before, *own)
        slopes = sum(np.log1p(((x - own[0]) / own[1]).clip(0)) for x in pair) / 2
        ratios = (self.mean(abs(old)) + 1e-300) / (self.mean(abs(new)) + 1e-300)
        return np.asarray(
            np.log(ratios) - self.mean(slopes * (old != 0)) / self.mean(old != 0).clip(1e-9)
        )


def guessed(
    data: Data, home: LocalSamples, outer: Extent, inner: Extent, request: Request
) -> tuple[HostArray, HostArray]:
    """Return each variable's kind, and the origin and knee of its bend. `home` is on the grid."""
    mode, size = data.variable_mode, len(outer.low)
    given, bends = np.broadcast_to(request.kinds, size).astype("U12"), np.zeros((2, size))
    is_free = given == "auto"
    if request.is_named:
        return np.where(is_free, "plain", given), bends
    steps, found = _Steps.of(home, data, size), Moments.of(home, mode)
    before, after = steps.before, steps.after
    is_telling = (steps.counts >= tuning.TELLING) & (inner.high > inner.low)
    _warn_of_directions(data, steps, outer, is_free, is_telling)

    spans = is_telling & (outer.low > 0) & (found.high > 10**tuning.DECADES * found.low)
    if (spans := spans & (steps.mean(after % 1) > 0)).any():  # counts have their own noise
        least = np.where(spans, outer.low, 1)
        spans &= steps.gain(least, least) > tuning.LOG_GAIN
    resets = (after < before / 2) & (after >= 0)
    rises = (
        is_telling & (steps.mean((after < before) & ~resets) == 0) & (data.time_mode is not None)
    )
    rises &= steps.mean(resets) <= np.minimum(tuning.RESETS, steps.mean(after > before) / 5)
    usual = steps.mean(after - before)[steps.ids]  # a clock or a row number has nothing to recode
    rises &= steps.mean(abs(after - before - usual) > 1e-6 * usual) > 0
    is_dry = is_telling & (outer.low == 0) & (inner.at_low > tuning.DRY * outer.counts)
    signs = {
        "discrete": _binary(home, mode, outer, inner) & request.is_table,
        "cumulative": rises,
        "intermittent": is_dry & bool(data.ordered),
        "log": spans,
    }
    names = np.where(is_free, np.select([*signs.values()], [*signs], "plain"), given)

    is_free = is_telling & ((names == "intermittent") | (is_free & (names == "plain")))
    # Smooth data may be exactly of low rank, which a bend would spoil.
    is_free &= steps.mean(np.diff(np.sign(after - before), prepend=0) != 0) > tuning.TURNS
    is_table = data.time_mode is not None and (mode is not None or len(data.shape) == 2)
    if is_table and (is_free := is_free & (found.spreads > 0)).any():
        for origins, knee in (found.low, tuning.KNEE), (found.high, -tuning.KNEE):
            knees = knee * np.where(is_free, found.spreads, 1)
            gains = steps.gain(origins, knees)
            least_gain = 0 if gains[is_free].mean() > tuning.BEND_TOGETHER else tuning.BEND_ALONE
            needed = np.where(names == "intermittent", tuning.BEND_DRY, least_gain)
            bends = np.where(is_free & (gains > needed), [origins, knees], bends)
    return names, bends


def _binary(home: LocalSamples, mode: int | None, outer: Extent, inner: Extent) -> HostArray:
    """Find variables of two states, unless chance has left only two of some more values."""
    if not (found := (inner.counts == 0) & (outer.low < outer.high)).any():
        return np.asarray(found)
    rarer = np.minimum(inner.at_low, outer.counts - inner.at_low)
    is_clear = ((outer.low == 0) & (outer.high == 1)) | (rarer >= tuning.REPEATS)
    graded = home.values[inner.counts[variables(home.positions, mode)] > 0]
    is_rated = is_ratings(graded) & np.isin([outer.low, outer.high], graded).all(axis=0)
    return np.asarray(found & is_clear & (~is_rated | (outer.counts >= 4 * tuning.TELLING)))


def _warn_of_directions(
    data: Data, steps: _Steps, outer: Extent, is_free: HostArray, is_telling: HostArray
) -> None:
    """Their name may tell, or that they leap from end to end more often than halfway."""
    sizes = abs(steps.after - steps.before)
    leaps = is_telling & (steps.mean(sizes > 300) > 2 * steps.mean(abs(sizes - 180) < 30) + 0.002)
    spans = outer.high - outer.low
    for k in np.flatnonzero(is_free & (outer.low >= -180) & (outer.high <= 360) & (spans > 180)):
        if _DIRECTION.search(label := data.label(data.variable_mode, k)) or leaps[k]:
            return warn(
                f"The values of {label} look like directions, where 350 and 10 are close. If they "
                "are, pass " + option("kind", "degrees") + " for them, and else 'plain'."
            )
    return None
