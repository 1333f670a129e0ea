"""Frozen values that can be written as JSON and plain arrays, so that loading runs no code."""

import dataclasses
import json
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import HostArray
from trmanifold._problem.penalty import Penalty
from trmanifold._ring.ring import TensorRing


class Stored:
    """The base of such dataclasses. Their names, and those of their fields, are in users' files."""

    _classes: ClassVar[dict[str, type]] = {"Penalty": Penalty}

    def __init_subclass__(cls) -> None:
        Stored._classes[cls.__name__] = cls

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _lasting(self)}


def transient() -> Any:
    """Declare a field that is neither saved nor pickled, and is None after loading."""
    return dataclasses.field(default=None, repr=False, kw_only=True, metadata={"transient": True})


def _lasting(value: Any) -> list[str]:
    return [field.name for field in dataclasses.fields(value) if not field.metadata]


def to_arrays(name: str, value: object) -> dict[str, HostArray]:
    """Return `value` as JSON under `name`, and the arrays that it cites as name_0 and so on."""
    found: dict[str, HostArray] = {}
    numbers: dict[int, int] = {}  # a part that several models share is written once

    def encoded(part: Any) -> Any:
        if isinstance(part, Stored | Penalty):
            if id(part) in numbers:
                return {"same": numbers[id(part)]}
            fields = {key: encoded(getattr(part, key)) for key in _lasting(part)}
            numbers[id(part)] = len(numbers)
            return {"class": type(part).__name__, "fields": fields}
        if isinstance(part, TensorRing):
            return {"ring": [*map(encoded, part.cores)]}
        if isinstance(part, np.ndarray) or arrays.is_foreign(part):
            found[key := f"{name}_{len(found)}"] = arrays.to_host(part)
            return {"array": key}
        if isinstance(part, Mapping):
            return {"pairs": [*map(encoded, part.items())]}
        if isinstance(part, tuple | list):
            return [*map(encoded, part)]
        return part.item() if isinstance(part, np.generic) else part

    return {name: np.array(json.dumps(encoded(value)).encode()), **found}


def from_arrays(name: str, found: Mapping[str, HostArray]) -> Any:
    """Undo `to_arrays`. Sequences come back as tuples, and arrays as NumPy's."""
    made: list[object] = []

    def decoded(part: Any) -> Any:
        match part:
            case {"same": number}:
                return made[number]
            case {"class": kind, "fields": fields}:
                made.append(Stored._classes[kind](**{k: decoded(v) for k, v in fields.items()}))
                return made[-1]
            case {"ring": cores}:
                return TensorRing(decoded(cores))
            case {"array": key}:
                return found[key]
            case {"pairs": pairs}:
                return dict(decoded(pairs))
            case list():
                return tuple(map(decoded, part))
        return part

    return decoded(json.loads(found[name].item()))
