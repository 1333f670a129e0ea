"""The one place that checks input. Each function returns its argument in canonical form."""

import math
import numbers
import os
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias, TypeVar

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray

Seed: TypeAlias = int | np.random.Generator | None
Rank: TypeAlias = int | Sequence[int]
_T = TypeVar("_T")

MAX_SIZE = 2**31 - 1  # indices and sample positions are 32-bit


class TooLargeError(MemoryError, ValueError):
    """A result that cannot fit in this machine's memory."""


def integer(name: str, value: Any, minimum: int = 0, maximum: float = math.inf) -> int:
    """Check for a whole number from `minimum` to `maximum`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}.")
    if int(value) > maximum:
        raise ValueError(f"{name} must be at most {maximum}, got {value}.")
    return int(value)


def number(
    name: str, value: Any, *, positive: bool = False, below: float | None = math.inf
) -> float:
    """Check for a real number from 0 up to `below`; ``below=None`` admits infinity."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a real number, got {value!r}.")
    real = float(value)
    if not (real > 0 if positive else real >= 0) or (below is not None and real >= below):
        upper = (
            "" if below is None else " and finite" if below == math.inf else f" and below {below}"
        )
        raise ValueError(
            f"{name} must be {'above' if positive else 'at least'} 0{upper}, got {value}."
        )
    return real


def time_limit(value: Any) -> float:
    """Check `max_time`, where None is no limit."""
    return math.inf if value is None else number("max_time", value, below=None)


def choice(name: str, value: _T, options: Collection[_T]) -> _T:
    """Check for one of a few options."""
    if not isinstance(value, str) or value not in options:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")
    return value


def instance(name: str, value: Any, kind: type, fix: str) -> Any:
    """Check for an instance of `kind`; `fix` tells how to make one."""
    if not isinstance(value, kind):
        got = f"the class {value.__name__}" if isinstance(value, type) else type(value).__name__
        raise TypeError(f"{name} must be an instance of {kind.__name__}, got {got}. {fix}")
    return value


def generator(seed: Seed) -> np.random.Generator:
    """Return the random generator for `seed`."""
    try:
        return np.random.default_rng(seed)
    except (TypeError, ValueError) as error:
        raise type(error)(
            f"seed must be a non-negative integer, a numpy.random.Generator or None, got {seed!r}."
        ) from None


def sequence(name: str, value: Any, of: str) -> list[Any]:
    """Check for something that lists `of`."""
    try:
        return list(value)
    except TypeError:
        raise TypeError(f"{name} must be a sequence of {of}, got {value!r}.") from None


def shape(value: Any, name: str = "shape") -> tuple[int, ...]:
    """Check for the shape of a tensor of order 2 or more."""
    sizes = tuple(
        integer(f"{name}[{k}]", n, 1) for k, n in enumerate(sequence(name, value, "sizes"))
    )
    if len(sizes) < 2:
        raise ValueError(f"{name} must have at least 2 modes, got {sizes}. Reshape the data.")
    if max(sizes) > MAX_SIZE:
        raise ValueError(f"{name} has a mode of size {max(sizes)}; the limit is {MAX_SIZE}.")
    return sizes


def rank(value: Any, sizes: tuple[int, ...], name: str = "rank") -> tuple[int, ...]:
    """Check for one rank, a rank per mode, or one more with the last repeating the first."""
    order = len(sizes)
    if isinstance(value, numbers.Number | str) or value is None:
        value = (integer(name, value, 1),) * order
    listed = sequence(name, value, "integers")
    ranks = tuple(integer(f"{name}[{k}]", r, 1) for k, r in enumerate(listed))
    if len(ranks) != order and (len(ranks) != order + 1 or ranks[0] != ranks[-1]):
        raise ValueError(
            f"{name} {ranks} has {len(ranks)} entries, but the tensor has order {order}. Give one "
            f"integer, {order} ranks, or {order + 1} with the last equal to the first."
        )
    widths = [ranks[k] * ranks[(k + 1) % order] for k in range(order)]
    size = 8 * sum((n + width) * width for n, width in zip(sizes, widths, strict=True))
    fits_in_memory(f"A ring of {name} {ranks}, with its Gram matrices,", size, "Lower the rank.")
    return ranks[:order]


