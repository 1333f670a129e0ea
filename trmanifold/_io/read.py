"""The public reader: it checks the options and picks the format."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from trmanifold._base import checks, optional
from trmanifold._base.arrays import Array, HostArray
from trmanifold._base.checks import option
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations
from trmanifold._io import formats
from trmanifold._io.codes import Codes
from trmanifold._io.entries import Duplicates, to_observations
from trmanifold._io.errors import naming
from trmanifold._io.formats import netcdf
from trmanifold._io.labelled import arrow, mask_on
from trmanifold._io.labelled.lookalikes import warn_of_lookalikes
from trmanifold._io.labelled.times import with_absent_times
from trmanifold._io.plan import Plan

if TYPE_CHECKING:
    import pandas

_SWITCHES = "wide", "insert_times"
_TYPES = {
    **dict.fromkeys(["variable", "sheet"], (str, "a name")),
    "encoding": (str, "a name such as 'cp1252'"),
    **dict.fromkeys(["header", "dayfirst", *_SWITCHES], (bool, "True or False")),
}


def read_observations(
    path: "str | os.PathLike[str] | pandas.DataFrame",
    *,
    variable: str | None = None,
    sheet: str | None = None,
    missing: float | str | Sequence[float | str] | None = None,
    mask: str | os.PathLike[str] | Array | None = None,
    index: Sequence[str | int] | None = None,
    value: str | int | Sequence[str | int] | None = None,
    weight: str | int | None = None,
    wide: bool = False,
    insert_times: bool = False,
    duplicates: Duplicates = "raise",
    base: Literal[0, 1] | None = None,
    shape: Sequence[int] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
) -> Observations:
    """Read the observed entries of a tensor from a file or a DataFrame.

    The first bytes give the format: NumPy, MATLAB, NetCDF, Zarr, Parquet, Excel, PNG, JPEG or
    TIFF. Any other file is text, which may be gzipped: a ``.tns`` file by its extension, or else a
    table. The options from `base` on are found from the file; where it is ambiguous, the error
    names the one to pass.

    Parameters
    ----------
    path : str, path, or a table of pandas, Polars or Arrow
        What to read. A table is left unchanged.
    variable : str, optional
        The variable to read, if several could be the tensor.
    sheet : str, optional
        The sheet of a workbook, if several are in use.
    missing : float or str, or a sequence of them, optional
        Values that mean missing, such as -9999 or ``"MM"``. NaN, ``NA`` and empty ones always do.
    mask : str, path or array_like of bool, optional
        False, 0 or black where an entry is missing. ``"file.nc:name"`` picks a file's variable.
    index : sequence of str or int, optional
        A table's columns of labels, one per mode, by name or by position from 0. By default,
        all the others; in a wide table, the first, or those that make up a time.
    value : str or int, or a sequence of them, optional
        A table's column of values. By default the only one that `index` leaves; without `index`,
        the one named "value", or else the last. A wide table has several, by default all others.
    weight : str or int, optional
        A table's column of weights, as `Observations` takes them.
    wide : bool
        Whether a table has a column per series. These make up the last mode.
    insert_times : bool
        Whether to add the times that are absent from a regular series, as gaps.
    duplicates : {"raise", "mean"}
        Whether a repeated entry is an error, or stands once with the mean of its values.
    base : {0, 1}, optional
        The first index of a ``.tns`` file. By default 1, unless a 0 occurs.
    shape : sequence of int, optional
        The shape of a ``.tns`` file without a header. By default, its largest indices.
    header : bool, optional
        Whether a text table has a row of column names.
    encoding : str, optional
        The encoding of a text file that has no byte-order mark.
    decimal : {".", ","}, optional
        The decimal mark of a table.
    dayfirst : bool, optional
        Whether a label like 01/02/2024 starts with the day.

    Returns
    -------
    Observations
        For a table, its `labels` hold each mode's labels as text. Numbers and dates are ordered
        by value. A single series has the shape (n, 1).

    Raises
    ------
    ValueError
        If the content is damaged or ambiguous. The message names the line and the fix.

    Examples
    --------
    >>> import pandas
    >>> table = pandas.DataFrame({"site": ["a", "b"], "hour": [10, 9], "flow": [1.5, 2.5]})
    >>> read_observations(table).labels
    {'site': ('a', 'b'), 'hour': ('9', '10')}
    """
    return read_source(may_lack_samples=False, **locals())[0]


def read_source(path: Any, may_lack_samples: bool, **given: Any) -> tuple[Observations, Plan]:
    """Do the work of `read_observations`, whose options must all be given."""
    is_frame = optional.is_instance(path, "pandas", "DataFrame") or arrow.is_table(path)
    if not is_frame and not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a file's path or a pandas DataFrame, got {type(path).__name__}. "
            "For an array, use Observations.from_dense."
        )
    form = formats.FRAME if is_frame else formats.format_of(Path(path))
    options, codes = checked(form, given), Codes.of(given["missing"])
    with naming(form.name if is_frame else os.fspath(path)):
        entries = form.entries(path if is_frame else Path(path), options | {"missing": codes.words})
        axes, mask = entries.axes, options["mask"]
        mask = None if mask is None else read_mask("mask", mask, entries.shape, axes)
        is_seen = entries.seen(codes, mask)
        if not (is_seen.any() or may_lack_samples):
            raise ValueError("no entry is observed: every value is missing. Check the data.")
        moves: dict[int, HostArray] = {}
        if axes:
            warn_of_lookalikes(axes)
        if axes and options["insert_times"]:
            axes, moves = with_absent_times(axes, entries.locate_label)
            shape = tuple(map(len, axes.labels.values()))[: len(entries.shape)]
            entries = replace(entries, axes=axes, shape=shape)
        found = to_observations(entries, is_seen, moves, options["duplicates"])
    plan = Plan(entries.original, axes, entries.shape, found.values.dtype, entries.values.dtype)
    return found, plan._replace(observed=found.indices, moves=moves, unused=entries.unused)


def read_mask(keyword: str, given: Any, shape: tuple[int, ...], axes: Axes | None) -> HostArray:
    """Return the mask that an array, a file or "file:variable" gives for data of this shape."""
    if not isinstance(given, str | os.PathLike):
        return mask_on(keyword, given, shape, axes)
    path, name = split_variable(given)
    with naming(path):
        if (form := formats.format_of(path)).read is netcdf.read:
            return mask_on(keyword, netcdf.read_mask(path, name), shape, axes)
        found = None if "missing" in form.options else form.entries(path, {"variable": name})
        if not found or found.positions is not None:
            path.stat()
            raise ValueError(option(keyword) + " must be a dense array, an image or NetCDF.")
        mask = np.ma.filled(found.values, 0)
        if form in (formats.IMAGE, formats.TIFF):
            mask = mask.mean(2) if mask.shape[2:] == (3,) else mask
            mask = mask > mask.max() / 2  # a brush has soft edges
            mask = mask[..., None] if shape[:-1] == mask.shape != shape[1:] else mask
        return mask_on(keyword, mask, shape, axes)


def split_variable(given: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split "file:variable", unless a file has that whole name."""
    file, _, name = os.fspath(given).rpartition(":")
    is_split = os.path.exists(file) and not os.path.exists(given)
    return (Path(file), name) if is_split else (Path(given), None)


