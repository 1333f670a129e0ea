"""Joint draws of a fit's entries: its intervals' marginals, joined by its copula."""

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.data import Data
from trmanifold._complete.prepare.scaling import Scaling
from trmanifold._complete.result.estimate import Estimate
from trmanifold._complete.result.learned import Learned
from trmanifold._complete.statistics import variables
from trmanifold._complete.tuning.uncertainty import OVER_FILL, OVER_RECORD
from trmanifold._data.repeats import find_repeats
from trmanifold._data.samples import LocalSamples


def draws(
    learned: Learned,
    estimate: Estimate,
    predicted: LocalSamples,
    known: LocalSamples | None,
    count: int,
    generator: np.random.Generator,
) -> HostArray:
    """Return (count, m) draws around some predictions, which keep the `known` samples."""
    assert learned.calibration
    assert estimate.widths
    values, is_free = np.array(predicted.values), ~np.isnan(predicted.values)
    known = predicted.subset(np.zeros(len(values), bool)) if known is None else known
    later, firsts = find_repeats(np.concat([known.positions, predicted.positions]))
    rows, firsts = later[firsts < len(known)] - len(known), firsts[firsts < len(known)]
    values[rows], is_free[rows] = arrays.to_host(known.values)[firsts], False
    found, free = np.tile(values, (count, 1)), predicted.subset(is_free)
    if len(free):
        cells, seen = (learned.preparation.grid.forward(Data(s)).samples for s in (free, known))
        assert isinstance(cells, LocalSamples)
        normals = learned.calibration.copula.draws(
            cells.positions, seen, learned.calibration.blocks, generator
        )
        ceilings = _ceilings(learned.preparation.units, known, free)
        for draw, scores in zip(found, map(estimate.widths.matching, normals), strict=False):
            draw[is_free] = estimate.moved(free.values, free.positions, scores).clip(max=ceilings)
    return found


def _ceilings(units: Scaling, known: LocalSamples, free: LocalSamples) -> HostArray:
    """Return the most that is drawn of a variable in logarithms, whose tail would swamp a total."""
    greatest = np.where(units.bends[1], 0, np.inf)
    np.maximum.at(greatest, variables(known.positions, units.mode), arrays.to_host(known.values))
    records = greatest[variables(free.positions, units.mode)]
    return np.asarray(np.maximum(OVER_RECORD * records, OVER_FILL * free.values))
