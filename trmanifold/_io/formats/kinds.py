"""What a file is: by its first bytes, and else by its name."""

import contextlib
import zipfile
from pathlib import Path

_SIGNATURES = {
    ".npy": (b"\x93NUMPY",),
    ".mat": (b"MATLAB 5.0 MAT-file", b"MATLAB 7.3 MAT-file"),
    "NetCDF": (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF\r\n"),
    "Parquet": (b"PAR1\x15",),
    "image": (b"\x89PNG\r\n", b"\xff\xd8\xff"),
    "TIFF": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
}


def is_zarr(path: Path) -> bool:
    """Tell whether `path` is the folder of a Zarr group."""
    return (path / "zarr.json").is_file() or (path / ".zgroup").is_file()


def kind_of(path: Path) -> str:
    """Name the format. Whatever is not known is taken for a text table."""
    if is_zarr(path):
        return "Zarr"
    start = b""
    if path.is_file():  # a pipe can be read only once
        with path.open("rb") as file:
            start = file.read(32)
    if start.startswith(b"PK\x03\x04"):
        with contextlib.suppress(zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
            if "xl/workbook.xml" in (names := archive.namelist()):
                return "Excel"
            if any(name.endswith(".npy") for name in names):
                return ".npz"
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    named = suffix if suffix in (".npy", ".npz", ".mat", ".tns") else "table"
    return next((kind for kind, marks in _SIGNATURES.items() if start.startswith(marks)), named)
