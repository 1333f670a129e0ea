"""Large grids, stood in for by small ones under small limits."""

import math

import dask.array as da
import distributed
import numpy as np
import pytest
import scipy.ndimage
import xarray as xr
from gap_cases import outside_blobs
from hypothesis import given, settings
from hypothesis import strategies as st

import trmanifold as trm
from trmanifold._complete import size
from trmanifold._complete.models.ring import RingLearner
from trmanifold._complete.tiles.tiling import Tiling
from trmanifold._complete.tuning import tiles as tuning

SHAPE = (4, 96, 100)


@pytest.fixture(scope="module", autouse=True)
def small_limits():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tuning, "TILE_ENTRIES", 10_000)
        patch.setattr(RingLearner, "declines", lambda *_: "it is slow, and no match here")
        patch.setattr(size, "LARGEST_GRID", 30_000)
        yield


@pytest.fixture(scope="module")
def scene():
    coarse, fine = (
        scipy.ndimage.gaussian_filter(np.random.default_rng(k).normal(size=SHAPE), (0, k, k))
        for k in (4, 1)
    )
    truth = (10 + coarse / coarse.std() + 0.2 * fine / fine.std()).astype(np.float32)
    return truth, np.where(outside_blobs(SHAPE, (0, 2, 2), 0.4, seed=1), truth, np.nan)


@pytest.fixture(scope="module")
def lazy(scene, small_limits):
    return trm.fill(da.from_array(scene[1], (1, 96, 100)), lazy=True)


def rmse(filled, scene):
    return np.sqrt(np.mean((filled - scene[0])[np.isnan(scene[1])] ** 2))


@settings(derandomize=True, max_examples=25, deadline=None, database=None)
@given(st.lists(st.tuples(st.integers(1, 70), st.integers(1, 20)), min_size=2, max_size=3))
def test_the_tiles_shares_add_up_to_one(modes):
    shape, extents = zip(*modes, strict=True)
    tiling, total = Tiling.of(shape, extents, ()), np.zeros(shape)
    for place in tiling.places:
        total[tiling.window(place)] += tiling.weights(place)
    np.testing.assert_allclose(total, 1, rtol=1e-6)
    assert math.prod(shape) <= 10_000 * len(tiling.places)


def test_tiles_are_accurate_and_honest(scene):
    (truth, gappy), fit = scene, trm.complete(scene[1])
    assert "tiles" in str(fit)
    first = truth[0], gappy[0]
    assert rmse(fit.filled()[0], first) < 1.15 * rmse(trm.fill(gappy[0]), first)
    assert 1 / 1.4 < fit.expected_error / rmse(fit.filled(), scene) < 1.4
    low, high = fit.interval()
    assert 0.82 < ((low <= truth) & (truth <= high))[np.isnan(gappy)].mean() < 0.97
    spread = fit.sample(30, np.argwhere(np.isnan(gappy))[::50]).std(axis=0)
    assert np.sqrt(np.mean(spread**2)) == pytest.approx(fit.expected_error, rel=0.3)
    np.testing.assert_array_equal(fit.held_out.observed, gappy[tuple(fit.held_out.indices.T)])


def test_a_lazy_fill_keeps_the_samples_and_shows_no_seam(scene, lazy):
    (truth, gappy), filled = scene, lazy.compute()
    np.testing.assert_array_equal(filled[~np.isnan(gappy)], gappy[~np.isnan(gappy)], strict=True)
    assert rmse(filled, scene) < 0.3
    bends = np.abs(np.diff(filled - truth, 2, axis=1)).mean(axis=(0, 2))
    seam = lazy.chunks[1][0]
    assert bends[seam - 2 : seam].max() < 1.8 * np.median(bends)


def test_a_lost_worker_costs_only_time(lazy):
    setup = {"processes": False, "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=2, **setup) as cluster, cluster.get_client() as client:
        held = client.persist(lazy)
        distributed.wait(held)
        cluster.sync(cluster.workers[0].close)
        found = held.compute()
    np.testing.assert_allclose(found, lazy.compute(scheduler="threads"), rtol=1e-5)


def test_a_lazy_dataset_keeps_its_land_and_its_units(scene):
    truth, gappy = (x[:2, :80, :80] for x in scene)
    data = xr.Dataset({"a": (("y", "x"), gappy[0]), "b": (("y", "x"), 1e4 * gappy[1])}).chunk(30)
    sea = xr.DataArray(np.arange(80) > 9, dims="x")
    filled = trm.fill(data, lazy=True, where=sea)
    assert filled["a"].chunks
    assert (filled["a"].isnull() == (data["a"].isnull() & ~sea)).all()
    assert (
        np.abs(filled["b"] / 1e4 - truth[1]).where(data["b"].isnull()).mean() < 0.25 * truth.std()
    )


def test_small_lazy_data_is_one_tile():
    gappy = np.where(np.arange(30) == 12, np.nan, np.arange(30.0))
    filled = trm.fill(da.from_array(gappy, 7), lazy=True)
    assert isinstance(filled, da.Array)
    np.testing.assert_array_equal(filled.compute(), trm.fill(gappy))


def test_a_ring_alone_is_still_judged_on_gaps_of_the_real_shape(scene):
    fit = trm.complete(scene[1], local=False)
    assert "in the shape of the gaps" in str(fit)
    assert 1 / 1.3 < fit.expected_error / rmse(fit.filled(), scene) < 1.3


def test_states_are_not_averaged_between_tiles(scene):
    truth, gappy = scene
    states = np.where(np.isnan(gappy), np.nan, truth > 10)
    filled = trm.fill(da.from_array(states), lazy=True, kind="discrete").compute()
    assert set(np.unique(filled)) == {0, 1}


def test_a_matrix_without_order_can_be_cut_both_ways():
    generator = np.random.default_rng(0)
    truth = np.outer(*(1 + generator.random((2, 160))))
    gappy = np.where(generator.random(truth.shape) < 0.2, np.nan, truth)
    assert np.abs(trm.fill(da.from_array(gappy), lazy=True).compute() - truth).mean() < 0.02


def test_a_tile_without_samples_is_told(scene):
    gappy = np.where(np.arange(100) < 70, np.nan, scene[1])
    with pytest.warns(UserWarning, match="whole tile has no sample"):
        filled = trm.fill(da.from_array(gappy), lazy=True).compute(scheduler="sync")
    assert np.abs(filled[..., :10] - 10).max() < 1.5
