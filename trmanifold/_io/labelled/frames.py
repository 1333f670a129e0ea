"""The DataFrame and the Series of pandas."""

import copy
import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from trmanifold._base import arrays, optional
from trmanifold._base.arrays import Array, HostArray
from trmanifold._base.checks import warn
from trmanifold._data.axes import Axes
from trmanifold._data.notation import to_number
from trmanifold._data.repeats import find_repeats
from trmanifold._io.codes import Codes
from trmanifold._io.labelled.indexes import axes_from, index_of, numbered
from trmanifold._io.labelled.plain import Unpacked, in_dtype, listed

_NUMBERS = {"floating", "integer", "mixed-integer-float", "decimal", "boolean", "empty"}
_SPARSEST_FOLD = 10  # cells of the grid for each row; beyond it, the levels are nested, not crossed


def unpack_pandas(data: Any, fold: bool, codes: Codes) -> Unpacked:
    """Take a Series, or a DataFrame's columns of numbers.

    Each level of a Series' MultiIndex is a mode, and with `fold`, those of a DataFrame are too.
    """
    is_series = data.ndim == 1
    if not is_series and data.index.nlevels == 1:
        _warn_if_long(data)
    frame = _without_words(data.to_frame() if is_series else data, codes.words)
    columns = {k: numbers_of(c) for k, (_, c) in enumerate(frame.items()) if _dtype(c)}
    if not columns:
        raise TypeError("data has no numbers. Convert it with pandas.to_numeric.")
    rows, others = frame.index, [k for k in range(frame.shape[1]) if k not in columns]
    _warn_of_text(frame.iloc[:100, others])
    if rows.name is None and rows.dtype.kind == "i":
        kinds = {k: _inferred(frame.iloc[:, k]) for k in others}
        keys = [k for k in others if "date" in kinds[k]] or [
            k for k in others if kinds[k] != "mixed"
        ]
        if len(keys) == 1 and frame.iloc[:, keys[0]].is_unique:
            rows = frame.set_index(frame.iloc[:, keys[0]]).index  # dates left as a column
            others.remove(keys[0])
    modes, down = _modes(rows, "index", math.inf if is_series else _SPARSEST_FOLD * fold)
    more, across = _modes(frame.columns[[*columns]], "columns", _SPARSEST_FOLD * fold)
    if is_series:  # whose one column is no mode
        more, across = [], across[:, :0]
    names, indexes = zip(*modes, *more, strict=True)
    name, attributes = data.name if is_series else None, copy.deepcopy(data.attrs)
    axes = axes_from(names, indexes, name=name, attributes=attributes, is_wide=not is_series)

    gaps = np.stack([codes.gaps(c.data) | c.mask for c in columns.values()], 1)
    values = np.stack([c.data for c in columns.values()], 1)[~gaps]
    if np.isinf(values).any():
        raise ValueError("data must be finite, but some entries are infinite. Replace them by NaN.")
    shape, (row, column) = tuple(map(len, indexes)), np.nonzero(~gaps)
    found = listed(np.hstack([down[row], across[column]]), values, shape, axes)

    def restore(tensor: Array) -> Any:
        cells = arrays.to_host(tensor).reshape(shape)[(*down.T[:, :, None], *across.T)]
        result = frame.copy()
        for (k, own), lost, fills in zip(columns.items(), gaps.T, cells.T, strict=True):
            if (taken := lost & ~np.isnan(fills)).any():
                fills = in_dtype(fills if own.dtype.kind == "c" else fills.real, own.dtype)
                result.isetitem(k, frame.iloc[:, k].mask(taken, fills).array)
        return result.iloc[:, 0].rename(name) if is_series else result

    if is_series:
        return Unpacked(found, shape, restore)
    whole = np.zeros(shape[-1], bool)
    whole[across[:, -1]] = [c.dtype.kind in "biu" for c in columns.values()]
    aside = tuple(map(str, frame.columns[others]))
    return Unpacked(found, shape, restore, len(shape) - 1, aside, tuple(whole.tolist()))


def numbers_of(column: Any) -> np.ma.MaskedArray[Any, Any]:
    """Return a column of numbers as a masked array of their own type."""
    values, gaps = np.zeros(len(column), _dtype(column)), np.asarray(column.isna())
    values[~gaps] = column.array[~gaps]
    return np.ma.array(values, mask=gaps)


def are_key(codes: Sequence[HostArray]) -> bool:
    """Tell whether these columns of whole numbers tell all rows apart."""
    return not len(find_repeats(np.stack(codes, 1))[0])


