"""From the caller's data to that which is validated on, and back."""

import math
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option, warn
from trmanifold._complete.data import Data
from trmanifold._complete.likelihood import tempered
from trmanifold._complete.prepare import outliers
from trmanifold._complete.prepare.base import Transform, compressed
from trmanifold._complete.prepare.grid import Grid
from trmanifold._complete.prepare.guesses import guessed
from trmanifold._complete.prepare.kinds import Kinds
from trmanifold._complete.prepare.periods import Fold
from trmanifold._complete.prepare.recoding import readings
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._complete.prepare.variables import mode_to_scale
from trmanifold._complete.request import Request
from trmanifold._complete.size import why_no_grid
from trmanifold._complete.statistics import Extent, along, at_home, patches, variables, with_gaps
from trmanifold._complete.stored import transient
from trmanifold._complete.tuning.prepare import CHANCE, CLEARLY, MOST_GAIN, SECOND_OPINION
from trmanifold._data.samples import LocalSamples, within_range
from trmanifold._ring.ring import TensorRing

Held: TypeAlias = tuple[HostArray, HostArray, HostArray]  # indices, observed and predicted

_ON_THE_GRID = ("log", "degrees", "cumulative")  # no ring in the data's units stands for these
_MOST_NAMED = 4


@dataclass(frozen=True, eq=False)
class Preparation(Transform):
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
        samples, likelihood = data.samples, request.likelihood
        patch = patches(samples, [data.places(mode) for mode in range(len(data.shape))])
        if arrays.is_complex(samples.summary.like):
            free = replace(request, bounds=request.bounds[:1], infers_sign=np.array([False]))
            whole, none = replace(data, variable_mode=None), Extent(*np.zeros((4, 1)))
            kinds = Kinds.of(np.array(["plain"]), whole, none, none, free)
            return cls(
                units := Scaling.even(), Grid.of(patch, data, request, units), kinds, {}, False, ()
            )
        home = at_home(samples)
        scaled = mode_to_scale(home, patch, data, request)
        mode = scaled if request.variable_mode is None else request.variable_mode
        is_centred = not request.rank  # centres would take a rank of their own
        if scaled is None:
            units = Scaling.of_counts(home, request)
        else:
            units = Scaling.of_variables(samples, scaled, ("plain",), is_centred)
        grid = Grid.of(units.scaled(patch), data, request, units)
        inner = Extent.of(samples, mode, outer := Extent.of(samples, mode))
        given, placed = replace(data, variable_mode=mode), at_home(grid.placed(home), len(home))
        laid_out = replace(given, ordered=grid.ordered, times=grid.times(data))
        names, bends = guessed(laid_out, placed, outer, inner, request)
        is_guessed = np.isin(names, _ON_THE_GRID) & np.equal(request.kinds, "auto")
        plain = np.where(is_guessed, "plain", names)
        if no_grid := why_no_grid(grid.placed(samples), bool(np.isin(plain, _ON_THE_GRID).any())):
            names, bends = plain, 0 * bends
            for name in set(_ON_THE_GRID) & set(names.tolist()):
                raise ValueError(option("kind", name) + f" needs the whole tensor, but {no_grid}.")
        absent = _absent(given, grid, scaled)
        remarks = [_on_absent(data, absent), outliers.missing_codes(home, mode, outer, inner)]
        if likelihood.is_squared and not remarks[-1] and "log" not in names:
            remarks.append(outliers.wild_values(samples, scaled))
        for remark in filter(None, remarks):
            warn(remark)

        has_nights = "intermittent" in names and not no_grid
        nights = (
            Fold.of(replace(laid_out, samples=grid.placed(samples)), request)
            if has_nights
            else None
        )

        def prepared(names: HostArray) -> Preparation:
            kinds, own = Kinds.of(names, given, outer, inner, request), units
            if bends.any() or np.isin(names, _ON_THE_GRID).any():
                own = Scaling.of_variables(samples, mode, kinds.names, is_centred, bends)
            reins_in = likelihood.in_units and not likelihood.is_squared
            texts = tuple("Warning: " + remark for remark in remarks if remark)
            return cls(
                own,
                grid,
                kinds,
                absent,
                reins_in,
                texts,
                nights,
                tempers=request.regularization is None,
            )

        doubts = (plain != names).any() and len(samples) <= SECOND_OPINION
        return replace(prepared(names), plainer=prepared(plain) if doubts else None)

    def adapted(self, data: Data) -> "Preparation":
        """Return the preparation of data whose modes `data.new` hold other slices."""
        kinds, counts = self.kinds, data.samples.summary.slice_counts
        if not arrays.is_complex(data.samples.summary.like):
            kinds = kinds.adapted(replace(data, variable_mode=kinds.mode))
        units = self.units.adapted(
            data, kinds.names if self.units.mode == kinds.mode else ("plain",)
        )
        absent = {k: (counts[k] == 0) & (k in data.new or was) for k, was in self.absent.items()}
        return replace(self, units=units, grid=self.grid.adapted(data), kinds=kinds, absent=absent)

    def existing(self, data: Data) -> Data:
        """Return the caller's data, in which the absent slices stay missing."""
        for mode, absent in self.absent.items():
            if absent.any():
                exists = True if data.exists is None else data.exists
                data = replace(data, exists=along(~absent, mode, len(data.shape)) & exists)
        if "cumulative" in self.kinds.names:  # without one reading, a total's level is unknown
            timed = replace(data, ordered=self.grid.ordered, times=self.grid.times(data))
            mode = replace(timed, variable_mode=self.kinds.mode).time_mode or 0
            unread = np.asarray(np.isnan(with_gaps(data.samples)).all(mode, keepdims=True))
            exists = True if data.exists is None else data.exists
            if (unread := unread & self.kinds.are("cumulative", unread, None) & exists).any():
                warn("A running total has no reading here, so it stays missing. Include one.")
                data = replace(data, exists=exists & ~unread)
        return data

    def forward(self, data: Data) -> Data:
        data = self.grid.forward(self.units.forward(data))
        samples, kinds = tempered(data.samples) if self.tempers else data.samples, self.kinds
        samples = outliers.reined_in(samples, at_home(samples)) if self.reins_in else samples
        return replace(
            data, samples=within_range(samples), variable_mode=kinds.mode, kinds=kinds.names
        )

    def inverse(self, tensor: HostArray) -> HostArray:
        return self._gained(self.units.inverse(self.grid.inverse(tensor)), None, self.gain)

    def _gained(self, values: HostArray, positions: HostArray | None, gain: float) -> HostArray:
        if gain == 1:
            return values
        is_short = np.equal(self.kinds.names, "intermittent") & (self.units.bends[1] > 0)
        return values * self.kinds.at(np.where(is_short, gain, 1), values, positions)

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
        low, high = (along(end, self.kinds.mode or 0, len(given.shape)) for end in self.kinds.ends)
        if self.nights:
            dark = self.grid.inverse(self._dark(self.nights, given, data))
            low, high = np.broadcast_arrays(low, np.where(dark, low, high))
        if "cumulative" in self.kinds.names:
            values = with_gaps(self.grid.placed(given.samples))
            _, (before, after) = readings(values, data.time_mode or 0)
            rising = self.kinds.are("cumulative", values, None) & ~(after < before)
            before, after = (
                self.grid.inverse(np.where(rising, x, np.nan)) for x in (before, after)
            )
            return np.fmax(low, before), np.fmin(high, after)
        return low, high

    def _dark(self, fold: Fold, given: Data, data: Data) -> HostArray:
        """Find the phases at which every sample is 0, in more cycles than chance would allow."""
        values = with_gaps(self.grid.placed(given.samples))
        cycles, axes = fold.taken(values, data), (fold.mode, fold.mode + 1)
        zeros, seen = ((x).sum(fold.mode, keepdims=True) for x in (cycles == 0, cycles == cycles))
        share = zeros.sum(axes, keepdims=True) / seen.sum(axes, keepdims=True).clip(1)
        near = (sum(np.roll(x, k, axes[1]) for k in (-1, 0, 1)) for x in (zeros, seen))
        alone, together = [(x == n) & (share**x < CHANCE) for x, n in ((zeros, seen), near)]
        dark = np.broadcast_to(alone | together, cycles.shape)
        return np.asarray(fold.inverse(dark, data) & self.kinds.are("intermittent", values, None))

    def tuned(self, predictions: HostArray, held: LocalSamples) -> tuple["Preparation", HostArray]:
        """Set the gain by a model's predictions of held-out samples, and make those admissible."""
        if np.iscomplexobj(predictions):
            return self, predictions
        units, kinds, positions, gain = self.units, self.kinds, held.positions, 1.0
        values, observed = (units.inverse_values(x, positions) for x in (predictions, held.values))
        if "intermittent" in kinds.names and not units.is_linear:
            shares = (self._gained(0 * values + 1, positions, 2) - 1) / units.slopes(
                0 * values, positions
            ).clip(1e-300)
            found = (
                shares @ observed / (shares @ kinds.settled(values, positions).clip(0) or np.inf)
            )
            gain = float(np.clip(found, 1, MOST_GAIN))
        ends = (kinds.at(end, values, positions) for end in kinds.ends)
        values = kinds.settled(self._gained(values, positions, gain), positions).clip(*ends)
        turns = np.rint((observed - values) / 360) * kinds.are("degrees", values, positions)
        return replace(self, gain=gain), units.forward_values(values + 360 * turns, positions)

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
            rows[name] = _listed(data, kinds.mode, np.equal(kinds.names, name))
        if (skewed := (units.bends[1] != 0) & np.not_equal(kinds.names, "log")).any():
            rows["skewed"] = _listed(data, units.mode, skewed) + ": a shifted logarithm"
        if units.doubts.any():
            rows["unpredictable"] = _listed(data, units.mode, units.doubts > 0) + ": the mean"
        if len(np.unique(kinds.bounds, axis=0)) > 1:
            rows["bounds"] = "by variable"
        elif low.min() < low.max():
            rows["bounds"] = "0 and up, in the variables that have no negative value"
        elif np.isfinite([low[0], high[0]]).any():
            rows["bounds"] = f"{low[0]:g} to {high[0]:g}"
        return rows