def checked(form: formats.Format, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, with `value` as a list."""
    for name, setting in given.items():
        if setting is None or name == "missing" or (setting is False and name in _SWITCHES):
            continue
        users = [other.name for other in formats.FORMATS if name in other.options]
        if users and form.name not in users:
            applies = f" applies to {' or '.join(users)} input, not to {form.name}. Leave it out."
            raise ValueError(option(name) + applies)
        expected, wording = _TYPES.get(name, (object, ""))
        if not isinstance(setting, expected):
            raise TypeError(option(name) + f" must be {wording}, got {setting!r}.")
    value = given["value"]
    is_many = given["wide"] and np.iterable(value) and not isinstance(value, str)
    options = {**given, "value": [*value] if is_many else [] if value is None else [value]}
    if isinstance(given["value"], list) and not given["wide"]:
        raise ValueError(option("value") + " lists columns, which needs " + option("wide", True))
    checks.choice("duplicates", options["duplicates"], ("raise", "mean"))
    if options["base"] not in (None, 0, 1):
        raise ValueError(f"base must be 0 or 1, got {options['base']!r}.")
    if options["decimal"] is not None:
        checks.choice("decimal", options["decimal"], (".", ","))
    if isinstance(index := options["index"], str):
        raise TypeError(f"index must list one column per mode, got the single name {index!r}.")
    options["index"] = None if index is None else checks.sequence("index", index, "columns")
    return options | {"shape": None if options["shape"] is None else checks.shape(options["shape"])}
