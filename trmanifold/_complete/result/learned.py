"""What validation has settled: all that is needed to fill the same data, or more of it."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._complete.clock import Clock
from trmanifold._complete.data import Data
from trmanifold._complete.models.blend import Blend
from trmanifold._complete.models.new_slices import moved
from trmanifold._complete.prepare.preparation import Preparation
from trmanifold._complete.result.estimate import Estimate
from trmanifold._complete.size import TOO_LARGE, why_no_grid
from trmanifold._complete.statistics import dense
from trmanifold._complete.stored import Stored
from trmanifold._complete.tuning.pipeline import REFIT_SHARE
from trmanifold._complete.uncertainty.intervals import Calibration, Evidence
from trmanifold._complete.validate.gaps import Gaps
from trmanifold._data.samples import LocalSamples
from trmanifold._ring.ring import TensorRing


class Scene(NamedTuple):
    """The caller's data, the same as the models see it, its gaps, and why no field fits it."""

    given: Data
    data: Data
    gaps: Gaps | None
    no_grid: str

    @classmethod
    def of(cls, given: Data, preparation: Preparation, insist: bool) -> "Scene":
        data = preparation.forward(given := preparation.existing(given))
        no_grid, gaps = why_no_grid(data.samples, insist), None
        if no_grid in ("", TOO_LARGE):
            gaps = Gaps(dense(data.samples, True), data.exists)
            # On a large grid, only gaps that come in blocks repay working on the whole of it.
            gaps = None if no_grid and max(gaps.extents) == 1 else gaps
        return cls(given, data, gaps, no_grid)


@dataclass(frozen=True, eq=False)
class Learned(Stored):
    """The transforms, the models of what they give, and how wrong those were."""

    preparation: Preparation
    blend: Blend
    calibration: Calibration | None
    holds_grid: bool  # whether the whole tensor was worked on
    is_tiled: bool = False  # then the models are those of one block, and serve only for draws

    def applied(self, given: Data) -> "Filling":
        """Fill data that has other slices along the modes `given.new`."""
        if self.is_tiled:
            raise ValueError("This fit was made in tiles, and cannot be applied. Fit again.")
        preparation, clock = self.preparation.adapted(given), Clock(math.inf, progress=False)
        scene = Scene.of(given, preparation, self.holds_grid)
        if self.holds_grid and scene.no_grid:
            raise ValueError(
                f"The fit cannot fill this data, as {scene.no_grid}. Apply it to parts."
            )
        scene = scene if self.holds_grid else scene._replace(gaps=None)
        learned = replace(self, preparation=preparation).conditioned(scene, clock)
        if not clock.interrupted:
            filling = learned.filling(scene, clock)
        if clock.interrupted:  # a model that was not conditioned is still of the other slices
            raise KeyboardInterrupt
        return filling

    def normals(
        self, free: LocalSamples, known: LocalSamples, generator: np.random.Generator
    ) -> Iterator[HostArray]:
        """Yield normal values at some of the caller's entries, correlated as their errors are."""
        assert self.calibration
        grid, copula = self.preparation.grid, self.calibration.copula
        cells, seen = grid.positions(free.positions), grid.placed(known)
        return copula.draws(cells, seen, self.calibration.blocks, generator)

    def conditioned(self, scene: Scene, clock: Clock) -> "Learned":
        """Return the models of all of a scene's samples."""
        with clock.stage("Refitting", REFIT_SHARE):
            return replace(self, blend=self.blend.condition(scene.data, clock))
        return self

    def filling(self, scene: Scene, clock: Clock) -> "Filling":
        """Evaluate the models, in the caller's indices and units."""
        preparation, blend, calibration = self.preparation, self.blend, self.calibration
        evidence = Evidence(scene.data, blend, scene.gaps)
        widths, error = None, calibration.error if calibration else math.nan
        with clock.stage("Measuring"):
            if calibration:
                found = calibration.widths(evidence, clock)
                error = calibration.expected_error(evidence, found, preparation.units)
                widths = replace(found, terms=tuple(map(preparation.grid.inverse, found.terms)))
        like = scene.given.samples.summary.like
        tensor: HostArray | None = None
        if not (blend.is_compact and preparation.units.is_linear):
            tensor = np.asarray(preparation.inverse(evidence.fill), arrays.to_host(like).dtype)
        units, kinds = preparation.units, preparation.kinds
        bounds = preparation.bounds(scene.given, scene.data)
        estimate = Estimate(tensor, bounds, scene.given.exists, widths, units=units, kinds=kinds)
        ring = moved(preparation.inverse_ring(blend.compact.ring, tensor), scene.given.samples)
        return Filling(self, ring, estimate, error)


class Filling(NamedTuple):
    """What some models say of the data that they are conditioned on."""

    learned: Learned
    ring: TensorRing
    estimate: Estimate
    expected_error: float
