"""The public reader: it checks the options and picks the format."""

import numbers
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._data.observations import Observations
from trmanifold._io.entries import Entries, to_observations
from trmanifold._io.errors import naming
from trmanifold._io.formats.matlab import read_mat
from trmanifold._io.formats.numpy import read_npy, read_npz
from trmanifold._io.formats.tns import read_tns
from trmanifold._io.tables.delimited import TextTable
from trmanifold._io.tables.frame import FrameTable
from trmanifold._io.tables.table import read_table
from trmanifold._io.text import read_text

if TYPE_CHECKING:
    import pandas

_OPTIONS = {
    ".npy": (),
    ".npz": ("variable",),
    ".mat": ("variable",),
    ".tns": ("base", "shape", "encoding"),
    "table": ("index", "value", "decimal", "dayfirst", "header", "encoding"),
    "DataFrame": ("index", "value", "decimal", "dayfirst"),
}


def read_observations(
    path: "str | os.PathLike[str] | pandas.DataFrame",
    *,
    variable: str | None = None,
    missing: float | None = None,
    index: Sequence[str | int] | None = None,
    value: str | int | None = None,
    duplicates: Literal["raise", "mean"] = "raise",
    base: Literal[0, 1] | None = None,
    shape: Sequence[int] | None = None,
    header: bool | None = None,
    encoding: str | None = None,
    decimal: Literal[".", ","] | None = None,
    dayfirst: bool | None = None,
) -> Observations:
    """Read the observed entries of a tensor from a file or a DataFrame.

    The extension gives the format: ``.npy``, ``.npz``, ``.mat`` or ``.tns``. Any other file is
    read as a text table with one row per entry. Text files may be gzipped. The options from `base`
    on are found from the file; where it is ambiguous, the error names the one to pass.

    Parameters
    ----------
    path : str, path or pandas.DataFrame
        What to read. A DataFrame is left unchanged.
    variable : str, optional
        The variable of a ``.npz`` or ``.mat`` file, if several could be the tensor.
    missing : float, optional
        A value that means missing, such as 0 or -9999. NaN, ``NA`` and empty values always do.
    index : sequence of str or int, optional
        A table's columns of labels, one per mode, by name or by position from 0. By default,
        all but `value`.
    value : str or int, optional
        A table's column of values. By default the only one that `index` leaves; without `index`,
        the one named "value", or else the last.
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
        by value.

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
    kind = _kind(path)
    _refuse_unused(
        kind,
        variable=variable,
        index=index,
        value=value,
        base=base,
        shape=shape,
        header=header,
        encoding=encoding,
        decimal=decimal,
        dayfirst=dayfirst,
    )
    checks.choice("duplicates", duplicates, ("raise", "mean"))
    _check_type("missing", missing, numbers.Real, "a number")
    _check_type("variable", variable, str, "a name")
    _check_type("encoding", encoding, str, "a name such as 'cp1252'")
    _check_type("header", header, bool, "True or False")
    _check_type("dayfirst", dayfirst, bool, "True or False")
    if base not in (None, 0, 1):
        raise ValueError(f"base must be 0 or 1, got {base!r}.")
    if decimal is not None:
        checks.choice("decimal", decimal, (".", ","))
    if isinstance(index, str):
        raise TypeError(f"index must list one column per mode, got the single name {index!r}.")
    index = None if index is None else checks.sequence("index", index, "columns")
    sizes = None if shape is None else checks.shape(shape)

    stored: Entries | HostArray
    with naming(kind if kind == "DataFrame" else os.fspath(path)):
        if kind == "DataFrame":
            frame = FrameTable(path)
            index = index and [frame.selector(key) for key in index]
            value = None if value is None else frame.selector(value)
            stored = read_table(frame, index, value, decimal, dayfirst)
        elif kind == "table":
            names = [key for key in (*(index or ()), value) if isinstance(key, str)]
            text = read_text(Path(path), encoding)
            table = TextTable(
                text, min_columns=3, names=() if header is False else names, header=header
            )
            stored = read_table(table, index, value, decimal, dayfirst)
        elif kind == ".tns":
            stored = read_tns(read_text(Path(path), encoding), base, sizes)
        elif kind == ".npy":
            stored = read_npy(Path(path))
        else:
            stored = (read_npz if kind == ".npz" else read_mat)(Path(path), variable)
        return to_observations(stored, None if missing is None else float(missing), duplicates)


def _kind(source: Any) -> str:
    if isinstance(source, str | os.PathLike):
        suffix = Path(Path(source).name.lower().removesuffix(".gz")).suffix
        return suffix if suffix in _OPTIONS else "table"
    # Whoever holds a DataFrame has imported pandas.
    if isinstance(source, getattr(sys.modules.get("pandas"), "DataFrame", ())):
        return "DataFrame"
    raise TypeError(
        f"path must be a file's path or a pandas DataFrame, got {type(source).__name__}. "
        "For an array, use Observations.from_dense."
    )


def _refuse_unused(kind: str, **options: object) -> None:
    for name, option in options.items():
        if option is not None and name not in _OPTIONS[kind]:
            users = " or ".join(key for key, names in _OPTIONS.items() if name in names)
            raise ValueError(f"{name} applies to {users} input, not to {kind}. Leave it out.")


def _check_type(name: str, option: object, kind: type, expected: str) -> None:
    if option is not None and not isinstance(option, kind):
        raise TypeError(f"{name} must be {expected}, got {option!r}.")
