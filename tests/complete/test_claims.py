"""The expected error and the intervals, where theory knows the right answer."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
from gap_cases import outside_blobs

import trmanifold as trm
from trmanifold._complete.clock import Clock
from trmanifold._complete.validate import gaps, holdout
from trmanifold._data.samples import samples_of

Z = 1.645  # the half-width of a normal 90% interval, in standard deviations


def walk(seed, size=600):
    return np.random.default_rng(seed).normal(size=size).cumsum()


def half_widths(fit):
    low, high = fit.interval()
    return (high - low) / 2


@pytest.mark.parametrize("direction", [1, -1])
@pytest.mark.parametrize("scattered", [0.0, 0.2])
def test_a_walk_grows_uncertain_beyond_its_end(direction, scattered):
    shares, steps = [], np.arange(1, 81)
    for seed in range(3):
        data = np.where(np.random.default_rng(9).random(600) < scattered, np.nan, walk(seed))
        data[520:] = np.nan
        fit = trm.complete(data[::direction], 1, bounds=None, local=True, seed=seed)
        shares.append(half_widths(fit)[::direction][520:] / (Z * np.sqrt(steps)))
    typical = np.median(shares, axis=0)
    assert typical[10:].min() > 0.6
    assert typical[10:].max() < 2


def test_a_gap_longer_than_any_held_out_gets_wider_intervals():
    truth = np.sin(np.arange(1200) / 30) + 0.01 * walk(0, 1200)
    data = np.where(np.arange(1200) % 10 == 0, np.nan, truth)
    data[500:700] = np.nan
    fit = trm.complete(data, 1, local=True, holdout="random")
    half = half_widths(fit)
    assert half[600] > 2 * half[510] > 4 * half[100]
    assert fit.expected_error > 5 * np.std(fit.held_out.predicted - fit.held_out.observed)


@pytest.mark.parametrize(("drizzle", "beside"), [(0.0, False), (0.2, False), (0.0, True)])
def test_dry_held_out_hours_do_not_prove_that_it_never_rains(drizzle, beside):
    rng, hours = np.random.default_rng(0), np.arange(720)
    rain = np.where(hours % 240 < 8, rng.gamma(2, 3, 720), drizzle * (rng.random(720) < 0.1))
    data = pd.DataFrame({"rain": rain, "level": 0.01 * np.sin(hours / 9)}).iloc[:, : 1 + beside]
    data.iloc[400:448, 0] = np.nan
    dry = np.broadcast_to((abs(hours % 240 - 100) < 15)[:, None], data.shape)
    fit = trm.complete(data, holdout=dry, periods=None)
    assert 0.4 * rain.std() < fit.expected_error < 2.5 * rain.std()
    assert fit.interval([[424, 0]], 0.95)[1] > 0.4 * rain.std()


def test_an_exact_fit_still_claims_no_error():
    x = np.linspace(0, 3, 30)
    truth = np.sin(x[:, None, None] + 2 * x[:, None]) + np.cos(x)
    fit = trm.complete(np.where(outside_blobs(truth.shape, 1, 0.3, 0), truth, np.nan), 3)
    assert fit.expected_error < 1e-4


def test_each_variable_is_covered_in_its_own_unit():
    rng = np.random.default_rng(0)
    common = scipy.ndimage.gaussian_filter1d(rng.normal(size=3000), 10) * 6
    noise = rng.normal(size=(3000, 4)) * [0.02, 0.02, 0.2, 1]
    truth = (common[:, None] + noise) * [1e6, 1e-3, 1, 50]
    hidden = rng.random(truth.shape) < 0.3
    low, high = trm.complete(pd.DataFrame(truth).mask(hidden), 2, local=True).interval()
    covered = ((low <= truth) & (truth <= high) & hidden).sum(axis=0) / hidden.sum(axis=0)
    np.testing.assert_allclose(covered, 0.9, atol=0.05)


def test_a_variable_that_saturates_is_covered_beside_easier_ones():
    rng = np.random.default_rng(0)
    waves = scipy.ndimage.gaussian_filter1d(rng.normal(size=(4500, 2)), 10, axis=0) * 6
    humidity = (92 + 10 * waves[:, 0] + 1.5 * rng.normal(size=4500)).clip(max=100)
    truth = np.c_[humidity, waves[:, [1, 1]] + 0.01 * rng.normal(size=(4500, 2))]
    lost = (rng.random((750, 3)) < 0.2).repeat(6, axis=0)
    data = pd.DataFrame(truth).mask(lost)
    fit = trm.complete(data[:2500], periods=None)
    for each, rows in (fit, slice(2500)), (fit.apply(data[2500:]), slice(2500, None)):
        low, high = each.interval()
        assert high[:, 0].max() == 100
        covered = (low <= truth[rows]) & (truth[rows] <= high)
        assert covered[lost[rows, 0], 0].mean() == pytest.approx(0.9, abs=0.06)


def test_rougher_new_data_gets_wider_intervals():
    rng = np.random.default_rng(0)
    levels = np.geomspace(0.3, 3, 12)[:, None]
    truth = scipy.ndimage.gaussian_filter1d(rng.normal(size=(12, 400)), 1.5) * levels
    data = np.where(rng.random(truth.shape) < 0.3, np.nan, truth)
    fit = trm.complete(data, 1, smooth=[1], local=True, scale=None)
    calm, rough = (fit.apply(factor * data[:, :200]).expected_error for factor in (0.5, 2))
    assert 1.7 < rough / calm < 5


def test_the_summary_says_when_few_blocks_stand_behind_a_claim():
    data = walk(0)
    data[200:350] = np.nan
    assert "Few blocks" in str(trm.complete(data, 1))
    data = np.where(np.arange(3000) % 30 < 5, np.nan, walk(0, 3000))
    assert "Few blocks" not in str(trm.complete(data, 1))


def test_a_complete_variable_counts_little():
    seen = np.random.default_rng(0).random((500, 3)) > [0, 0.1, 0.4]
    samples = samples_of("data", trm.Observations.from_dense(np.ones(seen.shape), seen))
    rng = np.random.default_rng(0)
    held = holdout.hold_out(samples, "auto", gaps.Gaps(seen, None), rng, None, 1).validation
    shares = np.bincount(held.positions[:, 1], held.weights) / held.weights.sum()
    np.testing.assert_allclose(shares, [0, 0.2, 0.8], atol=0.06)


@pytest.mark.parametrize("max_time", [math.inf, 0.0])
def test_a_large_grid_gets_blocks_and_weights_if_there_is_time(max_time):
    rng = np.random.default_rng(0)
    seen = (rng.random((1100, 50)) > 0.3).repeat(20, axis=0)
    samples = samples_of("data", trm.Observations.from_dense(np.ones(seen.shape), seen))
    split = holdout.hold_out(samples, "auto", gaps.Gaps(seen, None), rng, Clock(max_time, False))
    left = seen.copy()
    left[tuple(split.validation.positions.T)] = False
    assert len(split.validation) == pytest.approx(0.12 * seen.sum(), rel=0.02)
    assert (np.ptp(split.validation.weights) == 0) == (max_time == 0)
    depths = [
        scipy.ndimage.distance_transform_cdt(np.pad(~mask.T, [(0, 0), (1, 1)]).ravel())
        for mask in (left, seen)
    ]
    held = depths[0].reshape(50, -1)[:, 1:-1].T[tuple(split.validation.positions.T)]
    found = np.average(held, weights=split.validation.weights)
    assert found == pytest.approx(depths[1][depths[1] > 0].mean(), rel=0.15 if max_time else 0.4)
