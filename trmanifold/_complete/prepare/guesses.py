"""What the samples show of each variable's kind."""

import re
from functools import cached_property

import numpy as np

from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.scaling import bent
from trmanifold._complete.prepare.survey import Extremes, Moments, is_ratings, neighbours, values_of
from trmanifold._complete.request import Request
from trmanifold._complete.statistics import variables
from trmanifold._complete.tuning import prepare as tuning
from trmanifold._data.samples import LocalSamples

_DIRECTION = re.compile(r"(?i)(?<![a-z])(w(ind)?)?dir(ection)?(?![a-z])|^'wd'|heading|bearing|azim")


class Guesses:
    """Judges by the steps from each sample to the next. Results have an entry for each variable."""

    def __init__(self, data: Data, home: LocalSamples, found: Extremes, request: Request) -> None:
        """`home` is on the grid. Where the caller has named the model, nothing is guessed."""
        self._data, self._home, self._extremes, self._request = data, home, found, request
        self._given = np.broadcast_to(request.kinds, len(found.low)).astype("U12")
        self.is_free = self._given == "auto"
        mode = int(np.argmax(home.shape)) if data.time_mode is None else data.time_mode
        order, same = neighbours(home.positions, mode, cells := home.positions[:, mode])
        first, second = order[:-1][same], order[1:][same]
        self._before, self._after = home.values[first], home.values[second]
        self._changes, self._lags = self._after - self._before, cells[second] - cells[first]
        self._ids = variables(home.positions, data.variable_mode)[second]
        self._counts = np.bincount(self._ids, minlength=len(found.low))
        is_graded = found.next_high > found.next_low
        self._is_telling = (self._counts >= tuning.TELLING) & is_graded & (not request.is_named)

    def kinds(self) -> HostArray:
        """Replace each "auto" by a kind."""
        if self._request.is_named:
            return np.where(self.is_free, "plain", self._given)
        self._warn_of_directions()
        found = self._extremes
        is_dry = self._is_telling & (found.low == 0) & (found.at_low > tuning.DRY * found.counts)
        signs = {
            "discrete": self._has_two_states() & self._request.is_table,
            "cumulative": self._is_total(),
            "intermittent": is_dry & bool(self._data.ordered),
            "log": self._spans_decades(),
        }
        return np.where(self.is_free, np.select([*signs.values()], [*signs], "plain"), self._given)

    def bends(self, names: HostArray) -> HostArray:
        """Return the origins and the knees that even out the steps of skewed series; else 0."""
        data, found, bends = self._data, self._moments, np.zeros((2, len(names)))
        is_dry = names == "intermittent"
        is_free = self._is_telling & (is_dry | (self.is_free & (names == "plain")))
        # Smooth data may be exactly of low rank, which a bend would spoil.
        turns = self._mean(np.diff(np.sign(self._changes), prepend=0) != 0)
        is_free &= (turns > tuning.TURNS) & (found.spreads > 0)
        is_table = data.variable_mode is not None or len(data.shape) == 2
        if data.time_mode is None or not (is_table and is_free.any()):
            return bends
        for origins, knee in (found.low, tuning.KNEE), (found.high, -tuning.KNEE):
            knees = knee * np.where(is_free, found.spreads, 1)
            gains = self._gains(origins, knees)
            least = 0 if gains[is_free].mean() > tuning.BEND_TOGETHER else tuning.BEND_ALONE
            is_better = is_free & (gains > np.where(is_dry, tuning.BEND_DRY, least))
            bends = np.where(is_better, [origins, knees], bends)
        return bends

    def bounds(self) -> HostArray:
        """Return the request's, and the extremes at which values pile up again and again.

        That is how a sensor saturates. Ratings are left free, or their predictions would tie.
        """
        found, mode = self._extremes, self._data.variable_mode
        bounds = np.broadcast_to(self._request.bounds, (len(found.low), 2)).copy()
        is_auto = self._request.infers_sign & self._is_telling
        for side, end, pile in (0, found.low, found.at_low), (1, found.high, found.at_high):
            is_piled = is_auto & (pile > tuning.PILE * found.counts)
            is_piled &= (end != 0) | bool(side)  # a floor of 0 is inferred anyway
            arrivals = self._mean((self._after == end[self._ids]) & (self._changes != 0))
            for k in np.flatnonzero(is_piled & (arrivals * self._counts > tuning.REPEATS)):
                if len(values_of(self._home, mode, k)) > tuning.RATINGS:
                    bounds[k, side] = end[k]
        return bounds

    @cached_property
    def _moments(self) -> Moments:
        return Moments.of(self._home, self._data.variable_mode)

    def _mean(self, terms: HostArray) -> HostArray:
        return np.asarray(np.bincount(self._ids, terms, len(self._counts)) / self._counts.clip(1))

    def _gains(self, origins: HostArray, knees: HostArray) -> HostArray:
        """Return how much likelier a bend makes each step, after Box and Cox (1964)."""
        origins, knees, pair = origins[self._ids], knees[self._ids], (self._before, self._after)
        before, after = (bent(values, origins, knees) for values in pair)
        old, new = (self._mean(abs(x)) + 1e-300 for x in (self._changes, after - before))
        slopes = sum(np.log1p(((values - origins) / knees).clip(0)) for values in pair) / 2
        moves = self._changes != 0
        jacobians = self._mean(slopes * moves) / self._mean(moves).clip(1e-9)
        return np.asarray(np.log(old / new) - jacobians)

    def _has_two_states(self) -> HostArray:
        """Beware that chance may have left only two of some more values."""
        found, home = self._extremes, self._home
        is_graded = np.isfinite(found.next_low)
        if not (has_two := ~is_graded & (found.low < found.high)).any():
            return np.asarray(has_two)
        is_flag = (found.low == 0) & (found.high == 1)
        is_clear = is_flag | (np.minimum(found.at_low, found.at_high) >= tuning.REPEATS)
        others = home.values[is_graded[variables(home.positions, self._data.variable_mode)]]
        is_rated = is_ratings(others) & np.isin([found.low, found.high], others).all(axis=0)
        return np.asarray(has_two & is_clear & (~is_rated | (found.counts >= 4 * tuning.TELLING)))

    def _is_total(self) -> HostArray:
        """Tell if it only rises, but for rare resets. A clock has nothing to recode."""
        resets = (self._after < self._before / 2) & (self._after >= 0)
        never_falls = self._mean((self._changes < 0) & ~resets) == 0
        most_resets = np.minimum(tuning.RESETS, self._mean(self._changes > 0) / 5)
        rates = self._changes / self._lags
        usual = self._mean(rates)[self._ids]
        is_uneven = self._mean(abs(rates - usual) > 1e-6 * usual) > 0
        is_series = self._is_telling & (self._data.time_mode is not None)
        return np.asarray(is_series & never_falls & (self._mean(resets) <= most_resets) & is_uneven)

    def _spans_decades(self) -> HostArray:
        """Tell if steps also grow with the values. Those of counts and of shares do not."""
        found, least = self._moments, self._extremes.low
        spans = self._is_telling & (least > 0) & (found.high > 10**tuning.DECADES * found.low)
        if spans.any():
            near_top = self._mean(self._after > 0.9 * found.high[self._ids])
            spans &= (self._mean(self._after % 1) > 0) & (near_top < tuning.LOG_TOP)
            spans &= self._gains(*[np.where(spans, least, 1)] * 2) > tuning.LOG_GAIN
        return np.asarray(spans)

    def _warn_of_directions(self) -> None:
        """Their name may tell, or that they leap from end to end more often than halfway."""
        data, (low, high, *_), sizes = self._data, self._extremes, abs(self._changes)
        leaps = self._mean(sizes > 300) > 2 * self._mean(abs(sizes - 180) < 30) + 0.002
        for k in np.flatnonzero(self.is_free & (low >= -180) & (high <= 360) & (high - low > 180)):
            label = data.label(data.variable_mode, k)
            if _DIRECTION.search(label) or (leaps[k] and self._is_telling[k]):
                warn(
                    f"The values of {label} look like directions, where 350 and 10 are close. If "
                    "they are, pass " + option("kind", "degrees") + " for them, and else 'plain'."
                )
                return
