"""What the modes of a tensor are called, and what their indices stand for."""

import datetime
import json
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np

from trmanifold._base import optional
from trmanifold._base.arrays import HostArray
from trmanifold._data import order

Attributes: TypeAlias = Mapping[Hashable, Any]

_EMPTY: Mapping[Any, Any] = {}
_CLOCKS = datetime.datetime, datetime.date, datetime.time
_SEQUENCES = {"list": list, "tuple": tuple}


class Coordinate(NamedTuple):
    """Values along some modes. Times in a zone are held in UTC."""

    modes: tuple[str, ...]
    values: HostArray
    attributes: Attributes = _EMPTY
    pandas: Mapping[str, Any] = _EMPTY  # what NumPy cannot hold: dtype, names, categories, freq


@dataclass(frozen=True, eq=False)
class Axes:
    """Each mode's name and a text label per index, and all else that labelled data came with."""

    labels: dict[str, tuple[str, ...]]
    coordinates: Mapping[str, Coordinate] = field(default_factory=dict)  # a mode's has its name
    name: Hashable = None
    attributes: Attributes = field(default_factory=dict)
    variables: Mapping[Hashable, Attributes] | None = None  # those of a Dataset, in the last mode
    is_wide: bool = False  # whether a table has a column for each index of the last mode
    dayfirst: bool | None = None  # what the user said of labels such as 01/02/2024

    @property
    def names(self) -> tuple[str, ...]:
        """The names of the modes."""
        return tuple(self.labels)

    @property
    def variable_mode(self) -> int | None:
        """The mode that lists the variables of a Dataset."""
        return None if self.variables is None else len(self.labels) - 1

    def coordinate(self, mode: int) -> Coordinate:
        """Return a mode's typed labels, or else its texts."""
        name = self.names[mode]
        return self.coordinates.get(name) or Coordinate((name,), np.array(self.labels[name], "O"))

    def places(self, mode: int) -> HostArray | None:
        """Return each index's position along a mode, or None if its labels have no known order.

        They are finite and distinct, in any order and at any spacing. Times count in seconds.
        """
        if mode % len(self.labels) == self.variable_mode:
            return None
        _, values, _, pandas = self.coordinate(mode)
        found = order.places(values, self.dayfirst)
        if found is None and "categories" in pandas:
            ranks = {category: k for k, category in enumerate(pandas["categories"])}
            return order.places(np.array([ranks.get(value, np.nan) for value in values]))
        return found

    def transposed(self, modes: Sequence[int]) -> Self:
        """Reorder the modes. Variables or columns that leave the last place become plain labels."""
        labels = {self.names[mode]: self.labels[self.names[mode]] for mode in modes}
        moved = replace(self, labels=labels)
        return moved if modes[-1] == max(modes) else replace(moved, variables=None, is_wide=False)

    def to_arrays(self) -> dict[str, HostArray]:
        """Return arrays that need no pickle: "axes", which is JSON, and "axes_0" and so on."""
        arrays: dict[str, HostArray] = {}
        text = json.dumps(_encoded(vars(self), arrays))
        return {"axes": np.array(text.encode()), **arrays}

    @classmethod
    def from_arrays(cls, arrays: Mapping[str, HostArray]) -> Self:
        """Undo `to_arrays`. Other arrays in the mapping are ignored."""
        fields = _decoded(json.loads(arrays["axes"].item()), arrays)
        coordinates = {name: Coordinate(*parts) for name, parts in fields["coordinates"].items()}
        return cls(**{**fields, "coordinates": coordinates})


def _encoded(value: Any, arrays: dict[str, HostArray]) -> Any:
    """Return a JSON scalar, or a list that starts with the name of a type."""
    if isinstance(value, np.ndarray) and value.dtype.hasobject:
        return ["objects", value.shape, *(_encoded(item, arrays) for item in value.flat)]
    if isinstance(value, np.ndarray):
        arrays[key := f"axes_{len(arrays)}"] = value
        return ["array", key]
    if isinstance(value, np.number | np.bool | np.datetime64):
        return ["scalar", value.dtype.str, value.tobytes().hex()]
    if isinstance(value, Mapping):
        return ["dict", *(_encoded(item, arrays) for pair in value.items() for item in pair)]
    for name, kind in _SEQUENCES.items():
        if isinstance(value, kind):
            return [name, *(_encoded(item, arrays) for item in value)]
    for clock in _CLOCKS:
        if isinstance(value, clock) and value == value:  # pandas.NaT is a datetime
            return [clock.__name__, value.isoformat()]
    if optional.is_instance(value, "pandas", "Interval"):
        return ["interval", _encoded((value.left, value.right, value.closed), arrays)]
    if type(value).__module__.startswith("cftime"):
        fields = *value.timetuple()[:6], value.microsecond
        return ["cftime", type(value).__name__, value.calendar, bool(value.has_year_zero), *fields]
    return value if isinstance(value, str | int | float | None) else str(value)


def _decoded(stored: Any, arrays: Mapping[str, HostArray]) -> Any:
    match stored:
        case ["objects", shape, *items]:
            return np.fromiter((_decoded(item, arrays) for item in items), object).reshape(shape)
        case ["array", key]:
            return arrays[key]
        case ["scalar", dtype, digits]:
            return np.frombuffer(bytes.fromhex(digits), dtype)[0]
        case ["dict", *items]:
            parts = [_decoded(item, arrays) for item in items]
            return dict(zip(parts[::2], parts[1::2], strict=True))
        case ["list" | "tuple" as name, *items]:
            return _SEQUENCES[name](_decoded(item, arrays) for item in items)
        case ["datetime" | "date" | "time" as name, text]:
            return getattr(datetime, name).fromisoformat(text)
        case ["interval", parts]:
            pandas = optional.require("pandas", "A model whose labels are intervals")
            *ends, closed = _decoded(parts, arrays)
            return pandas.Interval(*pandas.Index(ends), closed)
        case ["cftime", name, calendar, has_year_zero, *fields] if "datetime" in name.lower():
            cftime = optional.require("cftime", "A model whose dates have their own calendar")
            return getattr(cftime, name)(*fields, calendar=calendar, has_year_zero=has_year_zero)
    return stored
