"""TIFF. rasterio reads each page and writes scenes; tifffile knows how pages make a tensor."""

import io
import math
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from trmanifold._base import checks, optional
from trmanifold._base.arrays import HostArray
from trmanifold._io.entries import Entries, from_tensor
from trmanifold._io.errors import check_memory, parsing
from trmanifold._io.labelled.cf import Storage
from trmanifold._io.labelled.plain import in_dtype
from trmanifold._io.plan import Plan, Tensors

_MIN_IS_WHITE = 0  # TIFF's code
_LOSSLESS = None, "lzw", "deflate", "zstd", "lzma", "packbits"
_PLACES = {"crs", "transform", "gcps", "rpcs"}
_BY_BAND = "colorinterp", "descriptions", "units", "scales", "offsets"


class _Page(NamedTuple):
    """All but the pixels, in rasterio's terms."""

    profile: dict[str, Any]
    by_band: dict[str, list[Any]]
    tags: list[dict[str, str]]  # of the page, and then of each band
    palette: dict[int, tuple[int, ...]] | None
    white: int | None  # if 0 stands for white, the greatest value
    alphas: dict[int, HostArray]  # by the number of their band


def read(path: Path) -> Entries:
    """Return the pixels, with any pages first and any bands last.

    The original is the list of a scene's pages, or else tifffile's options for such a stack.
    """
    tifffile, rasterio = (optional.require(m, "Reading TIFF") for m in ("tifffile", "rasterio"))
    with parsing("TIFF"), tifffile.TiffFile(path) as file, warnings.catch_warnings(action="ignore"):
        series, first = file.series[0], file.pages.first
        images = [p for p in (p.aspage() for p in file.pages) if not (p.is_mask or p.is_reduced)]
        listed = [page for page in images if page.shape == first.shape]
        check_memory(6 * max(series.nbytes, first.nbytes * len(listed)))
        stack = {"resolution": first.resolution, "resolutionunit": first.resolutionunit}
        if (file.is_imagej or file.is_ome) and series.size >= first.size * len(listed):
            stack |= {"description": first.description.encode(), "metadata": None}
        if series.size > first.size * len(listed):  # one header serves all pages, as in ImageJ
            pixels = np.moveaxis(series.asarray(), series.axes.find("S"), -1)
            return from_tensor(pixels, original=stack)
        planes, pages = [], []
        for page in listed:
            if max(np.add(page.dataoffsets, page.databytecounts)) > file.filehandle.size:
                raise EOFError("it ends within its pixels")
            name = path if page.index == 0 else f"GTIFF_DIR:off:{page.offset}:{path}"
            with rasterio.open(name, driver="GTiff") as scene:
                pixels, kept = _read_page(scene, page)
            planes.append(pixels[..., 0] if pixels.shape[-1] == 1 else pixels)
            pages.append(kept)
        pixels = np.ma.stack(planes) if planes[1:] else planes[0]
        if series.size == pixels.size:  # it may say how the pages are arranged
            shape, bands = list(series.shape), series.axes.find("S")
            pixels = pixels.reshape([*shape[:bands], *shape[bands:][1:], shape[bands]])
    if others := len(images) - len(listed):
        checks.warn(f"{path} has {others} pages of another size than the first. They are left out.")
    is_scene = pages[0].profile.keys() & _PLACES or pixels.shape == planes[0].shape
    return from_tensor(pixels, original=pages if is_scene else stack)


