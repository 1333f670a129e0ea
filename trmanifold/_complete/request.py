"""The options of `complete`, checked."""

import itertools
import math
import numbers
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._complete.likelihood import Likelihood, likelihood_of
from trmanifold._complete.scope import length
from trmanifold._data.axes import Attributes
from trmanifold._data.observations import Observations, stored_dtype
from trmanifold._data.samples import samples_of
from trmanifold._io import labelled
from trmanifold._problem.losses import Loss

Auto: TypeAlias = Literal["auto"]
Bounds: TypeAlias = Auto | tuple[float | None, float | None] | None
Length: TypeAlias = tuple[float, bool]  # and whether it is in seconds, or else in steps

KINDS = "auto", "plain", "log", "degrees", "intermittent", "cumulative", "discrete"


@dataclass(frozen=True, eq=False)
class Request:
    """What the caller has fixed. None, or "auto", leaves the choice to the search."""

    rank: tuple[int, ...] | None
    regularization: float | None
    smooth: tuple[int, ...] | None
    holdout: str | HostArray
    local: bool | None
    scale: Auto | int | None
    likelihood: Likelihood
    where: HostArray | None  # broadcasts to the tensor
    is_named: bool  # the caller has chosen the model, and gets no period or kind unasked
    periods: Mapping[int, tuple[Length, ...]] | None  # by mode
    variable_mode: int | None
    is_table: bool  # the variables are labelled columns
    # These have a row for each variable, or one for all.
    kinds: tuple[str, ...]
    bounds: HostArray
    infers_sign: HostArray  # whether fills are negative only if some sample is


def checked(data: labelled.Unpacked, **given: Any) -> Request:
    """Check the options against the data."""
    shape = data.observations.shape
    names = data.axes.names if data.axes else None
    rank, weight, loss = given["rank"], given["regularization"], given["loss"]
    holdout, local, scale = given["holdout"], given["local"], given["scale"]
    bounds, kind = given["bounds"], given["kind"]

    def mask(name: str) -> HostArray:
        found = labelled.mask_on(name, given[name], data.shape, data.axes)
        return found.reshape(shape)

    smooth = checks.smooth(given["smooth"], len(data.shape), names and names[: len(data.shape)])
    if isinstance(holdout, str | None | bool):
        checks.choice("holdout", holdout, ("auto", "random"))
    is_named = rank is not None or weight is not None or smooth == ()
    if isinstance(local, bool | np.bool):
        local = bool(local)
    elif not _is_auto(local):
        raise ValueError(option("local") + f" must be 'auto', True or False, got {local!r}.")
    else:
        local = False if is_named else None
    if not _is_auto(scale):
        scale = None if scale is None else checks.modes("scale", [scale], len(shape), names)[0]
    elif weight is not None or isinstance(loss, Loss):  # those are in the data's units
        scale = None
    like = samples_of("data", data.observations).summary.like
    for name in ("scale", "bounds", "kind", "periods") if arrays.is_complex(like) else ():
        if not (given[name] is None or _is_auto(given[name])):
            raise TypeError(option(name) + " needs real values. Leave it out.")
    is_named |= isinstance(loss, Loss) or arrays.is_complex(like)
    likelihood, mode = likelihood_of(loss, like), data.variable_mode
    if mode is None and (isinstance(bounds, Mapping) or isinstance(kind, Mapping)):
        mode = scale if isinstance(scale, int) else len(shape) - 1
        is_whole = {*data.variables} != {None} and any(
            isinstance(x, Mapping) and data.variables.keys() & x.keys() for x in (bounds, kind)
        )
        mode = None if is_whole else mode
    limits, kinds = (
        _by_variable("bounds", bounds, data, mode),
        _by_variable("kind", kind, data, mode),
    )
    attributes = [*data.variables.values()] if mode == data.variable_mode else [{}]
    pairs = itertools.zip_longest(kinds, attributes, fillvalue=None)
    kinds = [_kind(kinds[0] if k is None else k, {} if is_named else a or {}) for k, a in pairs]
    if not likelihood.in_units and set(kinds) - {"auto", "plain"}:
        raise ValueError(option("kind") + " cannot go with a Loss of your own. Leave one out.")
    listed = data.observations
    dtype = stored_dtype(listed) if isinstance(listed, Observations) else np.dtype(float)
    ends = np.array([_bounds(x, dtype if likelihood.in_units else np.dtype(float)) for x in limits])
    is_whole_number = np.array(data.whole or dtype.kind in "biu")[..., None]
    ends = np.where(is_whole_number, np.stack([np.ceil(ends[:, 0]), np.floor(ends[:, 1])], 1), ends)
    if (ends[:, 0] > ends[:, 1]).any():
        raise ValueError(option("bounds") + " admit no whole number, as integers need. Widen them.")
    return Request(
        rank=None if rank is None else checks.rank(rank, shape),
        regularization=None if weight is None else checks.number("regularization", weight),
        smooth=smooth,
        holdout=holdout if isinstance(holdout, str) else mask("holdout"),
        local=local,
        scale=scale,
        likelihood=likelihood,
        where=None if given["where"] is None else compact(mask("where")),
        is_named=is_named,
        periods=_periods(given["periods"], data),
        variable_mode=mode,
        is_table=data.variable_mode is not None or bool(data.axes and len(data.shape) == 1),
        kinds=tuple(kinds),
        bounds=ends,
        infers_sign=np.array([_is_auto(x) and likelihood.in_units for x in limits]),
    )