def weights(name: str, value: Any, order: int) -> tuple[float, ...]:
    """Check for one weight, a weight per mode, or a mapping from some modes to their weights."""
    if isinstance(value, Mapping):
        given = dict(zip(modes(name, value, order), value.values(), strict=True))
        value = [given.get(mode, 0.0) for mode in range(order)]
    elif isinstance(value, numbers.Number | str):
        value = [value] * order
    listed = sequence(name, value, "numbers")
    if len(listed) != order:
        raise ValueError(f"{name} has {len(listed)} weights. Give one for each of {order} modes.")
    return tuple(number(name, weight) for weight in listed)


def smooth(value: Any, order: int) -> tuple[int, ...] | None:
    """Check for the modes to smooth; "auto" becomes None."""
    if isinstance(value, str) or value is True:
        choice("smooth", "auto" if value is True else value, ("auto",))
        return None
    if value is None or value is False:
        return ()
    return tuple(sorted(set(modes("smooth", [value] if np.ndim(value) == 0 else value, order))))


def modes(name: str, value: Any, order: int) -> tuple[int, ...]:
    """Check for numbers of modes, where negative ones count from the end."""
    listed = [integer(f"A mode in {name}", k, -order) for k in sequence(name, value, "modes")]
    if listed and max(listed) >= order:
        raise ValueError(f"{name} names mode {max(listed)}, but the modes are 0 to {order - 1}.")
    return tuple(mode % order for mode in listed)


def labels(value: Any, sizes: tuple[int, ...]) -> dict[str, tuple[str, ...]] | None:
    """Check for a name per mode and a distinct text label per index."""
    if value is None:
        return None
    if not isinstance(value, Mapping):
        raise TypeError(f"labels must map each mode's name to its labels, got {value!r}.")
    texts = {
        str(name): tuple(map(str, sequence("labels", row, "str"))) for name, row in value.items()
    }
    counts = tuple(len(row) for row in texts.values())
    if counts != sizes or any(len(set(row)) < len(row) for row in texts.values()):
        raise ValueError(
            f"labels must give one distinct label per index of shape {sizes}, got {counts} labels."
        )
    return texts


def fits_in_memory(what: str, size: int, fix: str) -> None:
    """Refuse an allocation of `size` bytes that this machine cannot hold."""
    try:
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError):  # no sysconf: refuse only the absurd
        memory = 2**44
    if size > memory:
        gib = f"{size / 2**30:.3g}" if size < 2**1000 else f"about 1e{math.log10(size) - 9:.0f}"
        raise TooLargeError(
            f"{what} needs {gib} GiB of memory; this machine has {memory / 2**30:.3g} GiB. {fix}"
        )


def _rectangular(name: str, value: Any) -> HostArray:
    if arrays.is_sparse(value):
        raise TypeError(f"{name} is sparse. Use Observations.from_sparse, or make it dense.")
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries. Leave them out, or fill them in.")
    try:
        return arrays.to_host(value)
    except ValueError:
        raise ValueError(
            f"{name} must be a rectangular array; its rows differ in length."
        ) from None


def real_array(name: str, value: Any) -> Array:
    """Check for an array of real numbers, of any library and any real dtype."""
    array = value if arrays.is_foreign(value) else _rectangular(name, value)
    xp = arrays.namespace(array)
    if xp is np and array.dtype.kind not in "biufc":
        raise TypeError(
            f"{name} must hold real numbers, got dtype {array.dtype}. Convert it to float."
        )
    if xp.isdtype(array.dtype, "complex floating"):
        raise TypeError(f"{name} is complex. Fit the real and imaginary parts separately.")
    return array


