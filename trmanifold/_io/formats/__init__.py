"""The table of formats: how each is recognized, read and written, and what it can hold."""

import contextlib
import zipfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from trmanifold._io.atomic import is_zarr
from trmanifold._io.entries import Entries
from trmanifold._io.formats import copies, csv, excel, frames, images, mat, netcdf, numpy, tiff, tns
from trmanifold._io.plan import Plan, Tensors
from trmanifold._io.tables.rows import Rows


class Format(NamedTuple):
    """One kind of file."""

    name: str
    read: Callable[..., Entries]  # from a path and the `options`
    options: tuple[str, ...] = ()
    marks: tuple[bytes, ...] = ()  # with which such a file may start
    suffixes: tuple[str, ...] = ()  # under which it is written
    write: Callable[[Path, Tensors, Plan], None] | None = None
    needs: tuple[str, ...] = ()  # the libraries for writing it
    # Raises what writing so many tensors to this path would, and returns their bytes if it knows.
    check: Callable[[Path, Plan, int], int | None] = lambda *_: None
    holds_interval: bool = True
    holds_complex: bool = False
    save: Callable[[Path, Rows], None] | None = None  # for a table, in place of `write`

    def entries(self, source: Any, options: Mapping[str, Any]) -> Entries:
        """Read with the options that concern this format."""
        return self.read(source, **{k: options[k] for k in self.options if k != "insert_times"})


_COLUMNS = "index", "value", "weight", "wide", "decimal", "dayfirst", "insert_times", "missing"
_GRID = "variable", "insert_times"

# fmt: off
NPY = Format(".npy", numpy.read_npy, (), (b"\x93NUMPY",), (".npy",), numpy.write_npy,
             holds_interval=False, holds_complex=True)
NPZ = Format(".npz", numpy.read_npz, ("variable",), (), (".npz",), numpy.write_npz,
             holds_complex=True)
MAT = Format(".mat", mat.read, ("variable",), (b"MATLAB 5.0 MAT", b"MATLAB 7.3 MAT"), (".mat",),
             mat.write, check=mat.check, holds_complex=True)
TNS = Format(".tns", tns.read, ("base", "shape", "encoding", "missing"), (), (".tns",),
             tns.write, check=csv.size, holds_interval=False)
IMAGE = Format("image", images.read, (), (b"\x89PNG\r\n", b"\xff\xd8\xff"), (".png",),
               images.write_png, ("PIL",), images.check_png, holds_interval=False)
TIFF = Format("TIFF", tiff.read, (), (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"), (".tif", ".tiff"),
              tiff.write, ("tifffile",), holds_interval=False)
NETCDF = Format("NetCDF", netcdf.read, _GRID, (b"CDF\1", b"CDF\2", b"CDF\5", b"\x89HDF\r\n"),
                (".nc",), copies.write, ("netCDF4", "xarray"), copies.rehearse)
ZARR = Format("Zarr", netcdf.read, _GRID, (), (".zarr",), copies.write, ("zarr", "xarray"),
              copies.rehearse)
TEXT = Format("table", csv.read, (*_COLUMNS, "header", "encoding"), (), (".csv",),
              check=csv.size, save=csv.save)
PARQUET = Format("Parquet", frames.read_parquet, _COLUMNS, (b"PAR1\x15",), (".parquet",),
                 needs=("pandas",), save=frames.save_parquet)
EXCEL = Format("Excel", excel.read, (*_COLUMNS, "header", "sheet"), (), (".xlsx",),
               needs=("openpyxl", "pandas"), check=excel.check, save=excel.save)
FRAME = Format("DataFrame", frames.read, _COLUMNS)
# fmt: on

FORMATS = NPY, NPZ, MAT, TNS, IMAGE, TIFF, NETCDF, ZARR, TEXT, PARQUET, EXCEL, FRAME
BY_SUFFIX = {suffix: form for form in FORMATS for suffix in form.suffixes}


def format_of(path: Path) -> Format:
    """Recognize a file by its first bytes, and else by its name. The rest are text tables."""
    if is_zarr(path):
        return ZARR
    start = b""
    if path.is_file():  # a pipe can be read only once
        with path.open("rb") as file:
            start = file.read(32)
    if start.startswith(b"PK\x03\x04"):
        with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in (names := archive.namelist()):
                return EXCEL
            if any(name.endswith(".npy") for name in names):
                return NPZ
    named = BY_SUFFIX.get(Path(path.name.lower().removesuffix(".gz")).suffix)
    otherwise = named if named and named in (NPY, NPZ, MAT, TNS) else TEXT
    return next((form for form in FORMATS if start.startswith(form.marks)), otherwise)
