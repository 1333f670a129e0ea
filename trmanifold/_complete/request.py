"""The options of `complete`, checked."""

import math
import numbers
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.likelihood import Likelihood, likelihood_of
from trmanifold._data.samples import samples_of
from trmanifold._io import labelled
from trmanifold._problem.losses import Loss

Auto: TypeAlias = Literal["auto"]


@dataclass(frozen=True, eq=False)
class Request:
    """What the caller has fixed. None, or "auto", leaves the choice to the search."""

    rank: tuple[int, ...] | None
    regularization: float | None
    smooth: tuple[int, ...] | None
    holdout: str | HostArray
    local: bool | None
    scale: Auto | int | None
    bounds: Auto | tuple[float, float]
    likelihood: Likelihood
    where: HostArray | None  # broadcasts to the tensor


def checked(data: labelled.Unpacked, **given: Any) -> Request:
    """Check the options against the data."""
    shape = data.observations.shape
    names = data.axes.names if data.axes else None
    rank, weight, loss = given["rank"], given["regularization"], given["loss"]
    holdout, local, scale, bounds = (given[key] for key in ("holdout", "local", "scale", "bounds"))

    def mask(name: str) -> HostArray:
        found = labelled.mask_on(name, given[name], data.shape, data.axes)
        return found.reshape(shape)

    smooth = checks.smooth(given["smooth"], len(data.shape), names and names[: len(data.shape)])
    if isinstance(holdout, str | None | bool):
        checks.choice("holdout", holdout, ("auto", "random"))
    if isinstance(local, bool | np.bool):
        local = bool(local)
    elif not _is_auto(local):
        raise ValueError(option("local") + f" must be 'auto', True or False, got {local!r}.")
    else:  # a caller who has named the model gets that model
        named = rank is not None or weight is not None or smooth == ()
        local = False if named else None
    if not _is_auto(scale):
        scale = None if scale is None else checks.modes("scale", [scale], len(shape), names)[0]
    elif weight is not None or isinstance(loss, Loss):  # those are in the data's units
        scale = None
    elif data.axes and data.axes.variable_mode is not None:
        scale = data.axes.variable_mode
    return Request(
        rank=None if rank is None else checks.rank(rank, shape),
        regularization=None if weight is None else checks.number("regularization", weight),
        smooth=smooth,
        holdout=holdout if isinstance(holdout, str) else mask("holdout"),
        local=local,
        scale=scale,
        bounds="auto" if _is_auto(bounds) else _bounds(bounds),
        likelihood=likelihood_of(loss, samples_of("data", data.observations).summary.like),
        where=None if given["where"] is None else _compact(mask("where")),
    )


def _compact(mask: HostArray) -> HostArray:
    """Undo broadcasting."""
    return mask[tuple(slice(None if step else 1) for step in mask.strides)].copy()


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _bounds(value: object) -> tuple[float, float]:
    ends = [None, None] if value is None else checks.sequence("bounds", value, "two numbers")
    if len(ends) != 2 or not all(isinstance(end, numbers.Real | None) for end in ends):
        raise ValueError(
            option("bounds") + f" must be 'auto', None or (low, high), got {value!r}. "
            "Either end may be None."
        )
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ValueError(option("bounds") + f" {value!r} admit no number. Give the low end first.")
    return low, high
