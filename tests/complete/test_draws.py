"""Joint draws: what they keep, how they spread, and whether totals are covered."""

import pickle

import numpy as np
import pandas as pd
import pytest
import scipy.ndimage
from gap_cases import outside_blobs

import trmanifold as trm
from trmanifold._complete.uncertainty.copula import _lattice


def covered(totals, truth):
    low, high = np.quantile(totals, [0.05, 0.95], axis=0)
    return np.mean((low <= truth) & (truth <= high))


@pytest.fixture(scope="module")
def cloudy():
    rng = np.random.default_rng(0)
    truth = 10 * scipy.ndimage.gaussian_filter(rng.normal(size=(60, 20, 24)), (0, 2, 2))
    truth += 0.1 * rng.normal(size=truth.shape)
    seen = outside_blobs(truth.shape, (0, 2, 2), 0.4, seed=1)
    fit = trm.complete(np.where(seen, truth, np.nan), 1, smooth=(1, 2), local=True)
    return truth, seen, fit, fit.sample(200)


def test_draws_keep_the_samples_and_spread_as_the_intervals_say(cloudy):
    truth, seen, fit, draws = cloudy
    assert draws.shape == (200, *truth.shape)
    assert (draws[:, seen] == truth[seen]).all()
    for level in 0.5, 0.9, 0.99:
        low, high = fit.interval(level=level)
        assert np.mean((draws < low)[:, ~seen]) == pytest.approx((1 - level) / 2, rel=0.1)
        assert np.mean((draws > high)[:, ~seen]) == pytest.approx((1 - level) / 2, rel=0.1)


def test_the_total_of_each_scene_is_covered(cloudy):
    truth, _, _, draws = cloudy
    assert 0.8 <= covered(draws.sum(axis=(2, 3)), truth.sum(axis=(1, 2))) <= 0.97
    independent = np.random.default_rng(0).permuted(draws, axis=0)
    assert covered(independent.sum(axis=(2, 3)), truth.sum(axis=(1, 2))) < 0.6


def test_neighbouring_errors_go_together_as_the_true_ones_do(cloudy):
    truth, seen, fit, draws = cloudy
    pairs = ~seen[..., 1:] & ~seen[..., :-1]
    drawn, true = (
        np.corrcoef(errors[..., 1:][..., pairs].ravel(), errors[..., :-1][..., pairs].ravel())[0, 1]
        for errors in (draws[:20] - fit.filled(), truth - fit.filled())
    )
    assert drawn == pytest.approx(true, abs=0.15)


def test_indices_may_repeat_and_be_observed(cloudy):
    truth, seen, fit, draws = cloudy
    gap, known = np.argwhere(~seen)[50], np.argwhere(seen)[7]
    some = fit.sample(400, [gap, known, gap, known])
    assert (some[:, 0] == some[:, 2]).all()
    assert (some[:, [1, 3]] == truth[tuple(known)]).all()
    assert some[:, 0].std() == pytest.approx(draws[:, *gap].std(), rel=0.25)
    assert (fit.sample(2, [known]) == truth[tuple(known)]).all()


def test_a_seed_gives_the_same_draws_also_after_saving(cloudy, tmp_path):
    _, _, fit, draws = cloudy
    trm.save(tmp_path / "fit.npz", fit)
    for other in trm.load(tmp_path / "fit.npz"), pickle.loads(pickle.dumps(fit)):
        np.testing.assert_array_equal(other.sample(2), draws[:2])
    assert (fit.sample(1, seed=1) != draws[:1]).any()


def test_an_applied_fit_draws_its_own_gaps(cloudy):
    truth, seen, fit, _ = cloudy
    clear = seen[::-1][:30]
    draws = fit.apply(np.where(clear, truth[:30], np.nan)).sample(100)
    assert (draws[:, clear] == truth[:30][clear]).all()
    assert covered(draws.sum(axis=(2, 3)), truth[:30].sum(axis=(1, 2))) >= 0.75


def test_totals_over_short_and_long_outages_are_covered():
    rng = np.random.default_rng(0)
    truth = rng.normal(size=(200, 60)).cumsum().reshape(200, 60)
    lengths = np.tile([3, 25], 100)[:, None]
    lost = (np.arange(60) >= 20) & (np.arange(60) < 20 + lengths)
    fit = trm.complete(np.where(lost, np.nan, truth).ravel(), 1, local=True, bounds=None)
    totals = fit.sample(200).reshape(200, 200, 60).sum(axis=2)
    for kind in 0, 1:
        assert 0.8 <= covered(totals[:, kind::2], truth.sum(axis=1)[kind::2]) <= 0.98


