"""Weights, losses, hard rings, complex values and threads, from `complete` down."""

import _thread
import signal
import threading
import time
from concurrent.futures import Future

import numpy as np
import pytest
import scipy.ndimage
import scipy.special

import trmanifold as trm
from trmanifold._complete.clock import Clock
from trmanifold._complete.models import lanes


def rms(misses):
    return np.sqrt(np.mean(np.abs(misses) ** 2))


def smooth_field(shape, width, rng):
    field = scipy.ndimage.gaussian_filter(rng.normal(size=shape), width)
    return field / field.std()


def normal_ring(shape, rank, rng):
    full = trm.TensorRing([rng.normal(size=(rank, n, rank)) for n in shape]).full()
    return full / full.std()


@pytest.mark.parametrize(("share", "other"), [(0.03, 0.002), (0.3, 2.0)])
def test_right_weights_never_hurt(share, other):
    rng = np.random.default_rng(0)
    truth = smooth_field((60, 60), 4, rng)
    seen, noise = rng.random(truth.shape) < 0.5, np.where(rng.random((60, 60)) < share, other, 0.2)
    values = (truth + noise * rng.normal(size=truth.shape))[seen]
    weighted, plain = (
        trm.complete(trm.Observations(np.argwhere(seen), values, truth.shape, weights=weights))
        for weights in (noise[seen] ** -2, None)
    )
    errors = [rms((fit.filled() - truth)[~seen]) for fit in (weighted, plain)]
    assert errors[0] < (1.05 if other < 0.2 else 0.6) * errors[1]


class Poisson(trm.Loss):
    def value(self, predictions, observed):
        return np.exp(predictions) - observed * predictions

    def derivative(self, predictions, observed):
        return np.exp(predictions) - observed


class Gamma(trm.Loss):
    def value(self, predictions, observed):
        return observed * np.exp(-predictions) + predictions

    def derivative(self, predictions, observed):
        return 1 - observed * np.exp(-predictions)


class Logistic(trm.Loss):
    def value(self, predictions, observed):
        return np.logaddexp(0, predictions) - observed * predictions

    def derivative(self, predictions, observed):
        return scipy.special.expit(predictions) - observed


@pytest.mark.parametrize(
    ("loss", "level", "most"),
    [
        (Poisson(), 1, 0.5),
        (Poisson(), 4, 0.1),
        (Poisson(), 12, 0.01),
        (Gamma(), -15, 0.1),
        (Logistic(), 0, 0.7),
    ],
)
def test_a_loss_of_ones_own_works_at_any_scale(loss, level, most):
    rng = np.random.default_rng(0)
    signal = normal_ring((16, 16, 16), 1, rng) * (4 if isinstance(loss, Logistic) else 0.5)
    logs = level + signal
    data = {
        Poisson: lambda: rng.poisson(np.exp(logs)),
        Gamma: lambda: rng.gamma(100, np.exp(logs) / 100),
        Logistic: lambda: rng.random(logs.shape) < scipy.special.expit(logs),
    }[type(loss)]()
    fit = trm.complete(np.where(rng.random(logs.shape) < 0.5, data, np.nan), 2, loss=loss)
    assert rms(fit.ring.full() - logs) < most * rms(signal)


def test_a_named_rank_escapes_the_minima_of_ill_conditioned_cores():
    def core(rng):
        left, right = (np.linalg.qr(rng.normal(size=(n, 4)))[0] for n in (14, 4))
        return (left * np.geomspace(1, 0.01, 4) @ right).reshape(14, 2, 2).transpose(1, 0, 2)

    recovered = 0
    for rng in map(np.random.default_rng, range(4)):
        truth = trm.TensorRing([core(rng) for _ in range(3)]).full()
        fit = trm.complete(np.where(rng.random(truth.shape) < 0.6, truth, np.nan), 2)
        recovered += rms(fit.filled() - truth) < 1e-6 * rms(truth)
    assert recovered >= 3


