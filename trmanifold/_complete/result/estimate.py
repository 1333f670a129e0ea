"""What a fit predicts beyond its ring, in the caller's indices and units."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.prepare.kinds import Kinds
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._complete.prepare.survey import ranges
from trmanifold._complete.statistics import at, by_variable, variables
from trmanifold._complete.tuning.uncertainty import OVER_FILL, OVER_RECORD
from trmanifold._complete.uncertainty.intervals import Widths
from trmanifold._data.samples import LocalSamples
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
    units: Scaling | None = None  # those of `widths`, if they are not the data's
    kinds: Kinds | None = None

    def values(self, ring: TensorRing, positions: HostArray | None) -> HostArray:
        """Return the fills of the whole tensor, or at some positions the graded predictions."""
        if self.blend is not None:
            found = at(self.blend, positions)
        else:
            found = arrays.to_host(ring.full() if positions is None else ring.at(positions))
        return self.limited(found, positions, graded=positions is not None)

    def interval(
        self, values: HostArray, positions: HostArray | None, level: float
    ) -> list[HostArray]:
        """Return the ends around the predictions `values`. Those of an angle may pass 0 and 360."""
        assert self.widths
        score, kinds = self.widths.quantile(level), self.kinds
        low, high = (self._shifted(values, positions, sign * score) for sign in (-1, 1))
        if kinds:
            reach = np.where(kinds.are("degrees", values, positions), 180, np.inf)
            low, high = np.maximum(low, values - reach), np.minimum(high, values + reach)
            low, high = kinds.snapped(low, positions), kinds.snapped(high, positions)
        ends = np.minimum(low, values), np.maximum(high, values)  # which rounding could cross
        return [self._bounded(end, positions).astype(values.dtype) for end in ends]

    def draws(
        self, free: LocalSamples, known: LocalSamples, normals: Iterable[HostArray]
    ) -> Iterator[HostArray]:
        """Move some predictions by errors that are as rare as each array of normal values."""
        assert self.widths
        units = self.units or Scaling.even()
        values, positions, mode = free.values, free.positions, units.mode
        # The tail of a variable in logarithms would swamp a total.
        records = np.where(units.bends[1], ranges(known, mode)[1].clip(0), np.inf)
        ceilings = np.maximum(OVER_RECORD * records[variables(positions, mode)], OVER_FILL * values)
        for scores in map(self.widths.matching, normals):
            drawn = self.limited(self._shifted(values, positions, scores), positions)
            if self.kinds and self.bounds and "cumulative" in self.kinds.names:
                # Between two readings, the drawn totals rise in the order of the predicted ones.
                rows = np.flatnonzero(self.kinds.are("cumulative", values, positions))
                keys = [at(end, positions[rows]) for end in self.bounds]
                keys.append(variables(positions[rows], self.kinds.mode))
                ours, theirs = (rows[np.lexsort((x[rows], *keys))] for x in (values, drawn))
                drawn[ours] = drawn[theirs]
            yield drawn.clip(max=ceilings)

    def limited(
        self, values: HostArray, positions: HostArray | None, graded: bool = False
    ) -> HostArray:
        """Make values admissible: of their kind, within the bounds, and NaN where none exist."""
        found = self.kinds.settled(values, positions) if self.kinds else values
        found = self.kinds.snapped(found, positions) if self.kinds and not graded else found
        return self._bounded(found, positions).astype(values.dtype, copy=False)

    def _shifted(
        self, values: HostArray, positions: HostArray | None, scores: HostArray | float
    ) -> HostArray:
        assert self.widths
        units = self.units or Scaling.even()
        centres = units.forward_values(values, positions)
        found = centres + scores * np.exp(self.widths.logs(centres, positions))
        doubts = by_variable(units.doubts, units.mode, positions, values.ndim)
        return np.asarray(units.inverse_values(found, positions) + scores * doubts)

    def _bounded(self, values: HostArray, positions: HostArray | None) -> HostArray:
        if self.bounds:
            values = values.clip(*(at(end, positions) for end in self.bounds))
        if self.exists is not None:
            values = np.where(at(self.exists, positions), values, np.nan)
        return values
