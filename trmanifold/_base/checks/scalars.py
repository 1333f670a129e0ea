"""Numbers, choices and other plain arguments."""

import math
import numbers
from collections.abc import Collection
from typing import Any, TypeAlias, TypeVar

import numpy as np

from trmanifold._base.checks.messages import option, subject

Seed: TypeAlias = int | np.random.Generator | None
_T = TypeVar("_T")


def integer(name: str, value: object, minimum: int = 0, maximum: float = math.inf) -> int:
    """Check for a whole number from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(subject(name) + f" must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(subject(name) + f" must be at least {minimum}, got {value}.")
    if int(value) > maximum:
        raise ValueError(subject(name) + f" must be at most {maximum}, got {value}.")
    return int(value)


def number(
    name: str, value: object, *, positive: bool = False, below: float | None = math.inf
) -> float:
    """Check for a real number from 0 up to `below`; ``below=None`` admits infinity."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(subject(name) + f" must be a real number, got {value!r}.")
    real = float(value)
    if not (real > 0 if positive else real >= 0) or (below is not None and real >= below):
        lower = "above" if positive else "at least"
        upper = (
            "" if below is None else " and finite" if below == math.inf else f" and below {below}"
        )
        raise ValueError(subject(name) + f" must be {lower} 0{upper}, got {value}.")
    return real


def time_limit(value: object) -> float:
    """Check `max_time`, where None is no limit."""
    return math.inf if value is None else number("max_time", value, below=None)


def choice(name: str, value: _T, options: Collection[_T]) -> _T:
    """Check for one of a few options."""
    if not isinstance(value, str) or value not in options:
        listed = ", ".join(map(repr, options))
        raise ValueError(subject(name) + f" must be one of {listed}, got {value!r}.")
    return value


def instance(name: str, value: object, kind: type, fix: str) -> Any:
    """Check for an instance of `kind`; `fix` tells how to make one."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(
            subject(name) + f" must be an instance of {kind.__name__}, got {got}. " + fix
        )
    return value


def generator(seed: Seed) -> np.random.Generator:
    """Return the random generator for `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        kinds = "a non-negative integer, a numpy.random.Generator or None"
        raise type(error)(option("seed") + f" must be {kinds}, got {seed!r}.") from None


def sequence(name: str, value: Any, of: str) -> list[Any]:
    """Check for something that lists `of`."""
    try:
        return list(value)
    except TypeError:
        raise TypeError(subject(name) + f" must be a sequence of {of}, got {value!r}.") from None
