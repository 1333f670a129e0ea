"""Clouds, outages and lost days, on fields whose best possible fill is known."""

import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.ndimage
from gap_cases import outside_blobs
from hypothesis import given, settings
from hypothesis import strategies as st

import trmanifold as trm
from trmanifold._complete.statistics import dense
from trmanifold._complete.validate import gaps, holdout
from trmanifold._data.samples import samples_of


def rmse(filled, truth, hidden):
    return np.sqrt(np.mean((filled - truth)[hidden] ** 2))


def smooth_field(shape, widths, seed=0):
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths)
    return field / field.std()


def split(seen, exists=None):
    samples = samples_of("data", trm.Observations.from_dense(np.ones(seen.shape), seen))
    return holdout.like_gaps(samples, gaps.Gaps(seen, exists), np.random.default_rng(0))


@pytest.fixture(scope="module")
def cloudy():
    shape = (8, 40, 44)
    truth = smooth_field(shape, (0, 3, 3)) + 0.2 * smooth_field(shape, (0, 1, 1), seed=1)
    seen = outside_blobs(shape, (0, 2, 2), 0.35, seed=2)
    return truth, seen, trm.complete(np.where(seen, truth, np.nan))


def test_beats_interpolation_and_its_own_ring_under_clouds(cloudy):
    truth, seen, fit = cloudy
    rival = truth.copy()
    for image, clear in zip(rival, seen, strict=True):
        spline = scipy.interpolate.RBFInterpolator(np.argwhere(clear), image[clear])
        image[~clear] = spline(np.argwhere(~clear))
    assert rmse(fit.filled(), truth, ~seen) < 1.02 * rmse(rival, truth, ~seen)
    assert rmse(fit.filled(), truth, ~seen) < 0.9 * rmse(fit.ring.full(), truth, ~seen)
    np.testing.assert_array_equal(fit.predict(np.argwhere(~seen)), fit.filled()[~seen])


def test_expects_the_error_that_it_makes(cloudy):
    truth, seen, fit = cloudy
    assert 1 / 1.3 < fit.expected_error / rmse(fit.filled(), truth, ~seen) < 1.3
    assert "in the shape of the gaps" in str(fit)
    flattered = trm.complete(np.where(seen, truth, np.nan), 3, holdout="random")
    _, observed, predicted = flattered.held_out
    made = rmse(flattered.filled(), truth, ~seen)
    assert rmse(predicted, observed, ...) < made / 2
    assert flattered.expected_error > 1.5 * rmse(predicted, observed, ...)  # the clouds are deeper


def test_held_out_samples_lie_as_deep_as_the_gaps(cloudy):
    seen = cloudy[1]
    held = split(seen)

    def depths(mask):
        return np.stack([scipy.ndimage.distance_transform_edt(~clear) for clear in mask])

    found = depths(dense(held.train, True))[tuple(held.validation.positions.T)]
    assert np.average(found, weights=held.validation.weights) == pytest.approx(
        depths(seen)[~seen].mean(), rel=0.1
    )


@pytest.mark.parametrize(("level", "slack"), [(0.5, 0.07), (0.9, 0.05), (0.99, 0.02)])
def test_intervals_cover(cloudy, level, slack):
    truth, seen, fit = cloudy
    low, high = fit.interval(level=level)
    assert np.mean(((low <= truth) & (truth <= high))[~seen]) == pytest.approx(level, abs=slack)
    assert (low[seen] == truth[seen]).all()
    assert (high[seen] == truth[seen]).all()
    ends = fit.interval(np.argwhere(~seen), level)
    np.testing.assert_allclose(ends, [low[~seen], high[~seen]], atol=1e-6)


def test_intervals_widen_deep_in_a_hole(cloudy):
    _, seen, fit = cloudy
    low, high = fit.interval()
    depth = np.stack([scipy.ndimage.distance_transform_edt(~clear) for clear in seen])
    assert (high - low)[depth >= 3].mean() > 2 * (high - low)[depth == 1].mean()


def test_a_level_needs_enough_held_out_samples():
    fit = trm.complete(np.random.default_rng(0).normal(size=(12, 10)), 1)
    assert fit.validation_samples == 12
    assert np.isfinite(fit.interval([[0, 0]], 0.9)).all()
    with pytest.raises(ValueError, match="at least 19 held-out samples"):
        fit.interval(level=0.95)
    with pytest.raises(ValueError, match="level must be"):
        fit.interval(level=90)


