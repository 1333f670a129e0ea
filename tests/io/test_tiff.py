"""TIFF files, judged by rasterio, tifffile and Pillow."""

import numpy as np
import pytest
import rasterio
import tifffile
from PIL import Image
from rasterio.control import GroundControlPoint
from round_trips import dense, fill

from trmanifold import read_observations
from trmanifold._io.read import read_mask

pytestmark = pytest.mark.usefixtures("folder")

PLACE = {"crs": "EPSG:32632", "transform": rasterio.Affine(30, 0, 5e5, 0, -30, 52e5)}
SEEN = ~np.eye(4, 6, dtype=bool)
BANDS = np.arange(1, 121).reshape(5, 4, 6)


def scene(bands, **profile):
    size = {"count": len(bands), "height": 4, "width": 6, "dtype": bands.dtype}
    file = rasterio.open("in.tif", "w", driver="GTiff", **size, **(profile or PLACE))
    file.write(bands)
    return file


@pytest.mark.parametrize(
    ("count", "dtype", "nodata", "more"),
    [
        (1, "i2", -9999, {"compress": "lzw", "predictor": 2}),
        (5, "u2", 0, {"compress": "lzw", "predictor": 2, "interleave": "band"}),
        (3, "u1", 255, {"tiled": True, "blockxsize": 16, "blockysize": 16}),
        (4, "u1", 0, {"photometric": "minisblack"}),
        (2, "f4", np.nan, {"compress": "zstd", "predictor": 3}),
        (1, "f4", -3.4028234663852886e38, {}),
    ],
)
def test_a_scene_comes_back_where_it_was(count, dtype, nodata, more):
    with scene(
        np.where(SEEN, BANDS[:count], nodata).astype(dtype), **PLACE, nodata=nodata, **more
    ) as file:
        file.descriptions, file.scales = list("abcde")[:count], [0.5] * count
        file.update_tags(AREA_OR_POINT="Point", sensor="kept")
        file.build_overviews([2])
    expected = np.moveaxis(np.where(SEEN, BANDS[:count], np.nan), 0, -1).squeeze()
    np.testing.assert_array_equal(dense(read_observations("in.tif")), expected)
    for gap in 7, np.nan, -1e4, 1e4:
        fill("in.tif", "out.tif", gap)
        with rasterio.open("in.tif") as old, rasterio.open("out.tif") as new:
            for key in (
                "crs",
                "transform",
                "dtypes",
                "nodata",
                "descriptions",
                "scales",
                "colorinterp",
            ):
                np.testing.assert_equal(getattr(new, key), getattr(old, key), key)
            assert (new.tags(), new.compression) == (old.tags(), old.compression)
            found = new.read(masked=True)
        np.testing.assert_array_equal(found[:, SEEN], BANDS[:count, SEEN])
        assert np.ma.count_masked(found) == 4 * count * np.isnan(gap)
        assert gap != 7 or (found[:, ~SEEN] == 7).all()


@pytest.mark.parametrize("internal", [True, False])
def test_a_mask_band(internal):
    with rasterio.Env(GDAL_TIFF_INTERNAL_MASK=internal), scene(BANDS[:2].astype("i2")) as file:
        file.write_mask(SEEN)
    assert len(fill("in.tif", "out.tif", np.nan).observations) == 40
    with rasterio.open("out.tif") as new:
        assert (new.dtypes[0], (new.read_masks(2) > 0).tolist()) == ("int16", SEEN.tolist())


def test_a_scene_keeps_its_alpha_band():
    scene(np.concatenate([BANDS[:3], BANDS[3:4] * SEEN]).astype("u1")).close()
    for gap, alpha in (7, 255), (np.nan, 0):
        assert fill("in.tif", "out.tif", gap).shape == (4, 6, 3)
        with rasterio.open("out.tif") as new:
            assert new.colorinterp[3].name == "alpha"
            np.testing.assert_array_equal(new.read(4), np.where(SEEN, BANDS[3], alpha))


