import numpy as np

import trmanifold as trm
from trmanifold._complete.models.additive import AdditiveLearner
from trmanifold._complete.models.ring import RingLearner
from trmanifold._complete.tuning import field


def test_complete_fills_in_the_library_of_its_data(backend):
    truth = trm.TensorRing.random((6, 7, 5), rank=1, seed=0).full()
    gappy = np.where(np.random.default_rng(0).random(truth.shape) < 0.6, truth, np.nan)
    fit = trm.complete(backend.array(gappy), rank=1, smooth=None)
    np.testing.assert_allclose(backend.host(fit.filled()), truth, atol=1e-10)
    np.testing.assert_allclose(backend.host(fit.predict([[5, 6, 4]])), truth[5, 6, 4], atol=1e-10)


def test_the_local_field_runs_in_the_library_of_its_data(backend, monkeypatch):
    for learner in AdditiveLearner, RingLearner:  # slow here, and tested above
        monkeypatch.setattr(learner, "declines", lambda *_: "off")
    monkeypatch.setattr(field, "STEPS", (25, 25))
    hours = np.arange(80)
    truth = np.outer([1, 2, 3], np.sin(hours / 5))
    gappy = np.where((hours + np.array([[0], [3], [6]])) % 10 < 2, np.nan, truth)
    fit = trm.complete(backend.array(gappy), smooth=[1], local=True, periods=None)
    assert "% field" in str(fit)
    assert np.abs(backend.host(fit.filled()) - truth).mean() < 0.02
    low, high = map(backend.host, fit.interval([[0, 0]], level=0.5))
    assert low < high