def test_the_total_beyond_the_end_of_a_walk_hangs_together_as_theory_says():
    found = []
    for seed in range(3):
        data = np.r_[np.random.default_rng(seed).normal(size=520).cumsum(), [np.nan] * 80]
        draws = trm.complete(data, 1, local=True, bounds=None).sample(300)[:, 520:]
        found.append(draws.sum(axis=1).var() / draws.std(axis=0).sum() ** 2)
    assert np.mean(found) == pytest.approx(3 / 4, abs=0.15)  # n³ / 3 over (2 n^1.5 / 3)²


def test_a_sparse_ring_draws_independent_noise_within_its_bounds():
    rng = np.random.default_rng(0)
    indices = np.unique(rng.integers(40, size=(6000, 4)), axis=0)
    rng.shuffle(indices)
    values = (3 + 0.5 * rng.normal(size=len(indices))).clip(2, 4)
    fit = trm.complete(trm.Observations(indices[500:], values[500:], (40,) * 4), 1, bounds=(2, 4))
    draws = fit.sample(300, indices[:500])
    assert (draws.min(), draws.max()) == (2, 4)
    assert draws.std(axis=0).mean() == pytest.approx(values.std(), rel=0.1)
    assert draws.sum(axis=1).std() == pytest.approx(values.std() * 500**0.5, rel=0.35)


def test_draws_keep_each_kind():
    rng, hours = np.random.default_rng(0), np.arange(500)
    table = pd.DataFrame(
        {
            "log": np.exp(3 * np.sin(hours / 20) + 0.3 * rng.normal(size=500)),
            "degrees": (30 * np.sin(hours / 15) + 10 * rng.normal(size=500)) % 360,
            "cumulative": rng.random(500).cumsum(),
            "intermittent": (np.sin(hours / 7) + 0.3 * rng.normal(size=500) - 0.6).clip(0),
            "discrete": 1.0 * (np.sin(hours / 9) + 0.5 * rng.normal(size=500) > 0),
        }
    )
    lost = (rng.random((100, 5)) < 0.2).repeat(5, axis=0)
    fit = trm.complete(table.mask(lost), kind={name: name for name in table})
    log, degrees, total, rain, state = np.moveaxis(fit.sample(50), 2, 0)
    assert log.min() >= 0
    assert np.mean(log > 0) > 0.99
    assert (abs(degrees - 180) <= 180).all()
    assert np.mean(abs(degrees - 180) > 90) > 0.97
    assert (np.diff(total) >= 0).all()
    assert np.mean(rain[:, lost[:, 3]] == 0) > 0.2
    assert set(state.ravel()) == {0, 1}
    for kind, gaps in zip((log, degrees, total, rain, state), lost.T, strict=True):
        assert np.mean(np.ptp(kind[:, gaps], axis=0) > 0) > 0.3


def test_the_tail_of_rain_does_not_swamp_its_total():
    rng = np.random.default_rng(0)
    rain = (rng.random(400) < 0.1).repeat(5) * rng.lognormal(0, 1.5, 2000)
    lost = (rng.random(250) < 0.2).repeat(8)
    draws = trm.complete(np.where(lost, np.nan, rain), periods=None).sample(200)[:, lost]
    assert draws.max() < 2 * rain.max()
    assert np.median(draws) < rain.mean()


@pytest.mark.parametrize("length", [3.0, 9.0])
def test_a_lattice_has_unit_variance_and_the_correlation_that_is_fitted(length):
    places = np.argwhere(np.ones((90, 2, 2)))
    matrix = _lattice(places, np.array([length, 0, np.inf])).toarray()
    found = (matrix @ matrix.T).reshape(90, 2, 2, 90, 2, 2)
    np.testing.assert_allclose(np.diag(matrix @ matrix.T), 1, rtol=1e-6)
    assert not found[:, 0, :, :, 1, :].any()
    for lag in range(1, 20):
        mean = np.diagonal(found[:, 0, 0, :, 0, 1], lag).mean()
        assert mean == pytest.approx(np.exp(-1.35 * (lag / length) ** 2), abs=0.05)


def test_says_what_cannot_be_drawn(cloudy):
    with pytest.raises(ValueError, match="count"):
        cloudy[2].sample(0)
    with pytest.raises(MemoryError, match="Draw fewer"):
        cloudy[2].sample(10**9)
    noise = np.random.default_rng(0).normal(size=(2, 9, 8))
    fit = trm.complete(noise[0] + 1j * noise[1], 1)
    assert fit.expected_error == pytest.approx(2**0.5, rel=0.5)
    with pytest.raises(ValueError, match="complex"):
        fit.sample(1)


def test_draws_lack_the_samples_that_where_rules_out():
    table = np.random.default_rng(0).normal(size=(30, 6))
    table[::4, 2] = np.nan
    where = np.ones(table.shape, bool)
    where[:3, :2] = False
    assert (np.isnan(trm.complete(table, 1, where=where).sample(2)) == ~where).all()