def test_a_map_keeps_its_palette_and_control_points():
    points = [GroundControlPoint(r, c, 7 + c, 46 - r) for r, c in [(0, 0), (0, 5), (3, 0)]]
    with scene((BANDS[:1] * SEEN).astype("u1"), gcps=points, crs="EPSG:4326", nodata=0) as file:
        file.write_colormap(1, {k: (k, 0, 9) for k in range(256)})
    fill("in.tif", "out.tif", 7)
    with rasterio.open("out.tif") as new:
        np.testing.assert_array_equal(new.read(1), np.where(SEEN, BANDS[0], 7))
        assert (new.colormap(1)[7][:3], new.gcps[0][1].x, new.gcps[1]) == (
            (7, 0, 9),
            12,
            "EPSG:4326",
        )


def test_a_picture_with_a_palette_has_colours():
    colours = np.zeros((3, 256), "u2")
    colours[0] = np.arange(256) * 257
    nodata = [(42113, "s", 0, "0")]
    tifffile.imwrite("in.tif", (BANDS[0] * SEEN).astype("u1"), colormap=colours, extratags=nodata)
    fill("in.tif", "out.tif", 7)
    with Image.open("out.tif") as found:
        assert (found.getpixel((0, 0)), found.getpixel((1, 0))) == ((7, 7, 7), (2, 0, 0))


@pytest.mark.parametrize("pixels", [~SEEN, np.uint8(255) * ~SEEN])
def test_white_is_bright_however_it_is_stored(pixels):
    tifffile.imwrite("in.tif", pixels, photometric="miniswhite")
    np.testing.assert_array_equal(read_mask("mask", "in.tif", SEEN.shape, None), SEEN)
    fill("in.tif", "out.tif", 0)
    with Image.open("in.tif") as old, Image.open("out.tif") as new:
        np.testing.assert_array_equal(new, old)


@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ((5, 4, 6), {}),
        ((1, 5, 24), {}),
        ((2, 5, 2, 6), {"compression": "zlib"}),
        ((5, 4, 2, 3), {"photometric": "rgb"}),
        ((5, 2, 2, 6), {"imagej": True}),
        ((5, 4, 6), {"truncate": True}),
    ],
)
def test_pages_come_first(shape, options):
    tifffile.imwrite("in.tif", tensor := BANDS.reshape(shape).astype("u1"), **options)
    np.testing.assert_array_equal(dense(fill("in.tif", "out.tif", 0).observations), tensor)
    np.testing.assert_array_equal(tifffile.imread("out.tif"), tensor, strict=True)


@pytest.mark.parametrize("kind", ["imagej", "ome"])
def test_a_stack_keeps_its_calibration(kind):
    notes = {"axes": "TYX", "unit": "µm" if kind == "ome" else "um", "TimeIncrement": 3}
    stack = np.where(SEEN, BANDS, np.nan).astype("f4")
    tifffile.imwrite("in.tif", stack, resolution=(2, 4), metadata=notes, **{kind: True})
    fill("in.tif", "out.tif", 7)
    with tifffile.TiffFile("in.tif") as old, tifffile.TiffFile("out.tif") as new:
        assert getattr(new, f"{kind}_metadata") == getattr(old, f"{kind}_metadata")
        assert (new.series[0].axes, new.pages.first.resolution) == ("TYX", (2, 4))
        np.testing.assert_array_equal(new.asarray(), np.nan_to_num(stack, nan=7), strict=True)


def test_a_series_and_pages_of_two_sizes():
    np.save("in.npy", [1, np.nan, 3])
    fill("in.npy", "out.tif", 7)
    tifffile.imwrite("out.tif", np.ones((2, 2)), append=True)
    with pytest.warns(UserWarning, match="1 pages of another size"):
        assert dense(read_observations("out.tif")).tolist() == [[1], [7], [3]]


def test_pages_that_were_added_one_by_one():
    for band in BANDS.astype("u1"):
        tifffile.imwrite("added.tif", band, append=True)
    first, *others = (Image.fromarray(band) for band in BANDS.astype("u1"))
    first.save("lzw.tif", save_all=True, append_images=others, compression="tiff_lzw")
    for k, band in enumerate(BANDS.astype("u1")):
        scene(band[None], **PLACE, **{"append_subdataset": "YES"} if k else {}).close()
    for name in "added.tif", "lzw.tif", "in.tif":
        np.testing.assert_array_equal(dense(fill(name, "out.tif", 0).observations), BANDS)
    with rasterio.open("GTIFF_DIR:5:out.tif") as last:
        assert (last.transform, last.read(1).tolist()) == (PLACE["transform"], BANDS[4].tolist())
