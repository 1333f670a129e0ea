"""Use an installed trmanifold as a user would, and compare each result with the truth.

The extras that are named as arguments are used too. ``--openmp`` demands working threads (Linux).
"""

import argparse
import contextlib
import csv
import importlib.metadata
import os
import subprocess
import sysconfig
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pymanopt
import threadpoolctl
from numpy.testing import assert_allclose, assert_array_equal

import trmanifold as trm

TRUTH = trm.TensorRing.random((12, 11, 10), rank=2, seed=1).full()
SEEN = np.random.default_rng(0).random(TRUTH.shape) < 0.6
GAPPY = np.where(SEEN, TRUTH, np.nan)


def assert_recovered(tensor):
    assert_allclose(tensor, TRUTH, atol=1e-4 * TRUTH.std())


def command(line):
    program = Path(sysconfig.get_path("scripts"), "trmanifold")
    done = subprocess.run([program, *line.split()], capture_output=True, errors="replace")
    assert done.returncode == 0, f"trmanifold {line}\n{done.stderr}"


def write_csv():
    with open("gappy.csv", "w", newline="") as file:
        rows = ([*index, TRUTH[tuple(index)]] for index in np.argwhere(SEEN))
        csv.writer(file).writerows([["x", "y", "z", "value"], *rows])


def assert_fills_file(source, output, **options):
    command(f"complete {source} --rank 2 -o {output}")
    filled = trm.read_observations(output, **options)
    assert_recovered(dense(filled.indices, filled.values))


def dense(indices, values):
    tensor = np.full(TRUTH.shape, np.nan)
    tensor[tuple(indices.T)] = values
    return tensor


def installation():
    assert Path(trm.__file__).is_relative_to(sysconfig.get_path("platlib")), trm.__file__
    assert trm.__version__ == importlib.metadata.version("trmanifold")


def fill():
    assert_recovered(trm.fill(GAPPY))


def complete_save_and_load():
    field = np.sin(np.arange(40)[:, None] / 7 + np.arange(30) / 5)
    noisy = field + np.random.default_rng(0).normal(0, 0.05, field.shape)
    noisy[10:14, 8:12] = noisy[25:29, 20:24] = np.nan
    fit = trm.complete(noisy)
    assert_allclose(fit.filled(), field, atol=0.25)
    trm.save("fit.npz", fit)
    loaded = trm.load("fit.npz")
    assert_array_equal(loaded.filled(), fit.filled())
    assert_array_equal(loaded.interval(), fit.interval())


def pymanopt_on_every_kernel():
    samples = trm.Observations.from_dense(GAPPY)
    for path in trm.kernel_info().available:
        with trm.use_kernels(path):
            metric = trm.PreconditionedMetric()
            manifold = trm.ProductUnfoldingManifold(samples.shape, rank=2, metric=metric)
            problem = trm.CompletionProblem(manifold, samples)
            search = trm.ParabolicLineSearch()
            theirs = pymanopt.optimizers.ConjugateGradient(line_searcher=search, verbosity=0)
            for optimizer in theirs, trm.ConjugateGradient(), trm.LBFGS(), trm.GaussNewton():
                result = optimizer.run(problem, initial_point=problem.initial_point(seed=0))
                assert_recovered(manifold.to_ring(result.point).full())


def command_line():
    command("complete gappy.csv -o filled.csv --model model.npz")
    command("predict model.npz filled.csv -o predicted.csv")
    for name in "filled.csv", "predicted.csv":
        table = np.loadtxt(name, delimiter=",", skiprows=1)
        assert_recovered(dense(table[:, :3].astype(int), table[:, 3]))


