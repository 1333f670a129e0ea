"""The public reader: it checks the options and picks the format."""

import numbers
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, NamedTuple

import numpy as np

from trmanifold._base import checks, optional
from trmanifold._base.arrays import Array, HostArray
from trmanifold._base.checks import option
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations
from trmanifold._io.entries import Duplicates, Entries, masked, stretched, to_observations
from trmanifold._io.errors import naming
from trmanifold._io.formats import images, netcdf, sheets
from trmanifold._io.formats.kinds import kind_of
from trmanifold._io.formats.matlab import read_mat
from trmanifold._io.formats.numpy import read_npy, read_npz
from trmanifold._io.formats.tns import read_tns
from trmanifold._io.labelled import mask_on
from trmanifold._io.labelled.lookalikes import warn_of_lookalikes
from trmanifold._io.labelled.times import with_absent_times
from trmanifold._io.text import read_text

if TYPE_CHECKING:
    import pandas

_COLUMNS = "index", "value", "weight", "wide", "decimal", "dayfirst", "insert_times"
_OPTIONS = {
    **dict.fromkeys([".npy", "image", "TIFF"], ()),
    **dict.fromkeys([".npz", ".mat"], ("variable",)),
    **dict.fromkeys(["NetCDF", "Zarr"], ("variable", "insert_times")),
    ".tns": ("base", "shape", "encoding"),
    "table": (*_COLUMNS, "header", "encoding"),
    "Excel": (*_COLUMNS, "header", "sheet"),
    **dict.fromkeys(["Parquet", "DataFrame"], _COLUMNS),
}
_SWITCHES = "wide", "insert_times"
_TYPES = {
    "missing": (numbers.Real, "a number, or several"),
    **dict.fromkeys(["variable", "sheet"], (str, "a name")),
    "encoding": (str, "a name such as 'cp1252'"),
    **dict.fromkeys(["header", "dayfirst", *_SWITCHES], (bool, "True or False")),
}


class Source(NamedTuple):
    """What was read, and what it takes to write the same file with its gaps filled."""

    observations: Observations
    shape: tuple[int, ...]  # (n,) for a series
    path: Path = Path()
    variable: str | None = None  # if it is from a NetCDF file or a Zarr store
    moves: Mapping[int, HostArray] | None = None  # as `with_absent_times` returns them


