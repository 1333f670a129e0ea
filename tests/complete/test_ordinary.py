"""Small ordinary tables, beside linear interpolation and the columns' means."""

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage

import trmanifold as trm
from trmanifold._complete.data import Data
from trmanifold._complete.models.spline import _Series
from trmanifold._data.samples import samples_of


def smooth(rng, size, width=8):
    found = scipy.ndimage.gaussian_filter1d(rng.normal(size=size), width, axis=0)
    return found / found.std(axis=0)


def errors(truth, lost):
    """Return each column's RMSE: ours, that of straight lines, and that of its mean."""
    gappy = pd.DataFrame(truth).mask(lost)
    fills = trm.fill(gappy), gappy.interpolate(limit_direction="both"), gappy.fillna(gappy.mean())
    return [np.sqrt(((x - truth) ** 2).sum() / lost.sum(axis=0)).to_numpy() for x in fills]


@pytest.mark.parametrize("rows", [60, 400])
def test_a_smooth_column_is_not_filled_like_its_noisy_neighbours(rows):
    rng = np.random.default_rng(0)
    truth = np.c_[smooth(rng, rows, 5), rng.normal(size=(rows, 3))]
    ours, lines, means = errors(truth, rng.random(truth.shape) < 0.2)
    assert ours[0] < lines[0]
    assert (ours[1:] < 1.15 * means[1:]).all()


@pytest.mark.parametrize(("rows", "count"), [(200, 40), (500, 70)])
def test_a_sparse_column_of_noise_gets_its_mean_and_spoils_no_other(rows, count):
    rng = np.random.default_rng(0)
    truth = np.c_[smooth(rng, (rows, 3)), np.zeros(rows)] + rng.normal(size=(rows, 4)) / 10
    lost = np.c_[rng.random((rows, 3)) < 0.1, rng.permutation(rows) >= count]
    ours, lines, means = errors(truth, lost)
    assert ours[3] == pytest.approx(means[3])
    assert (ours[:3] < 1.1 * lines[:3]).all()


def test_a_short_series_of_noise_is_not_interpolated():
    rng = np.random.default_rng(0)
    lost = np.arange(48)[:, None] % 6 == 3
    ours, lines, means = np.mean([errors(rng.normal(size=(48, 1)), lost) for _ in range(4)], axis=0)
    assert ours < 1.05 * means < lines


def test_a_trend_does_not_turn_back_beyond_the_last_sample():
    truth = 2.0 * np.arange(100) + np.random.default_rng(0).normal(size=100)
    ours, level, _ = errors(truth[:, None], np.arange(100)[:, None] >= 90)
    assert ours < level


@pytest.mark.parametrize("roots", [(0, 0), (0.9, 0), (0.8, 0.8)])
def test_a_spline_is_the_posterior_mean_and_has_the_likelihood_of_its_process(roots):
    rng, noise = np.random.default_rng(0), 0.3
    values, seen = rng.normal(size=30), rng.random(30) < 0.7
    values -= values[seen].mean()
    pulse = scipy.signal.lfilter([1], np.poly(roots), np.eye(1, 400)[0])
    covariance = scipy.linalg.toeplitz(np.correlate(pulse, pulse, "full")[399:429])
    known = covariance[seen][:, seen] / noise + np.eye(seen.sum())
    weights = np.linalg.solve(known, values[seen])
    samples = samples_of("data", trm.Observations.from_dense(values[:, None], seen[:, None]))
    fills, deviance = _Series(Data(samples), 0)._solved(np.array([[*roots, noise]]))
    np.testing.assert_allclose(fills[0, :30], covariance[:, seen] @ weights / noise, atol=1e-9)
    wanted = seen.sum() * np.log(values[seen] @ weights) + np.linalg.slogdet(known)[1]
    assert deviance == pytest.approx([wanted])


@pytest.mark.parametrize("steps", [(1, 1), (1, 0)], ids=["chequers", "every other row"])
def test_the_intervals_hold_on_a_lattice(steps):
    rng = np.random.default_rng(0)
    truth = smooth(rng, (40, 44), 2)
    truth = scipy.ndimage.gaussian_filter1d(truth, 2) + 0.02 * rng.normal(size=truth.shape)
    lost = np.tensordot(steps, np.indices(truth.shape), 1) % 2 == 0
    low, high = trm.complete(np.where(lost, np.nan, truth), 2, local=True).interval()
    assert ((low <= truth) & (truth <= high))[lost].mean() > 0.75


def test_a_map_is_interpolated_between_a_few_stations():
    rng = np.random.default_rng(0)
    truth = scipy.ndimage.gaussian_filter(rng.normal(size=(60, 70)), 7)
    seen = rng.random(truth.shape) < 0.02
    theirs = scipy.interpolate.griddata(np.argwhere(seen), truth[seen], (*np.indices(seen.shape),))
    ours, inside = trm.fill(np.where(seen, truth, np.nan)), ~np.isnan(theirs)
    assert np.abs(ours - truth)[inside].mean() < np.abs(theirs - truth)[inside].mean()
