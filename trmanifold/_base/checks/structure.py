"""Shapes, ranks, modes and labels."""

import numbers
from collections.abc import Mapping, Sequence
from typing import TypeAlias

from trmanifold._base.checks.memory import room_to_fit
from trmanifold._base.checks.messages import option, subject
from trmanifold._base.checks.scalars import choice, integer, number, sequence

Rank: TypeAlias = int | Sequence[int]
Names: TypeAlias = Sequence[str] | None  # of the modes, in order

MAX_SIZE = 2**31 - 1  # indices and sample positions are 32-bit


def _positive_integers(name: str, value: object, of: str) -> tuple[int, ...]:
    listed = sequence(name, value, of)
    if all(type(n) is int and n > 0 for n in listed):
        return tuple(listed)
    return tuple(integer(subject(name) + f"[{k}]", n, 1) for k, n in enumerate(listed))


def shape(value: object, name: str = "shape") -> tuple[int, ...]:
    """Check for the shape of a tensor of order 2 or more."""
    sizes = _positive_integers(name, value, "sizes")
    if len(sizes) < 2:
        raise ValueError(
            subject(name) + f" must have at least 2 modes, got {sizes}. Reshape the data."
        )
    if max(sizes) > MAX_SIZE:
        raise ValueError(
            subject(name) + f" has a mode of size {max(sizes)}; the limit is {MAX_SIZE}."
        )
    return sizes


def ring_rank(value: object, order: int, name: str = "rank") -> tuple[int, ...]:
    """Check for one rank, a rank per mode, or one more with the last repeating the first."""
    if isinstance(value, numbers.Number | str) or value is None:
        return (integer(name, value, 1),) * order
    ranks = _positive_integers(name, value, "integers")
    if len(ranks) != order and (len(ranks) != order + 1 or ranks[0] != ranks[-1]):
        raise ValueError(
            subject(name) + f" {ranks} has {len(ranks)} entries, but the tensor has order {order}. "
            f"Give one integer, {order} ranks, or {order + 1} with the last equal to the first."
        )
    return ranks[:order]


def rank(value: object, sizes: tuple[int, ...], name: str = "rank") -> tuple[int, ...]:
    """Check for a `ring_rank` at which a fit has room in memory."""
    ranks = ring_rank(value, len(sizes), name)
    room_to_fit(sizes, ranks, name)
    return ranks


def modes(name: str, value: object, order: int, names: Names = None) -> tuple[int, ...]:
    """Check for modes, by name or by number, where negative numbers count from the end."""
    known = f"0 to {order - 1}" + (f", named {', '.join(map(repr, names))}" if names else "")
    found = []
    for given in sequence(name, value, "modes"):
        if isinstance(given, str):
            mode = list(names).index(given) if names and given in names else order
        else:
            mode = given = integer("A mode in " + subject(name), given, -order)
        if mode >= order:
            raise ValueError(subject(name) + f" names mode {given!r}, but the modes are {known}.")
        found.append(mode % order)
    return tuple(found)


def permutation(value: object, order: int, names: Names = None) -> tuple[int, ...]:
    """Check for an order of all the modes; None reverses them."""
    found = modes("order", range(order)[::-1] if value is None else value, order, names)
    if sorted(found) != list(range(order)):
        raise ValueError(f"order must name each of the {order} modes once, got {value}.")
    return found


def smooth(value: object, order: int, names: Names = None) -> tuple[int, ...] | None:
    """Check for the modes to smooth; "auto" becomes None."""
    if value is True or (isinstance(value, str) and (value == "auto" or not names)):
        choice("smooth", "auto" if value is True else value, ("auto",))
        return None
    if value is None or value is False:
        return ()
    listed = [value] if isinstance(value, numbers.Number | str) else value
    return tuple(sorted(set(modes("smooth", listed, order, names))))


def weights(name: str, value: object, order: int, names: Names = None) -> tuple[float, ...]:
    """Check for one weight, a weight per mode, or a mapping from some modes to their weights."""
    if isinstance(value, Mapping):
        given = dict(zip(modes(name, value, order, names), value.values(), strict=True))
        if len(given) < len(value):
            raise ValueError(subject(name) + f" names a mode twice: {list(value)}. Keep one.")
        value = [given.get(mode, 0.0) for mode in range(order)]
    elif isinstance(value, numbers.Number | str):
        return (number(name, value),) * order
    listed = sequence(name, value, "numbers")
    if len(listed) != order:
        raise ValueError(
            subject(name) + f" has {len(listed)} weights. Give one for each of {order} modes."
        )
    return tuple(number(name, weight) for weight in listed)


def labels(value: object, sizes: tuple[int, ...]) -> dict[str, tuple[str, ...]] | None:
    """Check for a name per mode and a distinct text label per index."""
    if value is None:
        return None
    if not isinstance(value, Mapping):
        raise TypeError(
            option("labels") + f" must map each mode's name to its labels, got {value!r}."
        )
    texts = {
        str(name): tuple(map(str, sequence("labels", row, "str"))) for name, row in value.items()
    }
    counts = tuple(len(row) for row in texts.values())
    if counts != sizes or any(len(set(row)) < len(row) for row in texts.values()):
        raise ValueError(
            option("labels")
            + f" must give one distinct label per index of shape {sizes}, got {counts} labels."
        )
    return texts
