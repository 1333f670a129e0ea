"""What validation has settled: all that is needed to fill the same data, or more of it."""

from dataclasses import dataclass

from trmanifold._complete.models.blend import Blend
from trmanifold._complete.prepare.preparation import Preparation
from trmanifold._complete.stored import Stored
from trmanifold._complete.uncertainty.intervals import Calibration


@dataclass(frozen=True, eq=False)
class Learned(Stored):
    """The transforms, the models of what they give, and how wrong those were."""

    preparation: Preparation
    blend: Blend
    calibration: Calibration | None
