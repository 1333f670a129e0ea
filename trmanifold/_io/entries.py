"""The last step of every reader: from what a file stores to Observations."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations, with_axes
from trmanifold._data.repeats import find_repeats
from trmanifold._io.codes import Codes
from trmanifold._io.errors import Locate

Duplicates: TypeAlias = Literal["raise", "mean"]

# Over three times the longest mode in FROSTT. A larger index is likelier an id or a typing error.
MAX_MODE_SIZE = 10**8


@dataclass(frozen=True)
class Entries:
    """Listed entries with zero-based positions. Values may be missing and positions repeated."""

    positions: HostArray
    values: HostArray
    shape: tuple[int, ...]  # (n,) for a series, whose positions end in a column of zeros
    locate: Locate
    axes: Axes | None = None
    weights: HostArray | None = None

    def locate_label(self, mode: int, index: int) -> str:
        """Return the place of the first entry that has this index."""
        return self.locate(int(np.argmax(self.positions[:, mode] == index)))


def from_subscripts(
    subscripts: HostArray,
    values: HostArray,
    locate: Locate,
    *,
    base: int,
    shape: tuple[int, ...] | None,
) -> Entries:
    """Check subscripts that count from `base`. Without a shape, the largest ones give it."""
    if shape is not None and len(shape) != subscripts.shape[1]:
        raise ValueError(
            f"{locate(0)} has {subscripts.shape[1]} indices, but the shape {shape} has "
            f"{len(shape)} modes. Make them agree."
        )
    positions = subscripts.astype(np.float64) - base
    too_large = (
        f"is outside the shape {shape}, counting from {base}. Correct the index or the shape."
        if shape
        else f"is over the limit of {MAX_MODE_SIZE:,} per mode. If it is meant, pass "
        + option("shape", ...)
        + "; if the indices are ids, save the file as a .csv table."
    )
    for wrong, cause in (
        (positions != np.floor(positions), "is not a whole number. Correct it."),
        (positions < 0, f"is below the first index, {base}. Correct it."),
        (positions >= (shape or MAX_MODE_SIZE), too_large),
    ):
        if wrong.any():
            row, mode = np.argwhere(wrong)[0]
            raise ValueError(f"{locate(row)}: the index {subscripts[row, mode]:.15g} " + cause)
    shape = shape or tuple(int(column.max()) + 1 for column in positions.T)
    return Entries(positions.astype(np.int32), values, shape, locate)


def declared_shape(sizes: HostArray, place: str) -> tuple[int, ...]:
    """Check the shape that a file states."""
    if not ((sizes >= 1) & (sizes <= MAX_MODE_SIZE) & (sizes == np.floor(sizes))).all():
        raise ValueError(
            f"{place} gives the sizes {' '.join(f'{n:.15g}' for n in sizes.flat)}. Each must be "
            f"a whole number from 1 to the limit of {MAX_MODE_SIZE:,}."
        )
    return checks.shape([int(n) for n in sizes.flat], place)


def masked(stored: Entries | HostArray, mask: HostArray) -> Entries | HostArray:
    """Make the entries missing where `mask` is false."""
    if not isinstance(stored, Entries):
        return np.ma.array(stored, mask=~mask)
    hidden = ~mask[tuple(stored.positions.T[: mask.ndim])]
    return replace(stored, values=np.ma.array(stored.values, mask=hidden))


def stretched(entries: Entries, axes: Axes, moves: Mapping[int, HostArray]) -> Entries:
    """Move the entries to longer modes. `moves` has the new index for each old one."""
    columns = [moves[k][i] if k in moves else i for k, i in enumerate(entries.positions.T)]
    shape = tuple(map(len, axes.labels.values()))[: len(entries.shape)]
    return replace(entries, positions=np.stack(columns, 1), shape=shape, axes=axes)


def check_listing(count: Any, order: int) -> None:
    """Refuse samples whose positions and values would not fit, with the copies that check them."""
    size = int(count) * (12 * max(order, 2) + 48)  # as measured
    checks.fits_in_memory(f"listing its {count:,} samples", size, "Save a part of it.")


def to_observations(
    stored: Entries | HostArray, codes: Codes, duplicates: Duplicates
) -> Observations:
    """Keep the entries that are not missing. A series gets a second mode of size 1."""
    given = stored.values if isinstance(stored, Entries) else stored
    values = np.ma.getdata(given)
    if values.dtype.kind not in "biufc":
        raise ValueError(f"the values are of type {values.dtype}. Convert them to numbers.")
    observed = ~(codes.gaps(values) | np.ma.getmask(given))
    check_listing(np.count_nonzero(observed), len(stored.shape))
    if not observed.any():
        raise ValueError("no entry is observed: every value is missing. Check the data.")
    if (infinite := observed & np.isinf(values)).any():
        first = np.argwhere(infinite)[0].tolist()
        place = stored.locate(first[0]) if isinstance(stored, Entries) else f"entry {tuple(first)}"
        raise ValueError(f"{place}: the value is infinite. Correct it, or mark it with NaN.")
    shape = checks.shape(
        (*stored.shape, 1) if len(stored.shape) == 1 else stored.shape, "the array"
    )
    if not isinstance(stored, Entries):
        return Observations(np.argwhere(observed.reshape(shape)), values[observed], shape)
    rows, weights = np.flatnonzero(observed), stored.weights
    if weights is not None and len(bad := rows[~((weights >= 0) & (weights < np.inf))[rows]]):
        raise ValueError(
            f"{stored.locate(bad[0])}: the weight is {weights[bad[0]]:g}. Give a finite one that "
            "is not negative; 0 leaves the entry out."
        )
    rows = rows if weights is None else rows[weights[rows] > 0]
    positions, weights = stored.positions.take(rows, 0), None if weights is None else weights[rows]
    try:
        found = Observations(positions, values[rows], shape, weights, duplicates=duplicates)
    except ValueError:
        later, firsts = find_repeats(positions)
        if duplicates != "raise" or not len(later):
            raise
        raise ValueError(
            f"{stored.locate(rows[later[0]])} duplicates the entry of "
            f"{stored.locate(rows[firsts[0]])}. Remove the repeats, or average them with "
            + option("duplicates", "mean")
            + "."
        ) from None
    return with_axes(found, stored.axes)
