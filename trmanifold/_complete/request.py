"""The options of `complete`, checked."""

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
    infers_sign: HostArray  # whether the samples set the bounds, as by having no negative value


def checked(data: labelled.Unpacked, **given: Any) -> Request:
    """Check the options against the data."""
    shape, order = data.observations.shape, len(data.shape)
    names = data.axes.names if data.axes else None
    rank, weight, loss = given["rank"], given["regularization"], given["loss"]
    like = samples_of("data", data.observations).summary.like

    def mask(name: str) -> HostArray:
        return labelled.mask_on(name, given[name], data.shape, data.axes).reshape(shape)

    smooth = checks.smooth(given["smooth"], order, names and names[:order])
    names_model = rank is not None or weight is not None or smooth == ()
    if isinstance(holdout := given["holdout"], str | None | bool):
        checks.choice("holdout", holdout, ("auto", "random"))
    if not _is_auto(scale := given["scale"]):
        scale = None if scale is None else checks.modes("scale", [scale], len(shape), names)[0]
    elif weight is not None or isinstance(loss, Loss):  # those are in the data's units
        scale = None
    for name in ("scale", "bounds", "kind", "periods") if arrays.is_complex(like) else ():
        if not (given[name] is None or _is_auto(given[name])):
            raise TypeError(option(name) + " needs real values. Leave it out.")
    is_named = names_model or isinstance(loss, Loss) or arrays.is_complex(like)
    likelihood = likelihood_of(loss, like)
    mode = _variable_mode(data, scale, [given["bounds"], given["kind"]])
    limits = _by_variable("bounds", given["bounds"], data, mode)
    kinds = _kinds(given["kind"], data, mode, is_named)
    if not likelihood.in_units and set(kinds) - {"auto", "plain"}:
        raise ValueError(option("kind") + " cannot go with a Loss of your own. Leave one out.")
    return Request(
        rank=None if rank is None else checks.rank(rank, shape),
        regularization=None if weight is None else checks.number("regularization", weight),
        smooth=smooth,
        holdout=holdout if isinstance(holdout, str) else mask("holdout"),
        local=_local(given["local"], names_model),
        scale=scale,
        likelihood=likelihood,
        where=None if given["where"] is None else compact(mask("where")),
        is_named=is_named,
        periods=_periods(given["periods"], data),
        variable_mode=mode,
        is_table=data.variable_mode is not None or bool(data.axes and order == 1),
        kinds=kinds,
        bounds=_rounded_bounds(limits, data, likelihood),
        infers_sign=np.array([_is_auto(x) and likelihood.in_units for x in limits]),
    )


def compact(mask: HostArray) -> HostArray:
    """Undo broadcasting."""
    return mask[tuple(slice(None if step else 1) for step in mask.strides)].copy()


def _is_auto(value: object) -> bool:
    return isinstance(value, str) and value == "auto"


def _local(value: object, names_model: bool) -> bool | None:
    if isinstance(value, bool | np.bool):
        return bool(value)
    if not _is_auto(value):
        raise ValueError(option("local") + f" must be 'auto', True or False, got {value!r}.")
    return False if names_model else None


def _variable_mode(data: labelled.Unpacked, scale: object, options: list[Any]) -> int | None:
    """Take the data's. Else, options by variable are for the slices of `scale` or the last mode."""
    mappings = [each for each in options if isinstance(each, Mapping)]
    if data.variable_mode is not None or not mappings:
        return data.variable_mode
    if any(name is not None and name in each for name in data.variables for each in mappings):
        return None  # they name the data as a whole
    return scale if isinstance(scale, int) else len(data.observations.shape) - 1


def _by_variable(name: str, value: Any, data: labelled.Unpacked, mode: int | None) -> list[Any]:
    """Spread a mapping by label or number over the variables. Those that it leaves out are auto."""
    if not isinstance(value, Mapping):
        return [value]
    if mode is None or mode == data.variable_mode:
        labels = [*map(str, data.variables)]
    else:
        indices = map(str, range(data.observations.shape[mode]))
        labels = list(data.axes.labels[data.axes.names[mode]] if data.axes else indices)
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


def _kinds(
    value: Any, data: labelled.Unpacked, mode: int | None, is_named: bool
) -> tuple[str, ...]:
    """Check the kinds. CF attributes tell of degrees."""
    kinds = [checks.choice("kind", kind, KINDS) for kind in _by_variable("kind", value, data, mode)]
    if mode != data.variable_mode:
        return tuple(kinds)
    angles = [not is_named and _is_angle(each) for each in data.variables.values()]
    return tuple(np.where(np.equal(kinds, "auto") & angles, "degrees", kinds).tolist())


def _is_angle(attributes: Attributes) -> bool:
    """Tell a direction, which goes round, from an elevation or a latitude."""
    name = str(attributes.get("standard_name", "")).replace("azimuth_angle", "")
    unit = str(attributes.get("units", "degree" * name.endswith("direction")))
    return "angle" not in name and bool(re.fullmatch(r"(?i)deg(rees?)?[ _]?(t|true)?", unit))


def _rounded_bounds(
    limits: list[Any], data: labelled.Unpacked, likelihood: Likelihood
) -> HostArray:
    """Check each variable's bounds, and round those of integers inward."""
    listed = data.observations
    dtype = stored_dtype(listed) if isinstance(listed, Observations) else np.dtype(float)
    ends = np.array([_bounds(x, dtype if likelihood.in_units else np.dtype(float)) for x in limits])
    is_whole = np.array(data.whole or dtype.kind in "biu")[..., None]
    ends = np.where(is_whole, np.c_[np.ceil(ends[:, 0]), np.floor(ends[:, 1])], ends)
    if (ends[:, 0] > ends[:, 1]).any():
        raise ValueError(option("bounds") + " admit no whole number, as integers need. Widen them.")
    return ends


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
