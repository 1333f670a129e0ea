"""Between the indexes of pandas, which xarray uses too, and the modes of `Axes`."""

import contextlib
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from trmanifold._base import optional
from trmanifold._data.axes import Axes, Coordinate


def distinct(texts: Iterable[str]) -> tuple[str, ...]:
    """Tell repeated texts apart: "a", "a (2)"."""
    if len(set(texts := tuple(texts))) == len(texts):
        return texts
    counts: Counter[str] = Counter()
    numbered = []
    for text in texts:
        counts[text] += 1
        numbered.append(text if counts[text] == 1 else f"{text} ({counts[text]})")
    return distinct(numbered)


def texts_of(index: Any) -> tuple[str, ...]:
    """Return a distinct label for each entry of an index."""
    if index.nlevels > 1:
        return distinct(", ".join(map(str, entry)) for entry in index)
    return distinct(map(str, index.astype(str).tolist()))


def coordinate_of(name: str, index: Any) -> Coordinate:
    """Hold an index in NumPy's types."""
    extras: dict[str, Any] = {"names": list(index.names), "freq": getattr(index, "freqstr", None)}
    if hasattr(index, "categories"):
        extras |= {"categories": index.categories.to_numpy()} if index.ordered else {}
        index = index.astype(index.categories.dtype if not index.hasnans else object)
    extras["dtype"] = str(index.dtype)
    if getattr(index, "tz", None):
        index = index.tz_convert(None)
    elif extras["dtype"].startswith("period"):
        index = index.to_timestamp()
    return Coordinate((name,), index.to_numpy(copy=True), {}, extras)


def axes_from(names: Iterable[object], indexes: Sequence[Any], **fields: Any) -> Axes:
    """Describe modes by their indexes. A series gets a second mode of size 1."""
    modes = distinct([*map(str, names), *["series"] * (len(indexes) == 1)])
    labels = dict(zip(modes, [*map(texts_of, indexes), ("0",)], strict=False))
    return Axes(labels, {m: coordinate_of(m, i) for m, i in zip(modes, indexes)}, **fields)  # noqa: B905


def index_of(axes: Axes, mode: int) -> Any:
    """Undo `coordinate_of`."""
    pandas = optional.require("pandas", "A labelled result")
    (name,), values, _, extras = axes.coordinate(mode)
    index, dtype = pandas.Index(values.tolist() if values.dtype == object else values), None
    if index.nlevels == 1 and (dtype := extras.get("dtype")):
        is_zoned = dtype.startswith("datetime64") and "," in dtype
        index = index.tz_localize("UTC") if is_zoned else index
        with contextlib.suppress(TypeError, ValueError):  # such as a zone that has no name
            index = index.astype(dtype)
            index = type(index)(index, freq=extras["freq"]) if extras.get("freq") else index
    if "categories" in extras:
        index = pandas.CategoricalIndex(index, extras["categories"], ordered=True)
    return index.set_names(extras.get("names", [name]))


def numbered(shape: Sequence[int], axes: Axes | None) -> Axes:
    """Return `axes`, or for data that has none, modes whose labels count from 0."""
    ranges = {f"mode_{k}": np.arange(size) for k, size in enumerate(shape)}
    return axes or Axes(
        {name: tuple(map(str, values)) for name, values in ranges.items()},
        {name: Coordinate((name,), values) for name, values in ranges.items()},
        is_wide=len(shape) == 2,
    )