def _read_page(scene: Any, page: Any) -> tuple[HostArray, _Page]:
    bands = [k for k in scene.indexes if scene.colorinterp[k - 1].name != "alpha"]
    pixels = scene.read(bands, masked=True)
    alphas = {k: scene.read(k) for k in scene.indexes if k not in bands}
    for alpha in alphas.values():
        pixels[:, alpha == 0] = np.ma.masked
    if scene.nodata is not None:  # a mask band would hide it
        pixels[pixels.data == scene.nodata] = np.ma.masked
    profile = {**scene.profile, "rpcs": scene.rpcs, "photometric": None}
    profile["transform"] = None if scene.transform.is_identity else scene.transform
    profile |= {"gcps": scene.gcps[0], "crs": scene.gcps[1]} if scene.gcps[0] else {}
    profile |= {"predictor": int(page.predictor), "bigtiff": "if_safer"}
    if scene.count == 1:
        profile["interleave"] = "pixel"  # the same layout, but Pillow misreads the other name
    if profile.get("compress") not in _LOSSLESS:  # which would change the observed pixels
        profile["compress"] = "deflate"
    white = None
    if page.photometric == _MIN_IS_WHITE and pixels.dtype.kind == "u":
        white, profile["photometric"] = 2**page.bitspersample - 1, "miniswhite"
        pixels = pixels.dtype.type(white) - pixels
    if page.bitspersample % 8 and pixels.dtype.kind == "u":
        profile["nbits"] = page.bitspersample
    profile = {key: setting for key, setting in profile.items() if setting is not None}
    if not (is_placed := bool(profile.keys() & _PLACES)):  # a mended picture is opaque
        profile["count"], alphas = len(bands), {}
    written = sorted([*bands, *alphas])
    by_band = {key: [getattr(scene, key)[k - 1] for k in written] for key in _BY_BAND}
    palette = scene.colormap(1) if page.colormap is not None else None
    kept = _Page(profile, by_band, [scene.tags(k) for k in (0, *written)], palette, white, alphas)
    if palette and not is_placed:  # a picture has colours, where a map has values
        colours = np.array([palette[k][:3] for k in range(len(palette))], "u1")[pixels.data[0]]
        hidden = np.ma.getmaskarray(pixels)[0, ..., None].repeat(3, 2)
        profile = {key: profile[key] for key in ("driver", "width", "height")}
        profile |= {"count": 3, "dtype": "uint8"}
        return np.ma.array(colours, mask=hidden), _Page(profile, {}, [], None, None, {})
    return np.moveaxis(pixels, 0, -1), kept


def write(draft: Path, tensors: Tensors, plan: Plan) -> None:
    """Write a scene as it came, and any other tensor in its type, or as floats if it has NaN."""
    tensor, original = tensors["value"], plan.original
    if isinstance(original, list):
        rasterio = optional.require("rasterio", "Writing a GeoTIFF")
        internal = rasterio.Env(GDAL_TIFF_INTERNAL_MASK=True, GDAL_PAM_ENABLED=False)
        with internal, warnings.catch_warnings(action="ignore"), rasterio.MemoryFile() as held:
            planes = tensor.reshape(len(original), -1)
            for k, (page, plane) in enumerate(zip(original, planes, strict=True)):
                more = {"append_subdataset": "YES"} if k else {}
                with rasterio.open(held.name, "w", **page.profile, **more) as file:
                    _write_page(file, page, plane.reshape(*file.shape, -1).transpose(2, 0, 1))
            draft.write_bytes(held.getbuffer())  # neither library notices that a disk is full
        return
    tensor = np.column_stack([tensor])  # a series is a column
    pixels = tensor if np.isnan(tensor).any() else in_dtype(tensor, plan.stored)
    kept = original if isinstance(original, dict) and pixels.dtype == plan.stored else {}
    colours = "rgb" if tensor.shape[2:][-1:] == (3,) else "minisblack"
    tifffile = optional.require("tifffile", "Writing a TIFF file")
    tifffile.imwrite(held := io.BytesIO(), pixels, photometric=colours, **kept)
    draft.write_bytes(held.getbuffer())


def _write_page(file: Any, page: _Page, bands: HostArray) -> None:
    dtype, gaps = np.dtype(file.dtypes[0]), np.isnan(bands)
    marks = () if file.nodata is None else (file.nodata,)
    high = 2 ** page.profile["nbits"] - 1 if "nbits" in page.profile else math.inf
    values = bands if page.white is None else page.white - bands
    pixels = Storage(dtype, marks, high=high).packed(values)
    if marks:
        pixels[gaps] = file.nodata
    for key, settings in page.by_band.items():
        if key != "colorinterp" or file.count > 1:
            setattr(file, key, settings)
    for band, tags in enumerate(page.tags):
        file.update_tags(band, **{k: v for k, v in tags.items() if "STATISTICS_" not in k})
    if page.palette:
        file.write_colormap(1, page.palette)
    file.write(pixels, [k for k in file.indexes if k not in page.alphas])
    for band, alpha in page.alphas.items():
        opaque = np.iinfo(dtype).max if dtype.kind in "iu" else alpha.max()
        file.write(np.where(alpha == 0, opaque, alpha) * ~gaps.any(0), band)
    if gaps.any() and not (marks or page.alphas):
        file.write_mask(~gaps.all(0) if dtype.kind == "f" else ~gaps.any(0))
