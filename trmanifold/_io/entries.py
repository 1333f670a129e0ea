"""The last step of every reader: from what a file stores to Observations."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._data.observations import Observations, _may_repeat
from trmanifold._io.errors import Locate

# Over three times the longest mode in FROSTT. A larger index is likelier an id or a typing error.
MAX_MODE_SIZE = 10**8


@dataclass(frozen=True)
class Entries:
    """Listed entries with zero-based positions. Values may be missing and positions repeated."""

    positions: HostArray
    values: HostArray
    shape: tuple[int, ...]
    locate: Locate
    labels: Mapping[str, Sequence[str]] | None = None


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
        else f"is over the limit of {MAX_MODE_SIZE:,} per mode. If it is meant, pass shape=; "
        "if the indices are ids, save the file as a .csv table."
    )
    for wrong, cause in (
        (positions != np.floor(positions), "is not a whole number. Correct it."),
        (positions < 0, f"is below the first index, {base}. Correct it."),
        (positions >= (shape or MAX_MODE_SIZE), too_large),
    ):
        if wrong.any():
            row, mode = np.argwhere(wrong)[0]
            raise ValueError(f"{locate(row)}: the index {subscripts[row, mode]:.15g} {cause}")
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


def to_observations(
    stored: Entries | HostArray, missing: float | None, duplicates: Literal["raise", "mean"]
) -> Observations:
    """Keep the entries that are not missing."""
    values = stored.values if isinstance(stored, Entries) else stored
    if values.dtype.kind not in "biuf":
        raise ValueError(f"the values are of type {values.dtype}. Convert them to real numbers.")
    observed = ~np.isnan(values)
    if missing is not None:
        with np.errstate(over="ignore"):  # compared in the file's precision, as it was written
            observed &= values != missing
    if not observed.any():
        raise ValueError("no entry is observed: every value is missing. Check the data.")
    if (infinite := observed & np.isinf(values)).any():
        first = np.argwhere(infinite)[0].tolist()
        place = stored.locate(first[0]) if isinstance(stored, Entries) else f"entry {tuple(first)}"
        raise ValueError(f"{place}: the value is infinite. Correct it, or mark it with NaN.")
    if not isinstance(stored, Entries):
        shape = checks.shape(stored.shape, "the array")
        return Observations(np.argwhere(observed), stored[observed], shape)
    positions = stored.positions[observed]
    if duplicates == "raise" and _may_repeat(positions):
        _refuse_repeats(positions, np.flatnonzero(observed), stored.locate)
    return Observations(
        positions, values[observed], stored.shape, duplicates=duplicates, labels=stored.labels
    )


def _refuse_repeats(positions: HostArray, rows: HostArray, locate: Locate) -> None:
    order = np.lexsort(positions.T)
    repeats = np.flatnonzero(~np.diff(positions[order], axis=0).any(axis=1))
    if repeats.size:
        earliest = repeats[order[repeats + 1].argmin()]
        first, second = rows[order[earliest : earliest + 2]]
        raise ValueError(
            f"{locate(second)} duplicates the entry of {locate(first)}. Remove the repeats, "
            "or average them with duplicates='mean'."
        )
