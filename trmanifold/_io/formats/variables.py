"""The choice of one variable from a file that holds several."""

from collections.abc import Mapping
from typing import NamedTuple

_SUBSCRIPT_NAMES = ("indices", "subs", "coords")  # matrices, but of positions


class Variable(NamedTuple):
    """What a file says of a variable before it is loaded."""

    kind: str
    shape: tuple[int, ...]
    is_numeric: bool


def choose_variable(variables: Mapping[str, Variable], name: str | None) -> str:
    """Check `name`, or find the only variable that can be a tensor."""
    described = [
        f"{key} ({'x'.join(map(str, item.shape))}{' ' if item.shape else ''}{item.kind})"
        for key, item in variables.items()
    ]
    listing = f"The file holds {', '.join(described) or 'nothing'}."
    if name is not None:
        if name not in variables:
            raise ValueError(f"there is no variable {name!r}. {listing}")
        if not variables[name].is_numeric:
            raise ValueError(
                f"variable {name!r} is not an array of numbers. Save one by itself. {listing}"
            )
        return name
    candidates = [
        key
        for key, item in variables.items()
        if item.is_numeric and sum(n > 1 for n in item.shape) >= 2 and key not in _SUBSCRIPT_NAMES
    ]
    if not candidates:
        raise ValueError(f"no variable is an array of numbers with 2 or more modes. {listing}")
    if len(candidates) > 1:
        raise ValueError(
            f"several variables may be the tensor: {', '.join(candidates)}. "
            f"Choose one with variable=. {listing}"
        )
    return candidates[0]
