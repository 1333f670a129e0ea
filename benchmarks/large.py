"""The command line on a stack of cloudy scenes, from Zarr to Zarr: time, peak memory and error.

Each scene is a fixed pattern plus one of its own, both with a power spectrum of slope -4, and half
of it lies under clouds. Errors are on two days, beside what `complete` makes of each by itself.
"""

import argparse
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
import dask.array as da
import numpy as np
import scipy.ndimage
import xarray as xr
from timing import table

import trmanifold as trm

# The command tells its own peak, as `getrusage` would count that of this process too. Linux only.
CHILD = """
import time
from trmanifold._cli.main import main
assert not main()
print(time.process_time(), open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""


def pattern(rng, side):
    squares = np.fft.fftfreq(side)[:, None] ** 2 + np.fft.rfftfreq(side) ** 2
    found = np.fft.irfft2(np.fft.rfft2(rng.normal(size=(side, side))) / (squares + 1e-4))
    return found / found.std()


def scene(day, side):
    rng = np.random.default_rng([day, 1])
    truth = (15 + pattern(rng, side) + pattern(np.random.default_rng(0), side)).astype(np.float32)
    clouds = scipy.ndimage.gaussian_filter(rng.normal(size=truth.shape), 8, mode="wrap")
    return truth, np.where(clouds < np.median(clouds), truth, np.nan)


def rmse(fills, scenes):
    pairs = zip(fills, scenes, strict=True)
    squares = [(fill - truth)[np.isnan(gappy)] ** 2 for fill, (truth, gappy) in pairs]
    return np.sqrt(np.concatenate(squares).mean())


def row(count, side):
    scenes = [scene(day, side) for day in range(2)]
    with tempfile.TemporaryDirectory() as folder:
        given, filled = Path(folder, "given.zarr"), Path(folder, "filled.zarr")
        days = (dask.delayed(scene)(day, side)[1] for day in range(count))
        stack = da.stack([da.from_delayed(day, (side, side), np.float32) for day in days])
        xr.Dataset({"sst": (("day", "y", "x"), stack)}).to_zarr(given, consolidated=False)
        command = [sys.executable, "-c", CHILD, "complete", given, "-o", filled]
        seconds, kilobytes = map(float, subprocess.check_output(command).split()[-2:])
        result = xr.open_zarr(filled, consolidated=False)["sst"]
        error = rmse(result[:2].to_numpy(), scenes)
    alone = rmse([trm.fill(gappy) for _, gappy in scenes], scenes)
    return [
        f"{count} × {side} × {side}",
        f"{seconds:.0f}",
        f"{kilobytes * 1024 / 1e9:.2f}",
        f"{error / alone:.2f}",
    ]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("days", type=int, nargs="*", default=[80, 800])
    parser.add_argument("--side", type=int, default=720)
    options = parser.parse_args()
    heads = ["Shape", "Processor seconds", "Peak GB", "Error over a day's alone"]
    table(heads, (row(count, options.side) for count in options.days))