def read_observations(
    path: "str | os.PathLike[str] | pandas.DataFrame",
    *,
    variable: str | None = None,
    sheet: str | None = None,
    missing: float | Sequence[float] | None = None,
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
    path : str, path or pandas.DataFrame
        What to read. A DataFrame is left unchanged.
    variable : str, optional
        The variable to read, if several could be the tensor.
    sheet : str, optional
        The sheet of a workbook, if several are in use.
    missing : float or sequence of float, optional
        Values that mean missing, such as 0 or -9999. NaN, ``NA`` and empty values always do.
    mask : str, path or array_like of bool, optional
        False, 0 or black where an entry is missing. ``"file.nc:name"`` picks a file's variable.
    index : sequence of str or int, optional
        A table's columns of labels, one per mode, by name or by position from 0. By default,
        all the others; in a wide table, the first.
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
    return read_source(**locals()).observations


def read_source(path: Any, **given: Any) -> Source:
    """Do the work of `read_observations`, whose options must all be given."""
    is_frame = optional.is_instance(path, "pandas", "DataFrame")
    if not is_frame and not isinstance(path, str | os.PathLike):
        raise TypeError(
            f"path must be a file's path or a pandas DataFrame, got {type(path).__name__}. "
            "For an array, use Observations.from_dense."
        )
    kind, file = ("DataFrame", Path()) if is_frame else (kind_of(Path(path)), Path(path))
    options, variable, moves = _checked(kind, given), None, None
    with naming(kind if is_frame else os.fspath(path)):
        stored: Entries | HostArray
        if kind in ("NetCDF", "Zarr"):
            array, variable = netcdf.read_variable(file, options["variable"])
            stored = netcdf.to_entries(array)
        elif kind == ".tns":
            text = read_text(file, options["encoding"]).decode()
            stored = read_tns(text, options["base"], options["shape"])
        elif "index" in _OPTIONS[kind]:
            stored = _read_table(kind, path, options)
        else:
            stored = _read_array(kind, file, options["variable"])
        axes = stored.axes if isinstance(stored, Entries) else None
        if options["mask"] is not None:
            stored = masked(stored, read_mask("mask", options["mask"], stored.shape, axes))
        if isinstance(stored, Entries) and axes:
            warn_of_lookalikes(axes)
            if options["insert_times"]:
                axes, moves = with_absent_times(axes)
                stored = stretched(stored, axes, moves)
        missing = [float(mark) for mark in options["missing"]]
        observations = to_observations(stored, missing, options["duplicates"])
    return Source(observations, stored.shape, file, variable, moves)


def read_mask(keyword: str, given: Any, shape: tuple[int, ...], axes: Axes | None) -> HostArray:
    """Return the mask that an array, a file or "file:variable" gives for data of this shape."""
    if not isinstance(given, str | os.PathLike):
        return mask_on(keyword, given, shape, axes)
    path, name = split_variable(given)
    with naming(path):
        if (kind := kind_of(path)) in ("NetCDF", "Zarr"):
            array, _ = netcdf.read_variable(path, name)
            return mask_on(keyword, array.squeeze(drop=True).fillna(0) != 0, shape, axes)
        if "index" in _OPTIONS[kind] or isinstance(mask := _read_array(kind, path, name), Entries):
            path.stat()
            raise ValueError(option(keyword) + " must be a dense array, an image or NetCDF.")
        mask = np.ma.filled(mask, 0)
        if kind in ("image", "TIFF"):
            mask = mask.mean(2) if mask.shape[2:] == (3,) else mask
            mask = mask > mask.max() / 2  # a brush has soft edges
            mask = mask[..., None] if shape[:-1] == mask.shape != shape[1:] else mask
        return mask_on(keyword, mask, shape, axes)


def split_variable(given: str | os.PathLike[str]) -> tuple[Path, str | None]:
    """Split "file:variable", unless a file has that whole name."""
    file, _, name = os.fspath(given).rpartition(":")
    is_split = os.path.exists(file) and not os.path.exists(given)
    return (Path(file), name) if is_split else (Path(given), None)


def _read_table(kind: str, source: Any, options: Mapping[str, Any]) -> Entries:
    from trmanifold._io.tables import table  # Arrow is slow to import

    request = table.Request(*(options[name] for name in table.Request._fields))
    if kind == "table":
        return table.read_delimited(read_text(Path(source), options["encoding"]), request)
    if kind == "Excel":
        return table.read_cells(sheets.read_excel(Path(source), options["sheet"]), request)
    frame = sheets.read_parquet(Path(source)) if kind == "Parquet" else source
    return table.read_frame(frame, request)


def _read_array(kind: str, path: Path, name: str | None) -> Any:
    if kind in (".npz", ".mat"):
        return (read_npz if kind == ".npz" else read_mat)(path, name)
    return {"image": images.read_image, "TIFF": images.read_tiff}.get(kind, read_npy)(path)


def _checked(kind: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options, with a list for each that may be one or several."""
    options = dict(given)
    for name, setting in given.items():
        users = [key for key, names in _OPTIONS.items() if name in names]
        is_set = setting is not None and (setting is not False or name not in _SWITCHES)
        if is_set and users and kind not in users:
            applies = f" applies to {' or '.join(users)} input, not to {kind}. Leave it out."
            raise ValueError(option(name) + applies)
        items = [setting] * is_set
        if name == "missing" or (name == "value" and given["wide"]):
            items = [*setting] if np.iterable(setting) and not isinstance(setting, str) else items
        options[name] = items if name in ("missing", "value") else setting
        expected, wording = _TYPES.get(name, (object, ""))
        if not all(isinstance(item, expected) for item in items):
            raise TypeError(option(name) + f" must be {wording}, got {setting!r}.")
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