def test_a_fit_predicts_the_same_after_saving(cloudy, tmp_path):
    fit = cloudy[2]
    trm.save(tmp_path / "fit.npz", fit)
    loaded = trm.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(loaded.filled(), fit.filled())
    np.testing.assert_array_equal(loaded.interval(level=0.8), fit.interval(level=0.8))
    assert (repr(loaded), loaded.expected_error) == (repr(fit), fit.expected_error)


def test_scattered_gaps_get_a_random_tenth_however_uneven():
    rng = np.random.default_rng(0)
    seen = rng.random((200, 150)) < rng.beta(1, 3, (200, 1)) * rng.beta(2, 2, 150)
    held = split(seen)
    assert held.kind.startswith("at random")
    assert len(held.validation) == pytest.approx(0.1 * seen.sum(), rel=0.01)


@pytest.mark.parametrize("scattered", [0.0, 0.4])
def test_lost_days_are_imitated_by_whole_days(scattered):
    rng = np.random.default_rng(0)
    seen = (rng.random((20, 15, 1)) > 0.3) & (rng.random((20, 15, 24)) >= scattered)
    held = split(seen)
    left = dense(held.train, True).any(axis=2)
    emptied = ~left[tuple(held.validation.positions[:, :2].T)]
    lost = (~seen.any(axis=2)).sum() * 24 / (~seen).sum()  # the share among the real gaps
    assert np.average(emptied, weights=held.validation.weights) == pytest.approx(lost, rel=0.3)


def test_a_single_outage_is_imitated_several_times():
    seen = np.ones((1000, 3), bool)
    seen[500:510, 1] = False
    assert len(split(seen).validation) > 100


@pytest.mark.parametrize("lost", [slice(520, None), slice(200, 350)])
def test_a_gap_too_large_to_repeat_is_imitated_by_parts_that_lie_apart(lost):
    seen = np.ones((600, 1), bool)
    seen[lost] = False
    held = split(seen)
    assert scipy.ndimage.label(dense(held.validation, True))[1] >= 3
    assert len(held.validation) < seen.sum() / 3


@settings(derandomize=True, max_examples=40, deadline=None, database=None)
@given(st.lists(st.integers(1, 12), min_size=2, max_size=4), st.floats(0, 0.9), st.integers(0, 99))
def test_a_split_partitions_the_samples_and_empties_no_slice(shape, share, seed):
    seen = outside_blobs((*shape[:-1], shape[-1] + 8), 1.5, share, seed)
    seen.flat[:2] = True
    held = split(seen)
    train, validation = dense(held.train, True), dense(held.validation, True)
    assert (train ^ validation == seen).all()
    assert train.any()
    assert validation.any()
    for mode in range(seen.ndim):
        others = tuple(set(range(seen.ndim)) - {mode})
        if seen.any(others).all() and not held.is_random:
            assert train.any(others).all()


@settings(derandomize=True, max_examples=20, deadline=None, database=None)
@given(st.integers(2, 9), st.integers(0, 99))
def test_remoteness_is_the_distance_along_a_fibre(size, seed):
    seen = np.random.default_rng(seed).random((size, 4)) < 0.3
    for (i, j), found in np.ndenumerate(np.exp(gaps.distances(seen, 0))):
        steps = np.flatnonzero(seen[:, j]) - i
        sides = [
            max(abs(side).min(), 1) for side in (steps[steps <= 0], steps[steps >= 0]) if len(side)
        ]
        assert found == pytest.approx(2 / (sum(1 / side for side in sides) or 1 / size), rel=1e-5)


@pytest.mark.filterwarnings("ignore:Some slices")
def test_land_is_not_imitated_and_stays_nan():
    shape = (12, 20, 22)
    sea, truth = outside_blobs(shape[1:], 3, 0.3, seed=0), 5 + smooth_field(shape, (1, 3, 3))
    seen = sea & outside_blobs(shape, (0, 2, 2), 0.3, seed=1)
    for exists in None, np.broadcast_to(sea, shape):
        assert dense(split(seen, exists).train, True).any(axis=0)[sea].mean() > 0.98
    data = np.where(seen, truth, np.where(sea, np.nan, 0))  # land is written as 0
    fit = trm.complete(data, 2, where=sea)
    for tensor in fit.filled(), *fit.interval():
        assert (np.isnan(tensor) == ~sea).all()
    assert np.isnan(fit.predict([[0, *np.argwhere(~sea)[0]]])).all()
    assert (fit.samples, "fibres" in str(fit)) == (seen.sum(), False)
    unaware = trm.complete(np.where(seen, truth, np.nan), 2)
    assert f"mode 0, fibres without any sample: {(~seen.any(0)).sum()}." in str(unaware)


