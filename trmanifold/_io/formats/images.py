"""PNG and JPEG through Pillow, and TIFF through tifffile. A transparent pixel is missing."""

import contextlib
import io
from pathlib import Path
from typing import IO

import numpy as np

from trmanifold._base import checks, optional
from trmanifold._base.arrays import HostArray
from trmanifold._io.errors import parsing
from trmanifold._io.labelled.plain import in_dtype

_ALPHAS, _PALETTE, _NO_DATA = {1, 2}, 3, "GDAL_NODATA"  # TIFF's codes
_DEEP_COLOUR = b"\x10\x02", b"\x10\x04", b"\x10\x06"  # PNG's depth and colour type, at byte 24


def read_image(path: Path) -> HostArray:
    """Return the pixels, of shape (height, width) or (height, width, 3)."""
    pillow, turns = (
        optional.require(f"PIL.{m}", "Reading an image") for m in ("Image", "ImageOps")
    )
    with path.open("rb") as file:
        if file.peek(26)[24:26] in _DEEP_COLOUR and file.peek(4).startswith(b"\x89PNG"):
            raise ValueError("Pillow would cut this PNG's 16 bits to 8. Save it as a TIFF file.")
        with parsing("PNG, JPEG or TIFF"):
            image = turns.exif_transpose(pillow.open(file))
            if image.mode.startswith(("I", "F")):
                pixels = np.asarray(image)
                return np.ma.array(pixels, mask=pixels == image.info.get("transparency", np.inf))
            return _opaque(np.asarray(image.convert("LA" if image.mode[0] in "1L" else "RGBA")))


def read_tiff(path: Path) -> HostArray:
    """Return the pixels, with any pages first and any channels last."""
    tifffile = optional.require("tifffile", "Reading a TIFF file")
    with parsing("TIFF"), tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.pages.first
        checks.fits_in_memory(f"an image of shape {series.shape}", series.nbytes, "Save a part.")
        is_simple = len(file.pages) == 1 and (series.dtype == "u1" or page.samplesperpixel == 1)
        if is_simple and (
            page.photometric == _PALETTE or page.compression not in tifffile.TIFF.DECOMPRESSORS
        ):
            pixels = read_image(path)  # Pillow brings its own codecs, such as LZW
        else:
            pixels = np.moveaxis(series.asarray(), series.axes.find("S"), -1)
            pixels = _opaque(pixels) if _ALPHAS & set(page.extrasamples[-1:]) else pixels
        with contextlib.suppress(KeyError), np.errstate(over="ignore"):
            return np.ma.masked_where(pixels == float(page.tags[_NO_DATA].value), pixels)
        return pixels


def _opaque(pixels: HostArray) -> HostArray:
    colours, alpha = np.broadcast_arrays(pixels[..., :-1], pixels[..., -1:])
    masked = np.ma.array(colours, mask=alpha == 0)
    return masked[..., 0] if colours.shape[-1] == 1 else masked


def fits_png(shape: tuple[int, ...], dtype: np.dtype[np.generic]) -> bool:
    """Tell whether a PNG file can hold such data."""
    return (dtype == "u1" and shape[2:] == (3,)) or (dtype in ("u1", "u2") and len(shape) == 2)


def write_png(file: IO[bytes], tensor: HostArray, dtype: np.dtype[np.generic]) -> None:
    """Write whole numbers. NaN becomes transparent, or in 16 bits, 0."""
    pixels, gaps = in_dtype(tensor, dtype), np.isnan(np.atleast_3d(tensor)).any(2)
    if gaps.any() and dtype == "u1":
        pixels = np.dstack([pixels, np.uint8(255) * ~gaps])
    optional.require("PIL.Image", "Writing an image").fromarray(pixels).save(file, "png")


def write_tiff(file: IO[bytes], tensor: HostArray, dtype: np.dtype[np.generic]) -> None:
    """Write the data's own type, or floats if some entry is NaN."""
    pixels = tensor if np.isnan(tensor).any() else in_dtype(tensor, dtype)
    colours = "rgb" if tensor.shape[2:][-1:] == (3,) else "minisblack"
    held = io.BytesIO()  # given a file, it would not notice that the disk is full
    optional.require("tifffile", "Writing a TIFF file").imwrite(held, pixels, photometric=colours)
    file.write(held.getvalue())
