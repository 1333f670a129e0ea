import functools
import json
import pickle
import pickletools
import runpy
from pathlib import Path

import numpy as np
import pytest

import trmanifold as trm

FOLDER = Path(__file__).parent
WRITER = runpy.run_path(str(FOLDER / "write_fixtures.py"))


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.json")), ids=lambda path: path.stem)
def test_every_released_call_still_binds(path):
    for name, old in json.loads(path.read_text()).items():
        value = functools.reduce(getattr, name.split("."), trm)
        if old is None:
            continue
        both = old, WRITER["parameters"](value)
        old, new = ([p for p in listed if not p[0].startswith("_")] for listed in both)
        positional = [p for p in old if p[1] == "POSITIONAL_OR_KEYWORD"]
        assert new[: len(positional)] == positional, name
        assert all(p in new for p in old), name
        assert all(p in old or p[2] is not None or "VAR" in p[1] for p in new), name


@pytest.mark.parametrize("path", sorted(FOLDER.glob("*.pickle")), ids=lambda path: path.stem)
def test_released_pickles_load_and_work(path):
    old = pickle.loads(path.read_bytes())
    expected, point = old["expected"], old["result"].point
    np.testing.assert_allclose(old["ring"].full(), expected["full"], rtol=1e-12)
    np.testing.assert_allclose(old["fit"].filled(), expected["filled"], rtol=1e-12)
    assert "validation error" in str(old["fit"])
    assert old["observations"].labels["z"] == tuple("abcd")
    assert old["result"].stopping_criterion is trm.StoppingCriterion.MAX_ITERATIONS
    assert len(old["result"].history) == 4
    norms = [manifold.norm(point, old["tangent"]) for manifold in old["manifolds"]]
    np.testing.assert_allclose(norms, expected["norms"], rtol=1e-9)
    for problem in old["problems"]:
        assert problem.cost(point) == pytest.approx(expected["cost"], rel=1e-12)
        assert trm.LBFGS(max_iterations=3).run(problem, initial_point=point).cost < expected["cost"]


def test_public_classes_pickle_under_their_public_names():
    for name in trm.__all__:
        if isinstance(value := getattr(trm, name), type):
            words = [word for _, word, _ in pickletools.genops(pickle.dumps(value))]
            assert [word for word in words if isinstance(word, str)] == ["trmanifold", name]


def test_nothing_is_public_by_accident():
    names = {name for name in vars(trm) if not name.startswith("_")}
    assert names - {"sklearn"} == set(trm.__all__)  # a module that is there once it is imported
