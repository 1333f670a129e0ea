"""The order of the modes, on rings that were shuffled by a known one."""

import numpy as np
import pytest
from starts import sample

import trmanifold as trm
from trmanifold._starts import order as orders


def shuffled(size, count, samples):
    shuffle = np.random.default_rng(count).permutation(count)
    return sample("normal", (size,) * count, 2, samples, 0)[0].train.transpose(shuffle), shuffle


@pytest.mark.parametrize(("size", "count", "phase"), [(7, 5, 1), (4, 7, 1), (7, 5, 1j)])
def test_neighbours_become_neighbours_again(size, count, phase, capsys):
    data, shuffle = shuffled(size, count, 4000)
    data = trm.Observations(data.indices, phase * data.values, data.shape)
    order = trm.find_mode_order(data, 2, progress=True)
    assert set(np.diff(shuffle[[*order, order[0]]]) % count) in ({1}, {count - 1})
    assert order != tuple(range(count))
    assert {type(mode) for mode in order} == {int}
    assert "Ordering the modes" in capsys.readouterr().err


@pytest.mark.parametrize(
    "array",
    [
        trm.TensorRing.random((4,) * 5, 2, 0).full(),
        trm.TensorRing.random((4,) * 5, 1, 0).full(),
        np.random.default_rng(0).standard_normal((5,) * 4),
        np.random.default_rng(0).standard_normal((5,) * 3),
        np.zeros((2,) * 4),
    ],
    ids=["in order", "rank 1", "noise", "order 3", "zero"],
)
def test_the_given_order_stays_unless_another_is_clearly_better(array):
    assert trm.find_mode_order(trm.Observations.from_dense(array), 2) == tuple(range(array.ndim))


def test_no_time_leaves_the_given_order():
    assert trm.find_mode_order(shuffled(4, 7, 4000)[0], 2, max_time=0) == tuple(range(7))


def test_ctrl_c_carries_the_best_order(monkeypatch):
    def interrupt(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(orders, "_affinities", interrupt)
    with pytest.raises(KeyboardInterrupt) as caught:
        trm.find_mode_order(shuffled(7, 5, 1000)[0], 2)
    assert caught.value.result == tuple(range(5))


@pytest.mark.parametrize("name", ["observations", "rank", "seed", "max_time"])
def test_mistakes_are_named(name):
    arguments = {"observations": trm.Observations.from_dense(np.eye(3)), "rank": 2, name: "two"}
    with pytest.raises((TypeError, ValueError), match=name):
        trm.find_mode_order(**arguments)


def test_an_order_at_which_no_two_samples_share_a_fibre():
    rng = np.random.default_rng(0)
    samples = trm.Observations(
        rng.integers(1000, size=(50, 7)), rng.random(50), (1000,) * 7
    )._samples
    # Nothing relates two modes, so each pair has only the entropy of its samples' own products.
    assert np.isfinite(orders._affinities(samples, 2, rng, lambda: False)).all()