def openmp():
    assert trm.kernel_info().openmp, "built without OpenMP"
    samples = trm.Observations.from_dense(trm.TensorRing.random((80, 80, 80), 6, seed=0).full())
    gradients, threads = [], []
    for limit in 1, 2:
        with threadpoolctl.threadpool_limits(limit, user_api="openmp"):
            assert trm.kernel_info().threads == limit
            problem = trm.CompletionProblem(trm.ProductUnfoldingManifold(samples.shape, 6), samples)
            gradients.append(np.array(problem.euclidean_gradient(problem.initial_point(seed=1))))
            threads.append(set(os.listdir("/proc/self/task")))
    assert threads[1] - threads[0], "no thread was started"
    assert_allclose(*gradients, atol=1e-10 * abs(gradients[0]).max())


def io():
    import pandas as pd

    index = pd.MultiIndex.from_product(map(range, TRUTH.shape), names=list("xyz"))
    series = pd.Series(GAPPY.ravel(), index, name="value")
    assert_recovered(trm.fill(series, rank=2).to_numpy().reshape(TRUTH.shape))
    series.reset_index().to_parquet("gappy.parquet")
    assert_fills_file("gappy.parquet", "filled.xlsx")
    assert_fills_file("filled.xlsx", "filled.parquet")


def cube():
    import xarray as xr

    days = np.datetime64("2024-01-01", "ns") + np.arange(len(GAPPY)) * np.timedelta64(1, "D")
    return xr.DataArray(GAPPY, {"time": days}, ("time", "y", "x"), "heat")


def netcdf():
    assert_recovered(trm.fill(cube(), rank=2))
    cube().to_netcdf("gappy.nc")
    assert_fills_file("gappy.nc", "filled.nc", variable="heat")


def zarr():
    cube().to_zarr("gappy.zarr", consolidated=False)
    assert_fills_file("gappy.zarr", "filled.zarr", variable="heat")


def images():
    import tifffile
    from PIL import Image

    tifffile.imwrite("gappy.tif", GAPPY)
    assert_fills_file("gappy.tif", "filled.tif")
    ramp = 4 * np.indices((20, 20)).sum(axis=0)
    alpha = 255 * (np.random.default_rng(0).random(ramp.shape) < 0.8)
    Image.fromarray(np.dstack([ramp * (alpha > 0), alpha]).astype(np.uint8)).save("gappy.png")
    command("complete gappy.png -o filled.png")
    with Image.open("filled.png") as image:
        assert_allclose(np.asarray(image.convert("L"), float), ramp, atol=1)


def plot():
    from matplotlib.image import imread

    command("complete gappy.csv --rank 2 --model plotted.npz --plot fit.png")
    assert imread("fit.png").std() > 0


def dask():
    import dask.dataframe as dd
    from distributed import Client

    with Client(processes=False, threads_per_worker=1, dashboard_address="127.0.0.1:0"):
        table = dd.read_csv("gappy.csv").repartition(npartitions=2)
        samples = trm.ShardedObservations.from_dataframe(
            table, index=list("xyz"), value="value", shape=TRUTH.shape
        )
        assert_recovered(trm.complete(samples, rank=2).ring.full())


def sklearn():
    from trmanifold.sklearn import RingImputer

    table = np.outer(np.arange(1.0, 31), [1, 2, 3])
    filled = RingImputer().fit(table).transform([[np.nan, 9, 13.5]])
    np.testing.assert_allclose(filled, [[4.5, 9, 13.5]], rtol=0.01)


def main():
    extras = {job.__name__: job for job in (io, netcdf, zarr, images, plot, dask, sklearn)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("extras", nargs="*", help=", ".join(extras))
    parser.add_argument("--openmp", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.extras) - set(extras):
        parser.error(f"no job for {', '.join(sorted(unknown))}")
    jobs = [installation, *([openmp] if arguments.openmp else [])]  # before any thread starts
    jobs += [fill, complete_save_and_load, pymanopt_on_every_kernel, command_line]
    jobs += [extras[name] for name in arguments.extras]

    warnings.filterwarnings("error", module="trmanifold")
    print(trm.__version__, trm.kernel_info())
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        write_csv()
        for job in jobs:
            job()
            print("ok", job.__name__, flush=True)


if __name__ == "__main__":
    main()
