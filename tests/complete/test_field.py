"""The local field, its steering and the smoother, against dense formulas and known fields."""

import numpy as np
import pytest
import scipy.ndimage
from gap_cases import outside_blobs

import trmanifold as trm
from trmanifold._complete.models.covariance import Covariance
from trmanifold._complete.models.kriging import Kriging
from trmanifold._complete.models.steered import SteeredLearner


def rmse(filled, truth, hidden):
    return np.sqrt(np.mean((filled - truth)[hidden] ** 2))


def smooth_field(shape, widths, seed=0):
    field = scipy.ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), widths)
    return field / field.std()


def matrix_of(covariance, shape):
    size = np.prod(covariance.shape)
    matrix = covariance.filter(np.eye(size).reshape(size, *covariance.shape), covariance.spectrum)
    return matrix.reshape(covariance.shape * 2)[tuple(map(slice, shape * 2))]


@pytest.mark.parametrize("noise", [0.0, 0.1])
def test_kriging_agrees_with_the_dense_formula(noise):
    rng, shape = np.random.default_rng(0), (3, 70)
    values, seen = rng.normal(size=shape), rng.random(shape) < 0.6
    doubt = rng.choice([0, 0.01, 1, 100], shape)
    covariance = Covariance.first(shape, (1,), 1.5).on(np.zeros(1, np.float32))
    kriging = Kriging.of(covariance, noise, (1,), seen, doubt if noise else None)
    found, _ = kriging.solve(kriging.padded(values), kriging.start(values, bool), 900, 0, bool)
    matrix = matrix_of(covariance, shape)
    weights = np.linalg.solve(matrix[seen][:, seen] + noise * np.diag(doubt[seen]), values[seen])
    np.testing.assert_allclose(kriging.cropped(found), matrix[:, :, seen] @ weights, atol=3e-3)


@pytest.mark.parametrize("steps", [(2, 1), (1, 2), (2, 2)])
def test_a_thinned_covariance_is_that_of_the_entries_kept(steps):
    rng, kept = np.random.default_rng(0), tuple(slice(None, None, step) for step in steps)
    spectrum = 0.1 + np.abs(np.fft.rfft2(rng.normal(size=(6, 8)))) ** 2  # with slanted waves
    fine = Covariance((6, 8), (0, 1), {}, spectrum)
    (coarse, gains), matrix = fine.thinned(kept), matrix_of(fine, fine.shape)
    np.testing.assert_allclose(matrix_of(coarse, coarse.shape), matrix[kept * 2], atol=1e-9)
    comb = np.zeros(fine.shape)
    comb[kept] = rng.normal(size=coarse.shape)
    weights = np.linalg.tensorsolve(matrix[kept * 2], comb[kept])
    expected = np.tensordot(matrix[(..., *kept)], weights)
    np.testing.assert_allclose(fine.filter(comb[None], gains)[0], expected, atol=1e-9)


def test_coarse_grids_settle_a_wide_gap_sooner_than_many_steps():
    values, seen = smooth_field((128, 128), 12), outside_blobs((128, 128), (9, 9), 0.4, seed=1)
    covariance = Covariance.first(values.shape, (0, 1), 2).on(np.zeros(1, np.float32))
    kriging = Kriging.of(covariance, 0, (0, 1), seen, None)

    def solved(start, steps):
        return kriging.cropped(kriging.solve(kriging.padded(values), start, steps, 0, bool)[0])

    start = kriging.start(values, bool)
    exact, plain = solved(start, 600), solved(kriging._smoothed(values), 40)
    assert rmse(solved(start, 10), exact, ~seen) < rmse(plain, exact, ~seen)


@pytest.mark.parametrize("old", [(40, 2), (150, 2)])
@pytest.mark.parametrize("size", [30, 63, 250])
def test_a_covariance_keeps_its_roughness_at_another_size(old, size):
    def roughness(covariance, size):
        line = matrix_of(covariance, (size, 1))[:, 0, :, 0]
        return [np.diff(np.diff(line, n, 0), n, 1)[size // 2, size // 2] for n in (1, 2)]

    first = Covariance.first(old, (0,), 1.5)
    carried = first.for_slices(0, size, is_ordered=True, is_centred=False)
    np.testing.assert_allclose(roughness(carried, size), roughness(first, old[0]), rtol=0.2)


def test_a_single_new_slice_has_the_variance_of_an_old_one():
    first = Covariance.first((150, 2), (0,), 1.5)
    carried = first.for_slices(0, 1, is_ordered=True, is_centred=False)
    np.testing.assert_allclose(matrix_of(carried, (1, 2)), matrix_of(first, (1, 2)), 0.2, 1e-6)


@pytest.mark.parametrize("months", [1, 5])
def test_new_months_depart_from_the_usual_map_also_after_saving(months, tmp_path):
    shape = (20 + months, 20, 22)
    truth = 3 * smooth_field(shape[1:], 0.5, seed=1) + smooth_field(shape, (0, 2, 2))
    data = np.where(outside_blobs(shape, (0, 1, 1), 0.3, seed=2), truth, np.nan)
    fit = trm.complete(data[:20], 1, smooth=(1, 2), local=True)
    trm.save(tmp_path / "fit.npz", fit)
    filled, again = (x.apply(data[20:]).filled() for x in (fit, trm.load(tmp_path / "fit.npz")))
    np.testing.assert_array_equal(filled, again)
    assert rmse(filled, truth[20:], np.isnan(data[20:])) < 0.5


def test_learns_a_slanted_wave_that_cosines_cannot_hold():
    x, t = np.ogrid[:70, :90]
    truth = smooth_field(300, 4)[x + 2 * t]
    seen = np.broadcast_to(np.random.default_rng(0).random(90) < 0.4, truth.shape)
    fit = trm.complete(np.where(seen, truth, np.nan), 2, smooth=(0, 1), local=True)
    lines = [np.interp(t[0], t[0, seen[0]], row[seen[0]]) for row in truth]
    assert rmse(fit.filled(), truth, ~seen) < 0.7 * rmse(lines, truth, ~seen)


@pytest.mark.parametrize(("ticks", "gain"), [(None, 0.85), (600, 0.95)])
@pytest.mark.usefixtures("ticking_clock")
def test_edges_are_carried_across_holes(ticks, gain):
    x, y = np.ogrid[:72, :72]
    truth = np.tanh(3 * np.sin(np.hypot(x - 36, y - 36) / 2.5))
    seen = outside_blobs(truth.shape, 1.5, 0.25, seed=0)
    data = np.where(seen, truth, np.nan)
    steered = trm.complete(data, 1, smooth=(0, 1), local=True, max_time=ticks)
    assert steered.timed_out == bool(ticks)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(SteeredLearner, "declines", lambda *_: "off")
        plain = trm.complete(data, 1, smooth=(0, 1), local=True, max_time=ticks)
    assert rmse(steered.filled(), truth, ~seen) < gain * rmse(plain.filled(), truth, ~seen)
