import dataclasses
import os
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import trmanifold as trm

FOLDER = Path(__file__).parent
RING, FIT = FOLDER / "version_1_ring.npz", FOLDER / "version_1_fit.npz"
CORES = [np.arange(4.0).reshape(1, 2, 2), np.arange(6.0).reshape(2, 3, 1)]
FIELDS = {
    "model": "additive + ring",
    "regularization": 0.5,
    "smoothness": (0.0, 2.0),
    "smoothness_order": 2,
    "validation_error": 0.25,
    "mean_error": 0.75,
    "samples": 3,
    "validation_samples": 1,
    "path": (((1, 1), 1.0, 0.5), ((1, 2), 0.5, 0.25)),
    "interrupted": False,
    "timed_out": True,
    "time": 1.5,
}
LABELS = {"site": ("007", "Zürich"), "day": ("=1+1", "NA", "")}
quick = settings(derandomize=True, deadline=None, database=None, max_examples=30)


def changed(write, **arrays):
    with np.load(FIT) as archive:
        kept = {name: item for name, item in {**archive, **arrays}.items() if item is not None}
    np.savez(path := write(name="changed.npz"), **kept)
    return path


def test_version_1_always_loads():
    ring, fit = trm.load(RING), trm.load(FIT)
    for found in ring, fit.ring:
        assert [core.tolist() for core in found.cores] == [core.tolist() for core in CORES]
    assert {name: getattr(fit, name) for name in FIELDS} == FIELDS
    assert fit.labels == LABELS
    assert fit.filled().tolist() == [[-1, 4, -3], [9, -2, 19]]


def test_version_2_always_loads():
    fit = trm.load(FOLDER / "version_2_fit.npz")
    with np.load(FOLDER / "version_2_answers.npz") as answers:
        np.testing.assert_array_equal(fit.filled(), answers["filled"])
        np.testing.assert_allclose(fit.interval(level=0.8), answers["interval"], rtol=1e-6)
        np.testing.assert_allclose(fit.observations.weights, answers["weights"])
        assert repr(fit) == answers["summary"]
    assert fit.labels["x"][:2] == ("0", "1")


def test_version_3_always_loads():
    fit = trm.load(FOLDER / "version_3_fit.npz")
    with np.load(FOLDER / "version_3_answers.npz") as answers:
        np.testing.assert_array_equal(fit.filled(), answers["filled"])
        np.testing.assert_allclose(fit.interval(level=0.8), answers["interval"], rtol=1e-6)
        np.testing.assert_array_equal(fit.held_out.predicted, answers["predicted"])
        spreads = fit.sample(200).std(axis=0), answers["spread"]
        np.testing.assert_allclose(*np.nanmean(spreads, axis=1), rtol=0.3, atol=0.02)
        times = pd.date_range("2024-01-07", periods=48, freq="h")
        applied = fit.apply(pd.DataFrame(answers["new"], times, ["t", "sun", "on"]))
        np.testing.assert_allclose(applied.filled(), answers["applied"], rtol=0.01, atol=0.05)


def test_every_array_is_documented(write):
    page = (FOLDER.parents[1] / "docs" / "saving.md").read_text("utf-8")
    trm.save(path := write(name="a.npz"), trm.load(FOLDER / "version_2_fit.npz"))
    with np.load(path) as archive:
        names = {re.sub(r"_\d+$", "_0", name) for name in archive}
    assert [name for name in names if f"`{name}`" not in page] == []


@pytest.mark.parametrize("name", ["blend", "bounds", "exists", "width_0", "notes", "axes"])
def test_a_lost_array_of_version_2_is_noticed(write, name):
    with np.load(FOLDER / "version_2_fit.npz") as archive:
        np.savez(path := write(name="a.npz"), **{k: v for k, v in archive.items() if k != name})
    with pytest.raises(ValueError, match="damaged"):
        trm.load(path)


def test_a_ring_is_still_written_as_version_1(write):
    trm.save(path := write(name="a.npz"), trm.load(RING))
    with np.load(path) as new, np.load(RING) as old:
        assert set(new) == set(old)
        for name in old:
            np.testing.assert_array_equal(new[name], old[name], strict=True)


@quick
@given(st.lists(st.integers(1, 4), min_size=2, max_size=12), st.sampled_from(["f4", "f8"]))
def test_rings_round_trip(write, shape, dtype):
    ring = trm.TensorRing.random(shape, shape[::-1], seed=0, dtype=dtype)
    trm.save(path := write(name="no extension"), ring)
    for found, core in zip(trm.load(path).cores, ring.cores, strict=True):
        np.testing.assert_array_equal(found, core, strict=True)


