"""What a user would pick instead of `complete`, for each kind of gap.

Each peer yields a fill for each of its settings. The benchmark takes the best by the test error.
"""

import contextlib
import io

import numpy as np
import scipy.interpolate
from baselines.truncated_nuclear import truncated_nuclear


def dineof(data, modes=(5, 10, 20, 30)):
    import pydineof
    import xarray as xr

    times = np.datetime64("2000-01-01", "ns") + np.arange(len(data)) * np.timedelta64(1, "D")
    cube = xr.DataArray(data, dims=("time", "lat", "lon"))
    cube = cube.assign_coords(
        time=times, lat=np.arange(data.shape[1]), lon=np.arange(data.shape[2])
    )
    sea = cube.notnull().any("time")
    for count in modes:
        for alpha in 0, 0.01:
            with contextlib.redirect_stdout(io.StringIO()):
                filled = pydineof.run_2D(cube, sea, nev=count, ncv=count + 6, alpha=alpha, seed=0)
            filled = filled.transpose(*cube.dims).reindex_like(cube).to_numpy()
            yield np.where(np.isnan(filled), np.nanmean(data), filled)


def biharmonic(data):
    from skimage.restoration import inpaint_biharmonic

    yield inpaint_biharmonic(np.nan_to_num(data), np.isnan(data[..., 0]), channel_axis=-1)


def interpolate(data):
    import pandas as pd

    for method in "linear", "pchip":
        frames = (pd.DataFrame(site).interpolate(method, limit_area="inside") for site in data)
        yield np.stack([frame.ffill().bfill() for frame in frames])


def griddata(data):
    seen, everywhere = ~np.isnan(data), np.argwhere(np.ones(data.shape))
    for stretch in 1, 3, 10:  # of time against space
        arguments = np.argwhere(seen) * [1, stretch], data[seen], everywhere * [1, stretch]
        linear, nearest = (scipy.interpolate.griddata(*arguments, m) for m in ("linear", "nearest"))
        yield np.where(np.isnan(linear), nearest, linear).reshape(data.shape)


def nuclear(data):
    for theta in 0.05, 0.1, 0.2, 0.3:
        yield truncated_nuclear(data, theta)


PEERS = {
    "sea": ("pyDINEOF", dineof),
    "height": ("pyDINEOF", dineof),
    "photo": ("scikit-image", biharmonic),
    "weather": ("pandas", interpolate),
    "freeway": ("SciPy", griddata),
    "metro": ("LRTC-TNN", nuclear),
}
