"""Tables: delimited text, Excel's workbooks through openpyxl, Parquet files and DataFrames."""

import codecs
import datetime
import io
import math
import re
import warnings
import zipfile
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import IO, Any

import numpy as np

from trmanifold._base import checks, optional
from trmanifold._base.arrays import HostArray
from trmanifold._base.checks import option
from trmanifold._io.errors import parsing
from trmanifold._io.labelled import arrow
from trmanifold._io.source import Output, Source, Stored
from trmanifold._io.tables.formulas import guarded
from trmanifold._io.tables.rows import Rows, table_of
from trmanifold._io.text import read_text

_SHEET_LIMITS = 2**20, 2**14
_FIRST_DAY = datetime.date(1900, 3, 1)  # from which spreadsheets agree on the calendar
_ROWS_AT_ONCE = 2**16
_NEEDS_QUOTES = re.compile(r'[\s",;|]')


def read_csv(path: Path, encoding: str | None, **options: Any) -> Stored:
    """Read a table in CSV, TSV or a like form."""
    from trmanifold._io.tables import table  # Arrow is slow to import

    return table.read_delimited(read_text(path, encoding), table.Request(**options))


def read_frame(frame: Any, **options: Any) -> Stored:
    """Read a table of pandas, Polars or Arrow."""
    from trmanifold._io.tables import table

    frame = arrow.to_frame(frame) if arrow.is_table(frame) else frame
    return table.read_frame(frame, table.Request(**options))


def read_parquet(path: Path, **options: Any) -> Stored:
    """Read a table. An index that does more than count the rows is its first column."""
    import pyarrow.parquet

    pandas = optional.require("pandas", "Reading a Parquet file")
    with path.open("rb") as file, parsing("Parquet"):
        held = pyarrow.parquet.read_metadata(file)
        checks.fits_in_memory("reading it", 48 * held.num_rows * held.num_columns, "Save a part.")
        frame = pandas.read_parquet(file)
    is_lost = frame.index.names == [None] and frame.index.dtype.kind != "i"
    return read_frame(frame.rename_axis("index") if is_lost else frame, **options)


def read_excel(path: Path, sheet: str | None, **options: Any) -> Stored:
    """Read the table in a sheet, by default the only one in use."""
    from trmanifold._io.tables import table

    openpyxl, pandas = (optional.require(m, "Reading a workbook") for m in ("openpyxl", "pandas"))
    with path.open("rb") as file, parsing("Excel"), warnings.catch_warnings(action="ignore"):
        unpacked = sum(member.file_size for member in zipfile.ZipFile(file).infolist())
        checks.fits_in_memory("reading it", 5 * unpacked, "Save a part.")
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        asked = [page for page in book.worksheets if sheet in (None, page.title)]
        used = [columns for page in asked if (columns := _filled_cells(page))]
    if len(used) != 1:
        raise ValueError(
            f"the workbook has the sheets {', '.join(map(repr, book.sheetnames))}. Choose one "
            "that holds a table with " + option("sheet", ...) + "."
        )
    (columns,) = used
    kept = [k for k in sorted(columns) if len(columns[k]) > 1 or k - 1 in columns or not k]
    cells = pandas.DataFrame({k: pandas.Series(columns[k], dtype=object) for k in kept})
    return table.read_cells(cells.sort_index(), table.Request(**options))


def _filled_cells(sheet: Any) -> dict[int, dict[int, Any]]:
    """Return the cells by column and by their rows' numbers, so that a far one costs nothing."""
    sheet.reset_dimensions()  # some programs state them wrongly
    columns: dict[int, dict[int, Any]] = {}
    for number, row in enumerate(sheet.values, 1):
        for k, cell in enumerate(row):
            if cell is not None and not (isinstance(cell, str) and not cell.strip()):
                columns.setdefault(k, {})[number] = cell
    return columns


def check_excel(path: Path, source: Source, tensors: int) -> None:
    """Refuse a table that no sheet holds."""
    width = source.shape[-1] if source.axes and source.axes.is_wide else 1
    size = math.prod(source.shape) / width + 1, width * tensors + len(source.shape)
    if np.greater(size, _SHEET_LIMITS).any():
        raise ValueError(
            f"data of shape {source.shape} is too large for a sheet. Write a .csv or .parquet file."
        )


