"""From the caller's data to that which is validated on, and back."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._complete.data import Data
from trmanifold._complete.likelihood import reined_in, tempered
from trmanifold._complete.prepare.base import compressed
from trmanifold._complete.prepare.grid import Grid
from trmanifold._complete.prepare.guesses import Guesses
from trmanifold._complete.prepare.kinds import Kinds
from trmanifold._complete.prepare.periods import Fold
from trmanifold._complete.prepare.remarks import listed, missing_codes, on_absent, wild_values
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._complete.prepare.survey import Extremes, patches
from trmanifold._complete.prepare.variables import mode_to_scale
from trmanifold._complete.request import Request
from trmanifold._complete.size import why_no_grid
from trmanifold._complete.statistics import along, at_home, readings, variables, with_gaps
from trmanifold._complete.stored import Stored, transient
from trmanifold._complete.tuning.prepare import CLEARLY, MOST_GAIN, SECOND_OPINION
from trmanifold._data.samples import LocalSamples, within_range
from trmanifold._ring.ring import TensorRing

Held: TypeAlias = tuple[HostArray, HostArray, HostArray]  # indices, observed and predicted

_ON_THE_GRID = ("log", "degrees", "cumulative")  # no ring in the data's units stands for these


@dataclass(frozen=True, eq=False)
class Preparation(Stored):
    """Takes the units off the values, and then lays the samples on a regular grid."""

    units: Scaling
    grid: Grid
    kinds: Kinds
    absent: dict[int, HostArray]  # by mode, the slices without samples that nothing can stand for
    reins_in: bool  # whether absurd values are clipped
    remarks: tuple[str, ...]
    nights: Fold | None = None  # tells the phases at which an intermittent variable is always 0
    gain: float = 1.0  # of the bent ones, whose fills would else fall short of their total
    tempers: bool = False  # whether extreme weights are capped
    plainer: "Preparation | None" = transient()  # without the kinds that validation may reject

    @classmethod
    def of(cls, data: Data, request: Request) -> "Preparation":
        """Choose the transforms, and warn of values that will spoil the fit."""
        samples, likelihood, patch = data.samples, request.likelihood, patches(data)
        if arrays.is_complex(samples.summary.like):
            grid = Grid.of(patch, data, request, units := Scaling.even())
            return cls(units, grid, Kinds.plain(None, 1), {}, False, ())
        home, is_centred = at_home(samples), not request.rank  # centres would add to the rank
        if (scaled := mode_to_scale(home, patch, data, request)) is None:
            units = Scaling.of_counts(home, request)
        else:
            units = Scaling.of_variables(samples, scaled, ("plain",), is_centred)
        grid = Grid.of(units.scaled(patch), data, request, units)
        mode = scaled if request.variable_mode is None else request.variable_mode
        data, extremes = _laid_out(data, grid, mode), Extremes.of(samples, mode)
        placed = replace(data, samples=grid.placed(samples))

        guesses = Guesses(data, at_home(grid.placed(home), len(home)), extremes, request)
        names, request = guesses.kinds(), replace(request, bounds=guesses.bounds())
        plain = np.where(np.isin(names, _ON_THE_GRID) & guesses.is_free, "plain", names)
        needed = sorted(set(_ON_THE_GRID) & set(plain.tolist()))
        if (no_grid := why_no_grid(placed.samples, insist=bool(needed))) and needed:
            raise ValueError(option("kind", needed[0]) + f" needs the whole tensor, but {no_grid}.")
        names, bends = (plain, 0.0) if no_grid else (names, guesses.bends(names))

        absent, on_values = _absent(data, scaled), missing_codes(home, mode, extremes)
        if likelihood.is_squared and not on_values and "log" not in names:
            on_values = wild_values(samples, scaled)
        for text in (texts := [text for text in (on_absent(data, absent), on_values) if text]):
            warn(text)
        remarks = tuple("Warning: " + text for text in texts)
        reins_in = likelihood.in_units and not likelihood.is_squared
        nights = Fold.of(placed, request) if "intermittent" in names and not no_grid else None
        tempers = request.regularization is None

        def prepared(names: HostArray) -> Preparation:
            kinds, own = Kinds.of(names, data, extremes, request), units
            if np.any(bends) or np.isin(names, _ON_THE_GRID).any():
                own = Scaling.of_variables(samples, mode, kinds.names, is_centred, bends)
            return cls(own, grid, kinds, absent, reins_in, remarks, nights, tempers=tempers)

        doubts = (plain != names).any() and len(samples) <= SECOND_OPINION
        return replace(prepared(names), plainer=prepared(plain) if doubts else None)

    def adapted(self, data: Data) -> "Preparation":
        """Return the preparation of data whose modes `data.new` hold other slices."""
        kinds, counts = self.kinds, data.samples.summary.slice_counts
        if not arrays.is_complex(data.samples.summary.like):
            kinds = kinds.adapted(replace(data, variable_mode=kinds.mode))
        names = kinds.names if self.units.mode == kinds.mode else ("plain",)
        units, grid = self.units.adapted(data, names), self.grid.adapted(data)
        absent = {k: (counts[k] == 0) & (k in data.new or was) for k, was in self.absent.items()}
        return replace(self, units=units, grid=grid, kinds=kinds, absent=absent)

    def existing(self, data: Data) -> Data:
        """Return the caller's data, in which the absent slices stay missing."""
        exists = np.True_ if data.exists is None else data.exists
        lost = [along(x, mode, len(data.shape)) for mode, x in self.absent.items() if x.any()]
        if "cumulative" in self.kinds.names:  # without one reading, a total's level is unknown
            mode = _laid_out(data, self.grid, self.kinds.mode).time_mode or 0
            unread = np.asarray(np.isnan(with_gaps(data.samples)).all(mode, keepdims=True))
            if (unread := unread & self.kinds.are("cumulative", unread, None) & exists).any():
                warn("A running total has no reading here, so it stays missing. Include one.")
                lost.append(unread)
        return replace(data, exists=np.asarray(exists & (sum(lost) == 0))) if lost else data

    def forward(self, data: Data) -> Data:
        """Return the data that the models are given."""
        data, kinds = self.grid.forward(self.units.forward(data)), self.kinds
        if len(samples := data.samples):
            samples = tempered(samples) if self.tempers else samples
            samples = within_range(reined_in(samples) if self.reins_in else samples)
        return replace(data, samples=samples, variable_mode=kinds.mode, kinds=kinds.names)

    def inverse(self, tensor: HostArray) -> HostArray:
        """Return the whole tensor that the models' stands for."""
        return self._gained(self.units.inverse_values(self.grid.inverse(tensor), None), None)

    @property
    def _gaining(self) -> HostArray:
        return np.asarray(np.equal(self.kinds.names, "intermittent") & (self.units.bends[1] > 0))

    def _gained(self, values: HostArray, positions: HostArray | None) -> HostArray:
        if self.gain == 1:
            return values
        return values * self.kinds.at(np.where(self._gaining, self.gain, 1), values, positions)

    def forward_ring(self, ring: TensorRing) -> TensorRing:
        if self.units.is_linear:
            return self.grid.forward_ring(self.units.forward_ring(ring))
        tensor = self.units.forward_values(arrays.to_host(ring.full()), None)
        return self.grid.forward_ring(compressed(tensor, ring.rank, None))

    def inverse_ring(self, ring: TensorRing, tensor: HostArray | None) -> TensorRing:
        """Return the caller's ring, or for bent values a plain ring of the filled `tensor`."""
        if self.units.is_linear or tensor is None:
            return self.units.inverse_ring(self.grid.inverse_ring(ring))
        return compressed(tensor, ring.rank, self.units.mode)

    def bounds(self, given: Data, data: Data) -> tuple[HostArray, HostArray] | None:
        """Return the least and greatest fills. A running total stays between its readings."""
        if arrays.is_complex(given.samples.summary.like):
            return None
        kinds = self.kinds
        low, high = (along(end, kinds.mode or 0, len(given.shape)) for end in kinds.ends)
        if self.nights:
            values = with_gaps(self.grid.placed(given.samples))
            dark = self.nights.always_zero(values, data) & kinds.are("intermittent", values, None)
            low, high = np.broadcast_arrays(low, np.where(self.grid.inverse(dark), low, high))
        if "cumulative" in kinds.names:
            values = with_gaps(self.grid.placed(given.samples))
            _, ends = readings(values, data.time_mode or 0)
            rising = kinds.are("cumulative", values, None) & ~(ends[1] < ends[0])
            before, after = (self.grid.inverse(np.where(rising, end, np.nan)) for end in ends)
            low, high = np.fmax(low, before), np.fmin(high, after)
        return low, high

    def tuned(self, predictions: HostArray, held: LocalSamples) -> tuple["Preparation", HostArray]:
        """Set the gain by a model's predictions of held-out samples, and make those admissible."""
        if np.iscomplexobj(predictions):
            return self, predictions
        units, kinds, positions, tuned = self.units, self.kinds, held.positions, self
        values, observed = (units.inverse_values(x, positions) for x in (predictions, held.values))
        if "intermittent" in kinds.names and not units.is_linear:
            scales = units.slopes(0 * values, positions).clip(1e-300)
            weights = kinds.at(self._gaining, values, positions) / scales
            total = weights @ kinds.settled(values, positions).clip(0) or np.inf
            tuned = replace(self, gain=float(np.clip(weights @ observed / total, 1, MOST_GAIN)))
        ends = (kinds.at(end, values, positions) for end in kinds.ends)
        values = kinds.settled(tuned._gained(values, positions), positions).clip(*ends)
        turns = np.rint((observed - values) / 360) * kinds.are("degrees", values, positions)
        return tuned, units.forward_values(values + 360 * turns, positions)

    def held_out(self, predictions: HostArray, held: LocalSamples) -> Held:
        """Return some samples and their predictions in the caller's indices and units."""
        indices, inverse = self.grid.inverse_positions(held.positions), self.units.inverse_values
        return indices, inverse(held.values, indices), inverse(predictions, indices)

    def gives_way(self, own: Held, plainer: Held) -> bool:
        """Tell whether `plainer` predicted clearly better, both the large and the small values."""

        def misfit(indices: HostArray, observed: HostArray, predicted: HostArray) -> float:
            assert self.plainer
            ids, misses = variables(indices, self.kinds.mode), abs(predicted - observed)
            rows = np.not_equal(self.kinds.names, self.plainer.kinds.names)[ids]
            sizes = np.bincount(ids, abs(observed))[ids], abs(predicted) + abs(observed)
            return math.sqrt(math.prod((misses / (size + 1e-300))[rows].sum() for size in sizes))

        return misfit(*plainer) < CLEARLY * misfit(*own)

    def rows(self, data: Data) -> dict[str, str]:
        """Return the rows of the summary."""
        (low, high), units, kinds, rows = self.kinds.ends, self.units, self.kinds, {}
        if units.mode is not None and units.has_units:
            each = f"slice of {data.name(units.mode)}".replace("slice of 'columns'", "column")
            rows["scaled"] = f"each {each}, to its own unit"
        elif units.mode is not None:
            rows["evened out"] = f"the large and small slices of {data.name(units.mode)}"
        for name in sorted(set(kinds.names) - {"plain"}):
            rows[name] = listed(data, kinds.mode, np.equal(kinds.names, name))
        if (skewed := (units.bends[1] != 0) & np.not_equal(kinds.names, "log")).any():
            rows["skewed"] = listed(data, units.mode, skewed) + ": a shifted logarithm"
        if units.doubts.any():
            rows["unpredictable"] = listed(data, units.mode, units.doubts > 0) + ": the mean"
        if len(np.unique(kinds.bounds, axis=0)) > 1:
            is_bounded = np.isfinite(kinds.bounds).sum(axis=1) > 0
            rows["bounds"] = "by variable, for " + listed(data, kinds.mode, is_bounded)
        elif low.min() < low.max():
            rows["bounds"] = "0 and up, in the variables that have no negative value"
        elif np.isfinite([low[0], high[0]]).any():
            rows["bounds"] = f"{low[0]:g} to {high[0]:g}"
        return rows


def _laid_out(data: Data, grid: Grid, variable_mode: int | None) -> Data:
    """Tell the caller's data which of its modes are what."""
    return replace(data, ordered=grid.ordered, times=grid.times(data), variable_mode=variable_mode)


def _absent(data: Data, scaled: int | None) -> dict[int, HostArray]:
    """Find empty variables, and the empty members of a labelled panel of series."""
    modes = [] if scaled is None or scaled in data.ordered else [scaled]
    if data.axes and data.ordered:
        others = (mode for mode in range(len(data.shape)) if mode not in data.ordered)
        modes += [mode for mode in others if data.axes.coordinate(mode).values.dtype.kind != "M"]
    return {mode: data.samples.summary.slice_counts[mode] == 0 for mode in modes}
