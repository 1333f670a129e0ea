"""The choice of one variable from a file that holds several."""

from collections.abc import Mapping
from typing import NamedTuple

from trmanifold._base.checks import option
from trmanifold._io.errors import ContentError

_SUBSCRIPT_NAMES = ("indices", "subs", "coords")  # matrices, but of positions


class Variable(NamedTuple):
    """What a file says of a variable before it is loaded."""

    kind: str
    shape: tuple[int, ...]
    is_numeric: bool
    is_likely: bool = True  # false for what only describes other variables


def choose_variable(variables: Mapping[str, Variable], name: str | None) -> str:
    """Check `name`, or find the only variable that can be a tensor."""
    described = [
        f"{key} ({'x'.join(map(str, item.shape))}{' ' if item.shape else ''}{item.kind})"
        for key, item in variables.items()
    ]
    listing = f"The file holds {', '.join(described) or 'nothing'}."
    if name is not None:
        if name not in variables:
            raise ContentError(f"there is no variable {name!r}. {listing}")
        if not variables[name].is_numeric:
            raise ContentError(
                f"variable {name!r} is not an array of numbers. Save one by itself. {listing}"
            )
        return name
    orders = {
        key: min(sum(n > 1 for n in item.shape), 2)
        for key, item in variables.items()
        if item.is_numeric and item.is_likely and key not in _SUBSCRIPT_NAMES
    }
    least = 2 if variables.keys() & _SUBSCRIPT_NAMES else 1  # a series, unless it lists samples
    candidates = [key for key, order in orders.items() if order == max(least, *orders.values())]
    if not candidates:
        raise ContentError(f"no variable is an array that holds a tensor or a series. {listing}")
    if len(candidates) > 1:
        raise ContentError(
            f"several variables may be the tensor: {', '.join(candidates)}. "
            "Choose one with " + option("variable", ...) + f". {listing}"
        )
    return candidates[0]
