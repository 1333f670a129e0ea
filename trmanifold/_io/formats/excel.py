"""Excel's workbooks, through openpyxl."""

import datetime
import io
import math
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from trmanifold._base import optional
from trmanifold._base.checks import option
from trmanifold._io.entries import Entries
from trmanifold._io.errors import check_memory, parsing
from trmanifold._io.formats.frames import FrameTable
from trmanifold._io.plan import Plan
from trmanifold._io.tables.layout import HEAD_ROWS
from trmanifold._io.tables.rows import Rows
from trmanifold._io.tables.table import Request, read_table

_SHEET_LIMITS = 2**20, 2**14
_FIRST_DAY = datetime.date(1900, 3, 1)  # from which spreadsheets agree on the calendar


def read(path: Path, sheet: str | None, **options: Any) -> Entries:
    """Read the table that lies among the cells of a sheet."""
    cells, request = _cells(path, sheet), Request(**options)
    comments = int(cells.iloc[:, 0].astype(str).str.startswith("#").cummin().sum())
    head = cells[: comments + HEAD_ROWS].map(
        lambda cell: re.sub(r"[\r\n]", " ", str(cell)), na_action="ignore"
    )
    layout = request.layout(head.to_csv(sep="\t", header=False, index=False).encode())
    body = cells.iloc[layout.lines_above :, : len(layout.names)].dropna(how="all").infer_objects()
    table = FrameTable(body.set_axis(layout.names, axis=1), body.index.tolist())
    return read_table(table, request, layout.above, layout.below)


def _cells(path: Path, sheet: str | None) -> Any:
    """Load the sheet that is named, or else the only one with more than a column of notes."""
    openpyxl, pandas = (optional.require(m, "Reading a workbook") for m in ("openpyxl", "pandas"))
    with path.open("rb") as file, parsing("Excel"), warnings.catch_warnings(action="ignore"):
        check_memory(5 * sum(member.file_size for member in zipfile.ZipFile(file).infolist()))
        book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        asked = [page for page in book.worksheets if sheet in (None, page.title)]
        used = [columns for page in asked if len(columns := _filled_cells(page)) > 1]
    if len(used) != 1:
        raise ValueError(
            f"the workbook has the sheets {', '.join(map(repr, book.sheetnames))}. Choose one "
            "that holds a table of at least 2 columns with " + option("sheet", ...) + "."
        )
    (columns,) = used
    kept = [k for k in sorted(columns) if len(columns[k]) > 1 or k - 1 in columns or not k]
    return pandas.DataFrame({k: pandas.Series(columns[k], dtype=object) for k in kept}).sort_index()


def _filled_cells(sheet: Any) -> dict[int, dict[int, Any]]:
    """Return the cells by column and by their rows' numbers, so that a far one costs nothing."""
    sheet.reset_dimensions()  # some programs state them wrongly
    columns: dict[int, dict[int, Any]] = {}
    for number, row in enumerate(sheet.values, 1):
        for k, cell in enumerate(row):
            if cell is not None and not (isinstance(cell, str) and not cell.strip()):
                columns.setdefault(k, {})[number] = cell
    return columns


def check(path: Path, plan: Plan, tensors: int) -> None:
    """Refuse a table that no sheet holds."""
    width = plan.shape[-1] if plan.axes and plan.axes.is_wide else 1
    size = math.prod(plan.shape) / width + 1, width * tensors + len(plan.shape)
    if np.greater(size, _SHEET_LIMITS).any():
        raise ValueError(
            f"data of shape {plan.shape} is too large for a sheet. Write a .csv or .parquet file."
        )


def save(draft: Path, rows: Rows) -> None:
    """Text stays text, whatever it starts with. So do ids and dates that a cell would change."""
    openpyxl = optional.require("openpyxl", "Writing a workbook")
    book, cells, frame = openpyxl.Workbook(write_only=True), openpyxl.cell.cell, rows.frame()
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