def _absent(data: Data, grid: Grid, scaled: int | None) -> dict[int, HostArray]:
    """Find empty variables, and the empty members of a labelled panel of series."""
    modes = [] if scaled is None or scaled in grid.ordered else [scaled]
    if data.axes and grid.ordered:
        others = (mode for mode in range(len(data.shape)) if mode not in grid.ordered)
        modes += [mode for mode in others if data.axes.coordinate(mode).values.dtype.kind != "M"]
    return {mode: data.samples.summary.slice_counts[mode] == 0 for mode in modes}


def _on_absent(data: Data, absent: dict[int, HostArray]) -> str:
    exists = np.ones([1] * len(data.shape), bool) if data.exists is None else data.exists
    wanted = {
        k: a & np.moveaxis(exists, k, 0).reshape(exists.shape[k], -1).any(1)
        for k, a in absent.items()
    }
    names = ", ".join(
        _listed(data, mode, slices) for mode, slices in wanted.items() if slices.any()
    )
    return (
        names and f"There is no sample of {names}, so that stays missing. Observe some, or drop it."
    )


def _listed(data: Data, mode: int | None, chosen: HostArray) -> str:
    names = [data.label(mode, k) for k in np.flatnonzero(chosen)]
    more = f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
    return ", ".join(names[:_MOST_NAMED]) + more