def text_size(path: Path, source: Source, tensors: int) -> int:
    """Estimate the bytes of a line for each entry."""
    count, axes = math.prod(source.shape), source.axes
    widths = [len(str(n)) + 1.0 for n in source.shape]
    if axes and path.suffix.lower() == ".csv":
        widths = [len("".join(mode).encode()) / len(mode) + 1 for mode in axes.labels.values()]
        count //= source.shape[-1] if axes.is_wide else 1
    numbers = 2.5 * math.prod(source.shape) * source.observations.values.itemsize
    return int(count * sum(widths) + numbers * tensors)


def _save_csv(draft: Path, rows: Rows) -> None:
    above, below = ([_remark(cells) for cells in part] for part in (rows.above, rows.below))
    top = "".join(f"{line}\n" for line in [*above, ",".join(map(_cell, rows.names)), *below])
    labels = [texts and [*map(_cell, texts)] for texts in rows.texts]
    with draft.open("wb") as file:
        if not top.isascii() or not all("".join(texts or ()).isascii() for texts in labels):
            file.write(codecs.BOM_UTF8)  # without it, Excel assumes a code page
        file.write(top.encode())
        write_lines(file, rows.indices[:, rows.modes], labels, rows.values, ",")


def write_lines(
    file: IO[bytes],
    indices: HostArray,
    labels: Sequence[Sequence[str] | None],
    values: Sequence[HostArray],
    separator: str,
) -> None:
    """Write a line per row of `indices`. NaN becomes an empty field."""
    spellings: list[Callable[[int], str]] = [t.__getitem__ if t else str for t in labels]
    for part in (slice(k, k + _ROWS_AT_ONCE) for k in range(0, len(indices), _ROWS_AT_ONCE)):
        modes = map(map, spellings, indices[part].T.tolist())
        rows = zip(*modes, *(_numbers(column[part]) for column in values), strict=True)
        file.write(("\n".join(map(separator.join, rows)) + "\n").encode())


def _cell(label: str) -> str:
    text = guarded(label)
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _remark(cells: Sequence[str]) -> str:
    """Write a comment as it was, and any other row as cells. Neither may hold a formula."""
    if len(cells) == 1 and cells[0].startswith("#"):
        return "".join(guarded(p) if p.strip()[1:] else p for p in re.split(r'([,;\t"])', cells[0]))
    return ",".join(_cell(c) if re.search(r'[",;\t]|^[=+@-].', c) else c for c in cells)


def _numbers(values: HostArray) -> Iterator[str]:
    # Both give the shortest text that reads back as the same number; Python's is quicker.
    texts = map(str, values.tolist() if values.dtype == np.float64 else values)
    return (text.replace("nan", "") for text in texts) if np.isnan(values).any() else texts


def _save_parquet(draft: Path, rows: Rows) -> None:
    frame = optional.require("pandas", "Writing a Parquet file").DataFrame(rows.typed())
    with draft.open("wb") as file:
        frame.astype({k: str for k in frame if frame[k].dtype == object}).to_parquet(file)


def _save_excel(draft: Path, rows: Rows) -> None:
    """Text stays text, whatever it starts with. So do ids and dates that a cell would change."""
    cells = optional.require("openpyxl.cell.cell", "Writing a workbook")
    book = optional.require("openpyxl", "Writing a workbook").Workbook(write_only=True)
    frame = optional.require("pandas", "Writing a workbook").DataFrame(rows.typed())
    sheet = book.create_sheet("filled")

    def cell(value: Any) -> Any:
        if value == "" or _fits_a_cell(value):
            return value if value == value != "" else None
        text = cells.WriteOnlyCell(sheet, cells.ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        text.data_type, text.quotePrefix = "s", True
        return text

    for part in rows.above, [frame.columns], rows.below, frame.itertuples(index=False):
        for row in part:
            sheet.append(list(map(cell, row)))
    book.save(held := io.BytesIO())  # it would not close its archive after a failed write
    draft.write_bytes(held.getbuffer())


def _fits_a_cell(value: Any) -> bool:
    if isinstance(value, int | np.integer):
        return abs(int(value)) < 10**15
    if isinstance(value, datetime.date) and value.toordinal() < _FIRST_DAY.toordinal():
        return False
    kinds = float, np.floating, datetime.date, datetime.time, datetime.timedelta
    return isinstance(value, kinds) and not getattr(value, "tzinfo", None)


SAVERS = {".csv": _save_csv, ".parquet": _save_parquet, ".xlsx": _save_excel}


def writer(suffix: str) -> Callable[[Path, Output], None]:
    """Return what writes a filled tensor as such a table."""
    return lambda draft, output: SAVERS[suffix](draft, table_of(output))