def complex_normal(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


@pytest.mark.parametrize(("rank", "dtype"), [(2, np.complex64), (None, np.complex128)])
def test_a_complex_ring_is_recovered(rank, dtype):
    rng = np.random.default_rng(0)
    truth = trm.TensorRing([complex_normal(rng, 2, 10, 2) for _ in range(3)]).full()
    data = np.where(rng.random(truth.shape) < 0.6, truth, np.nan).astype(dtype)
    filled = trm.fill(data, rank=rank)
    assert filled.dtype == dtype
    assert rms(filled - truth) < 1e-4 * rms(truth)


@pytest.mark.parametrize("loss", ["squared", "huber"])
def test_complex_effects_are_found_under_noise_and_applied(loss, tmp_path):
    rng = np.random.default_rng(0)
    truth = 3j + complex_normal(rng, 40, 1) + complex_normal(rng, 1, 30)
    noisy = (
        truth
        + complex_normal(rng, 40, 30)
        + 50j * (rng.random((40, 30)) < 0.02 * (loss == "huber"))
    )
    data = np.where(rng.random(truth.shape) < 0.5, noisy, np.nan)
    fit = trm.complete(data[:35], loss=loss)
    assert fit.model.startswith("additive")
    assert rms(fit.ring.full() - truth[:35]) < 0.7
    trm.save(tmp_path / "fit.npz", fit)
    assert rms(trm.load(tmp_path / "fit.npz").apply(data[35:]).ring.full() - truth[35:]) < 0.7
    with pytest.raises(ValueError, match="complex"):
        fit.interval()
    with pytest.raises(TypeError, match="bounds"):
        trm.complete(data, bounds=(0, 1))


def test_a_complex_table_is_filled_without_bounds():
    pd, rng = pytest.importorskip("pandas"), np.random.default_rng(0)
    truth = complex_normal(rng, 30, 1) * complex_normal(rng, 1, 6)
    table = pd.DataFrame(np.where(rng.random(truth.shape) < 0.8, truth, np.nan))
    np.testing.assert_allclose(trm.fill(table, rank=1), truth, atol=1e-6)
    fit = trm.complete(table, rank=1)
    assert "bounds" not in str(fit)
    with pytest.raises(TypeError, match="new_data is real"):
        fit.apply(table.abs())
    with pytest.raises(TypeError, match="new_data is complex"):
        trm.complete(table.abs(), rank=1).apply(table)


@pytest.fixture
def two_cores(monkeypatch):
    monkeypatch.setattr(lanes, "threads", type("Threads", (), {"available": lambda: 2}))
    monkeypatch.setattr(lanes, "_LEAST_ENTRIES", 1)


def test_lanes_change_no_result(request, monkeypatch):
    monkeypatch.setattr(lanes, "_LEAST_TO_SPLIT", 1)
    rng = np.random.default_rng(0)
    data = np.where(rng.random((64, 64)) < 0.3, smooth_field((64, 64), 2, rng), np.nan)
    alone = trm.complete(data, 1, local=True).filled()
    request.getfixturevalue("two_cores")
    np.testing.assert_array_equal(trm.complete(data, 1, local=True).filled(), alone)


@pytest.mark.usefixtures("two_cores")
def test_jobs_within_jobs_share_the_cores_and_a_waiting_one_lends_its_own():
    cores, first, pairs = threading.BoundedSemaphore(2), Future(), threading.Barrier(2)

    def work(_):
        assert cores.acquire(blocking=False)
        pairs.wait(30)  # which needs the core of the waiting job
        cores.release()
        return 1

    def several(clock):
        first.set_result(sum(lanes.side_by_side([work] * 6, clock, 1, np.zeros(1))))

    jobs = several, lambda _: lanes.awaited(first)
    assert lanes.side_by_side(jobs, Clock(20, False), 1, np.zeros(1)) == [None, 6]


def test_the_ring_of_temperatures_is_the_same_for_any_zero_of_their_scale():
    rng = np.random.default_rng(0)
    data = np.where(rng.random((20, 24)) < 0.6, smooth_field((20, 24), 2, rng), np.nan)
    low, high = (trm.complete(data + zero).ring.full() - zero for zero in (20, 293))
    np.testing.assert_allclose(low, high, atol=0.02)


@pytest.mark.usefixtures("two_cores")
def test_ctrl_c_stops_every_lane_and_keeps_its_work(request):
    before = signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs ignore it
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, before))
    met, clock = (
        threading.Barrier(2, action=threading.Timer(0.3, _thread.interrupt_main).start),
        Clock(20, False),
    )

    def job(clock):
        met.wait(30)
        while not clock.is_over():
            time.sleep(0.01)
        return "so far"

    assert lanes.side_by_side([job, job], clock, 1, np.zeros(1)) == ["so far"] * 2
    assert (clock.interrupted, clock.timed_out) == (True, False)