def compact(mask: HostArray) -> HostArray:
    """Undo broadcasting."""
    return mask[tuple(slice(None if step else 1) for step in mask.strides)].copy()


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _by_variable(name: str, value: Any, data: labelled.Unpacked, mode: int | None) -> list[Any]:
    """Spread a mapping by label or number over the variables. Those that it leaves out are auto."""
    if not isinstance(value, Mapping):
        return [value]
    if mode is None or mode == data.variable_mode:
        labels = [*map(str, data.variables)]
    else:
        size = data.observations.shape[mode]
        labels = [
            *(data.axes.labels[data.axes.names[mode]] if data.axes else map(str, range(size)))
        ]
    found: list[Any] = ["auto"] * len(labels)
    for key, setting in value.items():
        if str(key) in labels:
            found[labels.index(str(key))] = setting
        elif isinstance(key, numbers.Integral) and -len(labels) <= int(key) < len(labels):
            found[int(key)] = setting
        elif str(key) not in data.unused:
            known = ", ".join(map(repr, labels[:20])) + ", ..." * (len(labels) > 20)
            raise ValueError(option(name) + f" names {key!r}, but the variables are {known}.")
    return found


def _kind(value: Any, attributes: Attributes) -> str:
    """Check a kind. CF attributes tell of degrees."""
    name = str(attributes.get("standard_name", ""))
    unit = str(attributes.get("units", "degree" * name.endswith("direction")))
    is_angle = re.fullmatch(r"(?i)deg(rees?)?[ _]?(t|true)?", unit) and "angle" not in name.replace(
        "azimuth_angle", ""
    )
    kind = checks.choice("kind", value, KINDS)
    return "degrees" if kind == "auto" and is_angle else kind


def _bounds(value: object, dtype: np.dtype[Any]) -> tuple[float, float]:
    if _is_auto(value):
        if dtype.kind in "iu" and dtype.itemsize <= 2:
            return np.iinfo(dtype).min, np.iinfo(dtype).max
        return -math.inf, 1 if dtype.kind == "b" else math.inf
    ends = [None, None] if value is None else checks.sequence("bounds", value, "two numbers")
    if len(ends) != 2 or not all(isinstance(end, numbers.Real | None) for end in ends):
        raise ValueError(
            option("bounds") + f" must be 'auto', None or (low, high), or a mapping of variables "
            f"to those; got {value!r}. Either end may be None."
        )
    low = -math.inf if ends[0] is None else float(ends[0])
    high = math.inf if ends[1] is None else float(ends[1])
    if not (low <= high and low < math.inf and high > -math.inf):
        raise ValueError(option("bounds") + f" {value!r} admit no number. Give the low end first.")
    return low, high


def _periods(value: Any, data: labelled.Unpacked) -> dict[int, tuple[Length, ...]] | None:
    """Check the periods. Without a mode, they are for that of time, or else the longest."""
    if _is_auto(value) or value is None:
        return None if value else {}
    order = len(data.shape)
    if not isinstance(value, Mapping):
        modes = (k for k in range(order) if k != data.variable_mode)
        value = {max(modes, key=lambda k: (data.times(k) is not None, data.shape[k])): value}
    found = {}
    for key, given in value.items():
        mode = checks.modes("periods", [key], order, data.axes.names if data.axes else None)[0]
        listed = given if isinstance(given, tuple | list) else [] if given is None else [given]
        found[mode] = tuple(length("periods", each) for each in listed)
        if any(in_seconds for _, in_seconds in found[mode]) and data.times(mode) is None:
            raise ValueError(
                option("periods") + f" has a duration, but mode {mode} has no time stamps. "
                "Give a number of steps."
            )
    return found
