"""Filling new slices with the models of an earlier fit."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
import xarray as xr
from gap_cases import outside_blobs

import trmanifold as trm

FOLDER = Path(__file__).parent


def hide(array, share, seed=0):
    return np.where(np.random.default_rng(seed).random(array.shape) < share, np.nan, array)


def rmse(filled, truth, gappy):
    return np.sqrt(np.mean(np.asarray(filled - truth)[np.isnan(np.asarray(gappy))] ** 2))


@pytest.fixture(scope="module")
def weather():
    """Hourly variables in their own units, which share a slow and a daily signal."""
    rng, hours = np.random.default_rng(0), np.arange(720)
    slow = scipy.ndimage.gaussian_filter1d(rng.normal(size=720), 10)
    signal = slow / slow.std() + np.sin(hours * np.pi / 12) + 0.3 * rng.normal(size=720)
    values = (signal[:, None] + 0.1 * rng.normal(size=(720, 4))) * [4, 3, -600, -9]
    times = pd.date_range("2024-01-01", periods=720, freq="h")
    truth = pd.DataFrame(values + np.array([15, 8, 101300, 60]), times, ["t", "dew", "p", "rh"])
    gappy = truth.mask(np.isnan(hide(values, 0.15)))
    return truth, gappy, trm.complete(gappy.iloc[:480])


@pytest.mark.parametrize("mode", [0, 1, 2])
def test_new_slices_of_an_exact_ring_are_exact(mode):
    truth = trm.TensorRing.random((16, 16, 16), 2, seed=0).full()
    (old, new), wanted = np.split(hide(truth, 0.5), [11], mode), np.split(truth, [11], mode)[1]
    applied = trm.complete(old, 2).apply(new)
    np.testing.assert_allclose(applied.filled(), wanted, rtol=1e-7)
    np.testing.assert_allclose(applied.ring.full(), wanted, rtol=1e-7)
    assert (applied.shape, applied.rank, applied.held_out) == (new.shape, (2, 2, 2), None)


def test_later_rows_are_filled_about_as_well_as_by_a_new_fit(weather):
    truth, gappy, fit = weather
    truth, gappy, units = truth.iloc[480:], gappy.iloc[480:], truth.std()
    applied = fit.apply(gappy)
    ours, fresh = (
        rmse(f / units, truth / units, gappy) for f in (applied.to_pandas(), trm.fill(gappy))
    )
    assert ours < 1.1 * fresh  # so few gaps leave each error uncertain by 6%
    low, high = applied.interval()
    assert 0.8 < ((low <= truth) & (truth <= high)).to_numpy()[gappy.isna()].mean() < 0.98


def test_one_new_row_follows_its_other_columns(weather):
    truth, _, fit = weather
    rows = [truth.iloc[[k]] for k in range(500, 720, 20)]
    misses = [fit.apply(row.assign(t=np.nan)).filled()[0, 0] - row["t"].item() for row in rows]
    assert np.sqrt(np.mean(np.square(misses))) < 0.3 * truth["t"].std()


def test_columns_are_matched_by_label_and_come_back_in_the_callers_order(weather, tmp_path):
    _, gappy, fit = weather
    new, names = gappy.iloc[480:540], ["rh", "t", "p", "dew"]
    plain, turned = fit.apply(new), fit.apply(new[names])
    trm.save(tmp_path / "fit.npz", turned)
    for other in turned, trm.load(tmp_path / "fit.npz"), turned.apply(new[names]):
        found = other.to_pandas(interval=0.8)
        for end in "value", "low", "high":
            wanted = plain.to_pandas(interval=0.8)[end][names]
            pd.testing.assert_frame_equal(found[end], wanted, rtol=1e-4)
        np.testing.assert_allclose(other.predict([[3, 0]]), plain.predict([[3, 3]]), rtol=1e-4)
        np.testing.assert_allclose(other.ring.full(), plain.ring.full()[:, [3, 0, 2, 1]], rtol=1e-4)


def test_a_saved_or_pickled_fit_applies_alike(weather, tmp_path):
    _, gappy, fit = weather
    trm.save(tmp_path / "fit.npz", fit)
    for other in trm.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit)):
        found, wanted = (each.apply(gappy.iloc[600:]).interval() for each in (other, fit))
        np.testing.assert_allclose(found, wanted, rtol=1e-6)
        np.testing.assert_array_equal(other.held_out.predicted, fit.held_out.predicted)


def test_other_months_keep_the_land_and_the_codes():
    shape = (16, 24, 26)
    truth = scipy.ndimage.gaussian_filter(np.random.default_rng(0).normal(size=shape), (0, 3, 3))
    sea, clear = outside_blobs(shape[1:], 3, 0.2, seed=1), outside_blobs(shape, (0, 2, 2), 0.3, 2)
    data = xr.DataArray(np.where(clear, truth, -999), {"month": range(16)}, ("month", "y", "x"))
    filled = trm.complete(data[:12], where=sea, missing=-999).apply(data[12:]).to_xarray()
    assert (filled.isnull() == ~sea).all()
    assert list(filled.month) == [12, 13, 14, 15]
    assert np.abs(filled - truth[12:]).where(~clear[12:]).mean() < 0.25 * truth.std()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.rename(columns={"p": "wind"}), "'wind' in 'columns'"),
        (lambda table: table.drop(columns="p"), "lacks 'p'"),
        (lambda table: table.to_numpy()[:, :3], r"shape \(480, 3\)|\(9, 3\)"),
        (lambda table: table.iloc[0].to_numpy(), "single row"),
    ],
)
def test_data_that_does_not_match_is_named(weather, change, message):
    with pytest.raises(ValueError, match=message):
        weather[2].apply(change(weather[1].iloc[480:489]))


def test_predict_past_the_end_points_to_apply(weather):
    with pytest.raises(ValueError, match=r"480 in mode 0.*fit\.apply"):
        weather[2].predict([[480, 0]])


@pytest.mark.parametrize("version", [1, 2])
def test_an_old_fit_says_to_fit_again(version):
    fit = trm.load(FOLDER / f"version_{version}_fit.npz")
    assert fit.held_out is None
    with pytest.raises(ValueError, match="Fit again"):
        fit.apply(fit.filled())


def test_the_held_out_samples_give_the_reported_error():
    truth = trm.TensorRing.random((12, 12, 12), 2, seed=0).full()
    data = hide(truth + 0.1 * np.random.default_rng(1).normal(size=truth.shape), 0.5)
    fit = trm.complete(data, 2)
    indices, observed, predicted = fit.held_out
    np.testing.assert_array_equal(observed, data[tuple(indices.T)])
    error = np.linalg.norm(predicted - observed) / np.linalg.norm(observed)
    assert (len(indices), error) == (fit.validation_samples, pytest.approx(fit.validation_error))


class Quartic(trm.Loss):
    def value(self, predictions, observed):
        return (predictions - observed) ** 2 / 2 + (predictions - observed) ** 4 / 4

    def derivative(self, predictions, observed):
        return (predictions - observed) + (predictions - observed) ** 3


def test_a_loss_of_ones_own_applies_until_it_is_saved(tmp_path):
    truth = trm.TensorRing.random((12, 8, 8), 1, seed=0).full()
    fit = trm.complete(hide(truth, 0.3)[:9], 1, loss=Quartic())
    np.testing.assert_allclose(fit.apply(hide(truth, 0.3)[9:]).filled(), truth[9:], rtol=1e-4)
    trm.save(tmp_path / "fit.npz", fit)
    with pytest.raises(ValueError, match="Fit the data again"):
        trm.load(tmp_path / "fit.npz").apply(truth[9:])


def test_a_fit_is_applied_along_one_mode_only():
    truth = trm.TensorRing.random((8, 7, 6), 1, seed=0).full()
    applied = trm.complete(truth[:, :4, :5], 1).apply(truth[:, 4:, :5])
    with pytest.raises(ValueError, match=r"along mode 1.*mode 2"):
        applied.apply(truth[:, 4:])


def test_empty_rows_do_not_draw_new_ones_towards_zero():
    generator = np.random.default_rng(0)
    truth = np.outer(300 + generator.normal(size=120), [1.0, 1.1, 1.2])
    gappy = np.where(np.arange(120)[:, None] % 3 == 1, np.nan, truth)
    with pytest.warns(UserWarning, match="no samples"):
        fit = trm.complete(gappy[:90], 1, regularization=1e-3, smooth=None)
    assert np.abs(fit.apply(gappy[90:]).filled() - truth[90:]).max() < 6


def test_one_new_row_does_not_claim_the_error_of_a_short_gap():
    generator = np.random.default_rng(0)
    walks = generator.normal(size=(400, 2)).cumsum(axis=0)
    fit = trm.complete(np.where(generator.random((400, 2)) < 0.1, np.nan, walks), scale=1)
    low, high = fit.apply([[walks[-1, 0], np.nan]]).interval()
    assert high[0, 1] - low[0, 1] > 2 * walks[:, 1].std()


def test_a_day_without_any_sample_gets_the_usual_one(weather, tmp_path):
    truth, gappy, fit = weather
    trm.save(tmp_path / "fit.npz", fit.apply(gappy.iloc[480:504] * np.nan))
    applied, day = trm.load(tmp_path / "fit.npz"), truth.iloc[480:504]
    assert (abs(applied.to_pandas().mean() - truth[:480].mean()) < 0.3 * truth.std()).all()
    low, high = applied.interval()
    assert ((low <= day) & (day <= high)).mean(axis=None) > 0.8
    assert applied.sample(2).shape == (2, 24, 4)
    with pytest.raises(ValueError, match=r"empty.*\(0, 4\)"):
        fit.apply(gappy.iloc[:0])


@pytest.mark.parametrize("empty", [slice(1), slice(None)], ids=["one", "all"])
def test_an_exact_fit_claims_nothing_of_a_new_slice_without_samples(empty):
    truth = trm.TensorRing.random((24, 9, 9), 2, seed=0).full()
    new = hide(truth[20:], 0.3)
    new[empty] = np.nan
    applied = trm.complete(hide(truth[:20], 0.3), 2).apply(new)
    np.testing.assert_allclose(applied.filled()[0], truth[:20].mean(axis=0), atol=1e-3)
    half = np.subtract(*applied.interval()[::-1])[0].mean() / 2
    assert 1 < half / np.sqrt(truth.var(axis=0).mean()) < 5