def _without_words(frame: Any, words: tuple[str, ...]) -> Any:
    """Convert the columns that are text only because of words that mean missing."""
    frame = frame.copy() if words else frame
    for k, (_, column) in enumerate(list(frame.items()) if words else ()):
        if _dtype(column) is None and (coded := column.astype(str).str.strip().isin(words)).any():
            texts = column.astype(object).mask(coded | column.isna(), "")
            if None not in (numbers := [to_number(str(text)) for text in texts]):
                frame.isetitem(k, np.array(numbers))
    return frame


def _dtype(column: Any) -> np.dtype[Any] | None:
    """Return NumPy's type for a column of numbers."""
    dtype = getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype))
    if column.dtype.kind in "biufc":
        return np.result_type(dtype)
    return np.dtype(float) if column.dtype == object and _inferred(column) in _NUMBERS else None


def _inferred(column: Any) -> Any:
    return optional.require("pandas", "A DataFrame").api.types.infer_dtype(column)


def _modes(index: Any, name: str, sparsest: float) -> tuple[list[tuple[object, Any]], HostArray]:
    """Return the named modes that an index stands for, and the position of each of its entries."""
    if index.nlevels > 1 and sparsest:
        levels = [index.get_level_values(k) for k in range(index.nlevels)]
        codes, labels = zip(*(level.factorize(sort=True) for level in levels), strict=True)
        positions = np.stack(codes, 1)
        if math.prod(map(len, labels)) <= sparsest * len(index):
            if len(bad := np.r_[find_repeats(positions)[0], np.nonzero(positions < 0)[0]]):
                raise ValueError(
                    f"data has {index[bad[0]]} in its {name}, which is repeated or incomplete. "
                    "Remove such entries, or average them with groupby(level=...).mean()."
                )
            names = [f"{name}_{k}" if n is None else n for k, n in enumerate(index.names)]
            named = (own.rename(n) for own, n in zip(labels, index.names, strict=True))
            return list(zip(names, named, strict=True)), positions
    return [(name if index.name is None else index.name, index)], np.arange(len(index))[:, None]


def _warn_of_text(frame: Any) -> None:
    to_numeric = optional.require("pandas", "A DataFrame").to_numeric
    for name, column in frame.items():
        texts = column.dropna().astype(str)
        is_id = not column.hasnans and texts.str.isdecimal().all()
        if to_numeric(texts, errors="coerce").notna().sum() > len(texts) / 2 and not is_id:
            warn(
                f"Column {name!r} holds text, so it is neither fitted nor filled. If it is meant "
                "as numbers, convert it with pandas.to_numeric(column, errors='coerce')."
            )


def _warn_if_long(frame: Any) -> None:
    """Warn of columns of labels that tell the rows apart, where chance would repeat a row."""
    keys: dict[int, tuple[HostArray, int, bool]] = {}
    for k, (_, column) in enumerate(frame.items()):
        is_text = _dtype(column) is None
        if not column.hasnans and (is_text or not np.modf(column.to_numpy(complex).real)[0].any()):
            codes, labels = column.astype(str).factorize() if is_text else column.factorize()
            keys |= {k: (codes, len(labels), is_text)} if 1 < len(labels) <= len(frame) / 2 else {}
    for tried in [k for k in keys if keys[k][2]], list(keys):
        for chosen in (tried[:count] for count in range(2, min(len(tried), 12) + 1)):
            is_dense = math.prod(keys[k][1] for k in chosen) < len(frame) ** 2 / 10
            if not is_dense or len(chosen) == frame.shape[1]:
                break
            if are_key([keys[k][0] for k in chosen]):
                index, rest = frame.columns[chosen].tolist(), frame.columns.delete(chosen).tolist()
                call = f"data.set_index({index})" + (f"[{rest[0]!r}]" if len(rest) == 1 else "")
                warn(
                    f"data looks like a long table, with a row for each of {index}, but a "
                    f"table is fitted as a matrix. Use read_observations(data), or pandas' {call}."
                )
                return


def to_pandas(axes: Axes | None, tensors: Mapping[str, Array]) -> Any:
    """Label the tensor "value", and perhaps "low" and "high", which then head the columns."""
    pandas = optional.require("pandas", "to_pandas")
    shape = tuple(tensors["value"].shape)
    axes = numbered(shape, axes)
    indexes = [index_of(axes, mode) for mode in range(len(shape))]
    columns = indexes.pop() if axes.is_wide else None
    rows = indexes[0] if len(indexes) == 1 else pandas.MultiIndex.from_product(indexes)
    parts = {
        key: pandas.DataFrame(arrays.to_host(tensor).reshape(len(rows), -1), rows, columns)
        for key, tensor in tensors.items()
    }
    parts = parts if axes.is_wide else {key: part[0] for key, part in parts.items()}
    result = pandas.concat(parts, axis=1) if len(parts) > 1 else parts["value"]
    result.attrs = copy.deepcopy(dict(axes.attributes))
    return result.rename(axes.name) if result.ndim == 1 else result
