"""What every reader returns, and the step from there to Observations."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal, TypeAlias

import numpy as np

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations
from trmanifold._data.repeats import find_repeats
from trmanifold._io.codes import Codes
from trmanifold._io.errors import ContentError, Locate
from trmanifold._io.labelled.plain import listed

Duplicates: TypeAlias = Literal["raise", "mean"]

# Over three times the longest mode in FROSTT. A larger index is likelier an id or a typing error.
MAX_MODE_SIZE = 10**8


@dataclass(frozen=True)
class Entries:
    """What a file stores. Values may be NaN or masked, and positions repeated."""

    values: HostArray
    shape: tuple[int, ...]  # (n,) for a series
    positions: HostArray | None  # of each value, from 0; None if the values are the whole tensor
    locate: Locate
    axes: Axes | None = None
    weights: HostArray | None = None
    original: Any = None  # what its format's writer needs to keep the rest of the file
    unused: tuple[str, ...] = ()  # the other variables or columns

    def seen(self, codes: Codes, mask: HostArray | None) -> HostArray:
        """Tell which values are neither missing nor hidden by `mask`."""
        if self.values.dtype.kind not in "biufc":
            raise ValueError(
                f"the values are of type {self.values.dtype}. Convert them to numbers."
            )
        is_seen = ~(codes.gaps(np.ma.getdata(self.values)) | np.ma.getmask(self.values))
        if mask is not None:
            is_seen &= mask if self.positions is None else mask[tuple(self.positions.T)]
        return is_seen

    def locate_label(self, mode: int, index: int) -> str:
        """Return the place of the first entry that has this index."""
        if self.positions is None:
            return f"index {index} of mode {mode}"
        return self.locate(int(np.argmax(self.positions[:, mode] == index)))


def from_tensor(tensor: HostArray, **fields: Any) -> Entries:
    """Take a dense or masked array."""

    def locate(entry: int) -> str:
        return f"entry {tuple(map(int, np.unravel_index(entry, tensor.shape)))}"

    return Entries(tensor, tensor.shape, None, locate, **fields)


def from_subscripts(
    subscripts: HostArray,
    values: HostArray,
    locate: Locate,
    base: int,
    shape: tuple[int, ...] | None,
) -> Entries:
    """Check subscripts that count from `base`. Without a shape, the largest ones give it."""
    if shape is not None and len(shape) != subscripts.shape[1]:
        raise ContentError(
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
            raise ContentError(f"{locate(row)}: the index {subscripts[row, mode]:.15g} " + cause)
    shape = shape or tuple(int(column.max()) + 1 for column in positions.T)
    return Entries(values, shape, positions.astype(np.int32), locate)


def declared_shape(sizes: HostArray, place: str) -> tuple[int, ...]:
    """Check the shape that a file states."""
    if not ((sizes >= 1) & (sizes <= MAX_MODE_SIZE) & (sizes == np.floor(sizes))).all():
        raise ContentError(
            f"{place} gives the sizes {' '.join(f'{n:.15g}' for n in sizes.flat)}. Each must be "
            f"a whole number from 1 to the limit of {MAX_MODE_SIZE:,}."
        )
    return checks.shape([int(n) for n in sizes.flat], place)


def to_observations(
    entries: Entries, is_seen: HostArray, moves: Mapping[int, HostArray], duplicates: Duplicates
) -> Observations:
    """List the values that are seen. `moves` has, for a mode that grew, each index's new place."""
    values, weights, locate = np.ma.getdata(entries.values), entries.weights, entries.locate
    count = int(np.count_nonzero(is_seen))
    peak = count * (12 * max(len(entries.shape), 2) + 48)  # as measured
    checks.fits_in_memory(f"listing its {count:,} samples", peak, "Save a part of it.")
    if len(bad := np.flatnonzero(is_seen & np.isinf(values))):
        raise ValueError(f"{locate(bad[0])}: the value is infinite. Correct it, or write NaN.")
    if weights is not None:
        if len(bad := np.flatnonzero(is_seen & ~((weights >= 0) & (weights < np.inf)))):
            raise ValueError(
                f"{locate(bad[0])}: the weight is {weights[bad[0]]:g}. Give a finite one that is "
                "not negative; 0 leaves the entry out."
            )
        weights = weights[is_seen := is_seen & (weights > 0)]
    given = entries.positions
    positions = np.argwhere(is_seen) if given is None else given.compress(is_seen, 0)
    for mode, places in moves.items():
        positions[:, mode] = places[positions[:, mode]]
    options = {"weights": weights, "duplicates": duplicates}
    try:
        return listed(positions, values[is_seen], entries.shape, entries.axes, **options)
    except ValueError:
        if duplicates != "raise" or given is None:
            raise
        rows, (later, firsts) = np.flatnonzero(is_seen), find_repeats(positions)
        if not len(later):
            raise
        raise ValueError(
            f"{locate(rows[later[0]])} duplicates the entry of {locate(rows[firsts[0]])}. Remove "
            "the repeats, or average them with " + option("duplicates", "mean") + "."
        ) from None
