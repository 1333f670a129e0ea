"""PNG and JPEG, through Pillow. A transparent pixel is missing."""

from pathlib import Path

import numpy as np

from trmanifold._base import optional
from trmanifold._io.entries import Entries, from_tensor
from trmanifold._io.errors import ContentError, check_memory, parsing
from trmanifold._io.labelled.plain import in_dtype
from trmanifold._io.plan import Plan, Tensors

_DEEP_COLOUR = b"\x10\x02", b"\x10\x04", b"\x10\x06"  # PNG's depth and colour type, at byte 24


@parsing("PNG or JPEG")
def read(path: Path) -> Entries:
    """Return the pixels, of shape (height, width) or (height, width, 3)."""
    pillow = optional.require("PIL.Image", "Reading an image")
    with path.open("rb") as file:
        if file.peek(26)[24:26] in _DEEP_COLOUR and file.peek(4).startswith(b"\x89PNG"):
            raise ContentError("Pillow would cut this PNG's 16 bits to 8. Save it as a TIFF file.")
        image = pillow.open(file)
        check_memory(20 * image.width * image.height)
        image = optional.require("PIL.ImageOps", "Reading an image").exif_transpose(image)
    if image.mode.startswith(("I", "F")):
        clear = image.info.get("transparency", np.inf)
        return from_tensor(np.ma.masked_where(np.equal(image, clear), image))
    pixels = np.asarray(image.convert("LA" if image.mode[0] in "1L" else "RGBA"))
    colours, alpha = np.broadcast_arrays(pixels[..., :-1], pixels[..., -1:])
    masked = np.ma.array(colours, mask=alpha == 0)
    return from_tensor(masked[..., 0] if colours.shape[-1] == 1 else masked)


def check_png(path: Path, plan: Plan, tensors: int) -> None:
    """Refuse data that a PNG file cannot hold."""
    shape, dtype = plan.shape, plan.stored
    if not ((dtype == "u1" and shape[2:] == (3,)) or (dtype in ("u1", "u2") and len(shape) == 2)):
        raise ValueError(
            f"data of shape {shape} and type {dtype} is no image of 8 bits, or grey one of 16. "
            "Write a .tif file."
        )


def write_png(draft: Path, tensors: Tensors, plan: Plan) -> None:
    """Write whole numbers. NaN becomes transparent, or in 16 bits, 0."""
    tensor, dtype = tensors["value"], plan.stored
    pixels, gaps = in_dtype(tensor, dtype), np.isnan(np.atleast_3d(tensor)).any(2)
    if gaps.any() and dtype == "u1":
        pixels = np.dstack([pixels, np.uint8(255) * ~gaps])
    with draft.open("wb") as file:
        optional.require("PIL.Image", "Writing an image").fromarray(pixels).save(file, "png")
