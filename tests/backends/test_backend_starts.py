"""One seed gives one start, in every array library."""

import numpy as np
import pytest

import trmanifold as trm
from trmanifold._starts import race


def problems(library):
    truth = trm.TensorRing.random((5, 6, 4), 2, 0)
    data = trm.Observations.from_dense(truth.full()).split(0.2, 0)[0]
    manifold = trm.ProductUnfoldingManifold(data.shape, 2)
    return [trm.CompletionProblem(manifold, each) for each in (data, library.observations(data))]


@pytest.mark.parametrize("method", ["identity", "spectral"])
def test_draws(library, method):
    expected, found = (each.initial_point(0, method) for each in problems(library))
    for a, b in zip(expected, library.host(found), strict=True):
        np.testing.assert_allclose(a, b, atol=1e-10)


def test_each_kind_of_heat(library, monkeypatch):
    if library.name == "jax":
        pytest.skip("It compiles for each of the three shapes, which takes too long.")
    monkeypatch.setattr(race.Race, "entrants", ["penalised identity", "whitened"])
    for name in "_LEVEL_STEPS", "_ROOMY_STEPS":
        monkeypatch.setattr(race, name, 6)
    monkeypatch.setattr(race, "_STRUCTURE", np.inf)
    expected, found = (
        race.Race(each, np.random.default_rng(0), lambda: False, 55).run()
        for each in problems(library)
    )
    library.host(found.point)
    assert found.cost == pytest.approx(expected.cost, rel=1e-3)
