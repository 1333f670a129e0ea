"""Arrays of values, indices, weights and masks."""

import collections
import itertools
import numbers
from collections.abc import Sequence
from typing import Any

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._base.checks.messages import subject
from trmanifold._base.checks.structure import MAX_SIZE

_LISTS = list, tuple, collections.deque
FLOATS = tuple(map(np.dtype, "dfDF"))  # what the kernels compute in


def unmasked(name: str, value: Any) -> tuple[Array, HostArray | None]:
    """Return an array of any library, and where a mask that `value` carries hides its entries."""
    if type(value) is np.ndarray:
        return value, None
    if arrays.is_sparse(value):
        raise TypeError(
            subject(name) + " is sparse. Use Observations.from_sparse, or make it dense."
        )
    if not isinstance(value, _LISTS):
        return arrays.split_mask(value)
    parts = [] if _is_plain(value) else [unmasked(name, item) for item in value]
    try:
        array = np.asarray([arrays.to_host(part) for part, _ in parts] or value)
    except ValueError:
        raise ValueError(
            subject(name) + " must be a rectangular array; its rows differ in length."
        ) from None
    if all(hidden is None for _, hidden in parts):
        return array, None
    none = np.zeros(array.shape[1:], bool)
    return array, np.stack([none if hidden is None else hidden for _, hidden in parts])


def _is_plain(items: Sequence[Any]) -> bool:
    """Tell whether nested lists end in what has no mask, without a call for each row."""
    while (kinds := set(map(type, items))) and kinds.issubset(_LISTS):
        items = list(itertools.chain.from_iterable(items))
    return all(
        kind is np.ndarray or issubclass(kind, numbers.Number | np.generic) for kind in kinds
    )


def _whole(name: str, value: object) -> Array:
    array, hidden = unmasked(name, value)
    if hidden is not None and hidden.any():
        raise ValueError(subject(name) + " has masked entries. Leave them out, or fill them in.")
    return array


def numeric_array(name: str, value: object) -> Array:
    """Check for an array of real or complex numbers, of any library and dtype."""
    array = _whole(name, value)
    xp = arrays.namespace(array)
    if xp is not np and arrays.is_on_other_gpu(array):
        raise TypeError(
            subject(name) + f" is on {array.device}, but CuPy computes on its current GPU. "
            "Make the call inside `with array.device:`."
        )
    if xp is np and array.dtype.kind not in "biufc":
        raise TypeError(
            subject(name) + f" must hold real numbers or complex ones, got dtype {array.dtype}. "
            "Convert it to float."
        )
    return array


def real_array(name: str, value: object) -> Array:
    """Check for an array of real numbers, of any library and any real dtype."""
    if arrays.is_complex(array := numeric_array(name, value)):
        raise TypeError(
            subject(name) + " is complex, but must be real. Take its real part or its modulus."
        )
    return array


def floats(name: str, value: object) -> Array:
    """Convert to real or complex floats: single precision from up to 32 bits, and else double."""
    if type(value) is np.ndarray and value.dtype in FLOATS:
        return value
    array = numeric_array(name, value)
    xp = arrays.namespace(array)
    inexact = xp.isdtype(array.dtype, ("real floating", "complex floating"))
    single = inexact and xp.finfo(array.dtype).bits <= 32
    dtype = xp.float32 if single else arrays.widest_float(array)
    if arrays.is_complex(array):
        dtype = xp.result_type(dtype, xp.complex64)
    with np.errstate(over="ignore"):  # the finiteness check names that cause
        return xp.astype(array, dtype, copy=False)


def finite(name: str, parts: Sequence[Array], fix: str) -> None:
    """Check that no array holds NaN or infinity. Traced arrays have no values to check."""
    if all(type(array) is np.ndarray and np.isfinite(array).all() for array in parts):
        return
    flags = [arrays.namespace(array).isfinite(arrays.detached(array)) for array in parts]
    if not any(map(arrays.is_traced, flags)) and not arrays.all_true(flags):
        found = "infinite" if arrays.all_true([array == array for array in parts]) else "NaN"
        raise ValueError(subject(name) + f" must be finite, but some entries are {found}. " + fix)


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


def indices(value: object, sizes: tuple[int, ...]) -> HostArray:
    """Check for (m, d) zero-based indices into `sizes`; return a new int32 host array."""
    try:
        array, order = arrays.to_host(_whole("indices", value)), len(sizes)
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


def per_sample(
    name: str, value: object, count: int, fix: str | None = None, each: str = "row of indices"
) -> Array:
    """Check for `count` numbers. With `fix`, which says what else to do, they must be finite."""
    array = floats(name, value)
    if tuple(array.shape) != (count,):
        raise ValueError(
            subject(name) + f" must have shape ({count},), one for each {each}, got "
            f"{tuple(array.shape)}. Their lengths must match."
        )
    if fix is not None:
        finite(name, [array], fix)
    return array


def sample_weights(value: object, count: int) -> HostArray:
    """Check for `count` finite weights, none negative; return them on the host."""
    value = real_array("weights", value)
    array = arrays.to_host(per_sample("weights", value, count, "Give 0 to leave a sample out."))
    if count and array.min() < 0:
        raise ValueError(
            subject("weights") + f" must be at least 0, got {array.min():g}. "
            "Give 0 to leave a sample out."
        )
    return array


def mask(value: object, sizes: tuple[int, ...]) -> HostArray:
    """Check for a boolean or 0/1 array of the given shape; return it on the host."""
    array = arrays.to_host(_whole("mask", value))
    if array.shape != sizes:
        raise ValueError(
            f"mask has shape {array.shape}, but array has shape {sizes}. "
            "Use numpy.broadcast_to to repeat a mask along a mode."
        )
    if array.dtype != bool and (array.dtype.kind not in "iuf" or not np.isin(array, (0, 1)).all()):
        raise ValueError("mask must hold only True (observed) and False, or 1 and 0.")
    return array.astype(bool, copy=False)