@quick
@given(st.lists(st.text(st.characters()), min_size=2, max_size=2, unique=True))
def test_labels_round_trip(write, texts):
    labels = {texts[1]: tuple(texts), texts[0]: ("a\0", "a", " a ")}
    data = trm.Observations([[0, 0]], [1.0], (2, 3), labels=labels)
    trm.save(path := write(name="a.npz"), dataclasses.replace(trm.load(FIT), observations=data))
    assert list(trm.load(path).labels.items()) == list(labels.items())


def test_a_fit_without_observations_or_trials(write):
    bare = dataclasses.replace(trm.load(FIT), observations=None, path=(), mean_error=np.nan)
    trm.save(path := write(name="a.npz"), bare)
    fit = trm.load(path)
    assert (fit.observations, fit.path, np.isnan(fit.mean_error)) == (None, (), True)


def test_a_saved_ring_is_a_warm_start(write):
    truth = trm.TensorRing.random((6, 7, 8), 2, seed=0)
    data, _ = trm.Observations.from_dense(truth.full()).split(0.5, seed=0)
    trm.save(path := write(name="a.npz"), truth)
    problem = trm.CompletionProblem(trm.ProductUnfoldingManifold(truth.shape, 2), data)
    solvers = trm.SteepestDescent, trm.ConjugateGradient, trm.LBFGS, trm.GaussNewton
    for solver in *solvers, trm.AlternatingLeastSquares:
        result = solver(tolerance=1e-10).run(problem, initial_point=trm.load(path))
        assert (result.iterations, result.converged) == (0, True)
    fit = trm.complete(data, 2, initial=trm.load(path))
    trm.save(path, fit)
    assert repr(trm.load(path)) == repr(fit)
    np.testing.assert_allclose(trm.load(path).filled(), truth.full(), rtol=1e-6)


@pytest.mark.parametrize(
    ("arrays", "message"),
    [
        ({"trmanifold_format": 4, "kind": None}, "version 4.*newer"),
        ({"trmanifold_format": None}, "not a trmanifold model"),
        ({"trmanifold_format": "1"}, "damaged"),
        ({"labels": None}, "damaged.*labels"),
        ({"labels": np.array([{}])}, "damaged.*allow_pickle"),
        ({"core_1": np.ones((2, 4, 1))}, "damaged.*shape"),
        ({"samples": [3]}, "damaged.*samples"),
        ({"model": "other"}, "damaged.*model"),
    ],
)
def test_foreign_content(write, arrays, message):
    with pytest.raises(ValueError, match=f"changed.npz: .*{message}"):
        trm.load(changed(write, **arrays))


def test_truncated_or_corrupt_file(write):
    content = FIT.read_bytes()
    flipped = content.replace(np.float64(0.75).tobytes(), np.float64(0.5).tobytes())
    for damaged in flipped, *(content[:kept] for kept in range(0, len(content), 500)):
        with pytest.raises(ValueError, match="damaged, cut short"):
            trm.load(write(damaged, "a.npz"))


def test_wrong_arguments(tmp_path):
    with pytest.raises(TypeError, match="path must be"):
        trm.save(trm.load(RING), tmp_path / "a.npz")
    with pytest.raises(TypeError, match="to_ring"):
        trm.save(tmp_path / "a.npz", CORES)
    with pytest.raises(FileNotFoundError, match=r"folder does not exist.*a\.npz"):
        trm.save(tmp_path / "absent" / "a.npz", trm.load(RING))


@pytest.mark.parametrize("failure", [OSError(28, "No space left"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_earlier_file(tmp_path, monkeypatch, failure):
    def fail(_):
        raise failure

    (path := tmp_path / "a.npz").write_text("earlier")
    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(failure)):
        trm.save(path, trm.load(RING))
    assert [file.read_text() for file in tmp_path.iterdir()] == ["earlier"]


@pytest.mark.skipif(os.name != "posix", reason="needs links and modes")
def test_links_and_permissions_survive(tmp_path):
    (target := tmp_path / "a.npz").touch(mode=0o600)
    (link := tmp_path / "link.npz").symlink_to(target)
    trm.save(link, trm.load(RING))
    assert (trm.load(target).shape, target.stat().st_mode & 0o777) == ((2, 3), 0o600)