def floats(name: str, value: Any) -> Array:
    """Convert to float32 (from floats of up to 32 bits) or float64; copy only to convert."""
    if type(value) is np.ndarray and value.dtype in (np.float64, np.float32):
        return value
    array = real_array(name, value)
    xp = arrays.namespace(array)
    single = xp.isdtype(array.dtype, "real floating") and xp.finfo(array.dtype).bits <= 32
    with np.errstate(over="ignore"):  # the finiteness check names that cause
        return xp.astype(array, xp.float32 if single else arrays.widest_float(array), copy=False)


def finite(name: str, parts: Sequence[Array], fix: str) -> None:
    """Check that no array holds NaN or infinity. Traced arrays have no values to check."""
    flags = [arrays.namespace(array).isfinite(arrays.detached(array)) for array in parts]
    if not any(map(arrays.is_traced, flags)) and not arrays.all_true(flags):
        found = "infinite" if arrays.all_true([array == array for array in parts]) else "NaN"
        raise ValueError(f"{name} must be finite, but some entries are {found}. {fix}")


def together(names: str, parts: Sequence[Array]) -> None:
    """Check that arrays share one library and one device."""
    if not any(map(arrays.is_foreign, parts)):
        return
    parts = [array if arrays.is_foreign(array) else np.empty(0) for array in parts]
    libraries = {
        arrays.namespace(a).__name__.removeprefix("array_api_compat.").split(".")[0] for a in parts
    }
    devices = {str(arrays.device(a)) for a in parts if not arrays.is_traced(a)}
    for kind, found in ("array libraries", libraries), ("devices", devices):
        if len(found) > 1:
            raise TypeError(
                f"{names} mix {kind} ({' and '.join(sorted(found))}). "
                "Move them to one library and one device."
            )


def indices(value: Any, sizes: tuple[int, ...]) -> HostArray:
    """Check for (m, d) zero-based indices into `sizes`; return a new int32 host array."""
    try:
        array, order = _rectangular("indices", value), len(sizes)
    except (TypeError, RuntimeError):
        if not arrays.is_traced(value):
            raise
        raise TypeError(
            "indices are being traced, so they cannot be checked. Make them a constant of the "
            "function that jit or vmap transforms, not one of its arguments."
        ) from None
    if array.shape == (0,):
        array = array.reshape(0, order)
    if array.dtype.kind not in "iuf":
        fix = "For a mask, use numpy.argwhere(mask)." if array.dtype == bool else "Convert them."
        raise TypeError(f"indices must be integers, got dtype {array.dtype}. {fix}")
    if array.ndim != 2 or array.shape[1] != order:
        fix = (
            "Transpose them."
            if array.ndim == 2 and len(array) == order
            else "Give a row per entry."
        )
        raise ValueError(
            f"indices must have shape (m, {order}) for a tensor of shape {sizes}, "
            f"got {array.shape}. {fix}"
        )
    if len(array) > MAX_SIZE:
        raise ValueError(f"indices has {len(array)} rows; the limit is {MAX_SIZE}. Shard them.")
    if array.dtype.kind == "f" and (odd := ~np.isfinite(array) | (array != np.floor(array))).any():
        raise ValueError(
            f"indices must be whole numbers, but {array[odd][0]} is fractional or not finite. "
            "Round them, or remove those rows."
        )
    if len(array):
        _within(array, sizes)
    return np.array(array, dtype=np.int32, order="C")


def _within(array: HostArray, sizes: tuple[int, ...]) -> None:
    lowest = [int(column.min()) for column in array.T]
    highest = [int(column.max()) for column in array.T]
    for mode, (low, high, size) in enumerate(zip(lowest, highest, sizes, strict=True)):
        if low < 0:
            raise ValueError(
                f"indices has the negative index {low} in mode {mode}. Count from 0 upwards."
            )
        if high >= size:
            one_based = min(lowest) >= 1 and all(
                h <= n for h, n in zip(highest, sizes, strict=True)
            )
            fix = "They look 1-based: subtract 1." if one_based else "Check them against shape."
            raise ValueError(
                f"indices has {high} in mode {mode}, out of range for size {size}. {fix}"
            )