def test_a_mask_chooses_the_held_out_samples():
    data, mask = smooth_field((9, 10), 2), np.arange(10) == 3
    mask = mask & (np.arange(9) < 6)[:, None]
    assert trm.complete(data, 1, holdout=mask).validation_samples == 6
    for useless in mask & False, mask | True:
        with pytest.raises(ValueError, match="holdout covers"):
            trm.complete(data, holdout=useless)


def test_a_named_model_is_the_prediction(cloudy):
    truth, seen, _ = cloudy
    data = np.where(seen, truth, np.nan)[:3]
    plain, local = (trm.complete(data, 2, smooth=None, local=flag) for flag in ("auto", True))
    np.testing.assert_array_equal(plain.filled()[~seen[:3]], plain.ring.full()[~seen[:3]])
    assert local.rank == (2, 2, 2)
    assert (
        rmse(local.filled(), truth[:3], ~seen[:3]) < rmse(plain.filled(), truth[:3], ~seen[:3]) / 2
    )


def test_says_when_the_ring_serves_alone():
    rng = np.random.default_rng(0)
    indices = np.stack([rng.permutation(4000) % 400 for _ in range(4)], axis=1)
    fit = trm.complete(trm.Observations(indices, rng.random(4000), (400,) * 4), 1, local=True)
    assert "none, as the grid is too large" in str(fit)


@pytest.mark.parametrize("smooth", ["auto", ["day"]])
@pytest.mark.filterwarnings("ignore:.*absent")
def test_uneven_days_keep_their_spacing(smooth):
    days = pd.DatetimeIndex(["2024-01-11", "2024-01-02", "2024-01-01"], name="day")
    frame = pd.DataFrame({"a": [11, np.nan, 1], "b": [110, np.nan, 10]}, days)
    for data in frame, frame["a"], frame.sort_index().asfreq("D"):
        filled = np.ravel(trm.fill(data, smooth=smooth).loc["2024-01-02"])
        np.testing.assert_allclose(filled, [2, 20][: len(filled)], rtol=0.02)


def test_smoothing_follows_the_natural_order_or_says_that_it_knows_none():
    weeks = sorted(f"week {k}" for k in range(1, 13))
    number = np.array([int(week[5:]) for week in weeks], float)
    frame = pd.DataFrame(np.where(number == 2, np.nan, number)[:, None] * np.arange(1, 9), weeks)
    assert trm.fill(frame, smooth=[0]).loc["week 2", 0] == pytest.approx(2, abs=0.25)
    with pytest.warns(UserWarning, match="no known order"):
        trm.complete(frame.set_axis([c * 3 for c in "qwertzuiopkl"]), 1, smooth=[0])


def test_a_single_series():
    truth = np.sin(np.arange(400) / 9) + 0.02 * np.random.default_rng(0).normal(size=400)
    hidden = np.arange(400) % 50 >= 42
    hidden[-8:] = False
    fit = trm.complete(np.where(hidden, np.nan, truth))
    assert fit.shape == fit.filled().shape == fit.interval()[0].shape == (400,)
    lines = np.interp(np.arange(400), np.flatnonzero(~hidden), truth[~hidden])
    assert rmse(fit.filled(), truth, hidden) < 0.7 * rmse(lines, truth, hidden)
    assert fit.predict([45]) == fit.predict([[45]]) == fit.filled()[45]
    assert trm.fill(np.array([1, 2, np.nan, 4]))[2] == pytest.approx(3, abs=0.01)


def test_the_outages_of_two_columns_are_imitated():
    rng = np.random.default_rng(0)
    walks = rng.normal(size=(530, 2)).cumsum(axis=0)
    for column, start in enumerate((10, 45)):
        walks[(np.arange(530) - start) % 70 < 8, column] = np.nan
    assert "in the shape of the gaps" in str(trm.complete(walks, 1))