def per_sample(name: str, value: Any, count: int, fix: str) -> Array:
    """Check for `count` finite reals; `fix` tells what to do about the others."""
    array = floats(name, value)
    if tuple(array.shape) != (count,):
        raise ValueError(
            f"{name} must have shape ({count},), one for each row of indices, got "
            f"{tuple(array.shape)}. Their lengths must match."
        )
    finite(name, [array], fix)
    return array


def mask(value: Any, sizes: tuple[int, ...]) -> HostArray:
    """Check for a boolean or 0/1 array of the given shape; return it on the host."""
    array = _rectangular("mask", value)
    if array.shape != sizes:
        raise ValueError(
            f"mask has shape {array.shape}, but array has shape {sizes}. "
            "Use numpy.broadcast_to to repeat a mask along a mode."
        )
    if array.dtype != bool and (array.dtype.kind not in "iuf" or not np.isin(array, (0, 1)).all()):
        raise ValueError("mask must hold only True (observed) and False, or 1 and 0.")
    return array.astype(bool, copy=False)


def _common_floats(name: str, value: Any) -> list[Array]:
    listed = sequence(name, value, "arrays, one per mode")
    parts = [floats(f"{name}[{k}]", item) for k, item in enumerate(listed)]
    together(f"The arrays of {name}", parts)
    if any(array.dtype != parts[0].dtype for array in parts):
        xp = arrays.namespace(parts[0])
        parts = [xp.astype(array, xp.float64, copy=False) for array in parts]
    return parts


def cores(value: Any) -> list[Array]:
    """Check for finite cores whose ranks close into a ring."""
    parts = _common_floats("cores", value)
    if len(parts) < 2:
        raise ValueError(f"cores must hold at least 2 arrays, one per mode, got {len(parts)}.")
    for k, core in enumerate(parts):
        if core.ndim != 3 or 0 in core.shape:
            raise ValueError(
                f"cores[{k}] must have shape (rank, size, next rank), each at least 1, "
                f"got {tuple(core.shape)}."
            )
    for k, core in enumerate(parts):
        following = (k + 1) % len(parts)
        if core.shape[2] != parts[following].shape[0]:
            raise ValueError(
                f"cores[{k}] ends in rank {core.shape[2]}, but cores[{following}] starts with rank "
                f"{parts[following].shape[0]}. Neighbours on the ring must agree."
            )
    finite("cores", parts, "Replace those entries.")
    return parts


def matrices(name: str, value: Any, shapes: Sequence[tuple[int, int]]) -> list[Array]:
    """Check for a point or tangent vector: one matrix of the given shape per mode."""
    fix = "Use manifold.from_ring to turn a TensorRing into a point."
    if not isinstance(value, list | tuple) and not hasattr(value, "ndim"):
        raise TypeError(f"{name} must be a list of matrices, got {type(value).__name__}. {fix}")
    parts = _common_floats(name, value)
    if (found := [tuple(array.shape) for array in parts]) != list(shapes):
        raise ValueError(f"{name} must be matrices of shapes {list(shapes)}, got {found}. {fix}")
    return parts


def metric_matrices(name: str, value: Any, point: Sequence[Array]) -> list[Array]:
    """Check for a metric's matrices: per mode one for all rows of `point`, or one for each."""
    parts = _common_floats(name, value)
    shapes = [(rows, columns, columns) for rows, columns in (matrix.shape for matrix in point)]
    found = [tuple(array.shape) for array in parts]
    if len(found) != len(shapes) or any(
        f not in (s, s[1:]) for f, s in zip(found, shapes, strict=True)
    ):
        raise ValueError(
            f"{name} must return arrays of shapes {[shape[1:] for shape in shapes]}, or {shapes} "
            f"for one per slice, got {found}."
        )
    together(f"{name} and the point", [parts[0], point[0]])
    return [arrays.namespace(array).astype(array, point[0].dtype, copy=False) for array in parts]
