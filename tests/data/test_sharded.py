import contextlib
import contextvars
import functools
import gc
import os
import pickle
import runpy
import signal
import subprocess
import sys
import time
import tracemalloc
from pathlib import Path

import numpy as np
import pymanopt
import pytest

import trmanifold as trm
from trmanifold._data import sharded
from trmanifold._kernels.contractions import Contractions

distributed = pytest.importorskip("dask.distributed")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")

SHAPE, RANK, COUNT = (14, 12, 10), (2, 3, 2), 900
UNEVEN = (0, 300, 1, 199, 0, 150, 150, 100)  # enough for two levels of the tree
HALVES = (450, 450)
COLUMNS = {"index": ["i", "j", "k"], "value": "v"}


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # or its HTTP takes port 8787
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        yield client


@pytest.fixture(autouse=True)
def current(client):
    with client.as_current():
        yield


@pytest.fixture(scope="module")
def local():
    rng = np.random.default_rng(0)
    indices = rng.permutation(np.argwhere(np.ones(SHAPE)))[:COUNT]
    values = trm.TensorRing.random(SHAPE, RANK, seed=1).at(indices)
    return trm.Observations(indices, values + 0.01 * rng.standard_normal(COUNT), SHAPE)


def arrays(indices, values, chunks=HALVES):
    return da.from_array(indices, (chunks, -1)), da.from_array(values, (chunks,))


def shard(local, chunks=HALVES):
    return trm.ShardedObservations(*arrays(local.indices, local.values, chunks), local.shape)


def table(local):
    return pd.DataFrame(local.indices, columns=COLUMNS["index"]).assign(v=local.values)


def problem_of(data, metric=None):
    return trm.CompletionProblem(trm.ProductUnfoldingManifold(data.shape, RANK, metric), data, 0.01)


def entries(client, data):
    parts = [held.samples for held in client.gather(data._samples.shards)]
    return sorted(
        (*index, value)
        for part in parts
        for index, value in zip(part.positions.tolist(), part.values, strict=True)
    )


def assert_close(actual, expected, tolerance=1e-10):
    for a, b in zip(actual, expected, strict=True):
        assert np.linalg.norm(a - b) <= tolerance * np.linalg.norm(b)


def assert_same_problem(data, local):
    ours, theirs = problem_of(data), problem_of(local)
    point = theirs.initial_point(0)
    assert (len(data), data.shape) == (len(local), local.shape)
    assert_close([ours.cost(point)], [theirs.cost(point)])
    assert_close(ours.euclidean_gradient(point), theirs.euclidean_gradient(point))


def iterates(solver, problem):
    points = []
    solver.run(problem, callback=lambda step: points.extend(step.point))
    return points


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def held_keys(client):
    return {
        key
        for keys in client.run(lambda dask_worker: list(dask_worker.data)).values()
        for key in keys
    }


def is_empty_once_collected(client):
    gc.collect()  # an exception is in a cycle with its frames
    return not held_keys(client)


@pytest.mark.parametrize("chunks", [(COUNT,), UNEVEN])
def test_cost_and_derivatives_match(local, chunks):
    data = shard(local, chunks)
    assert data.labels is None
    assert_same_problem(data, local)
    ours, theirs = problem_of(data), problem_of(local)
    point, direction = theirs.initial_point(0), theirs.initial_point(1)
    assert_close(ours.initial_point(0), point)
    for method in "euclidean_hessian", "line_polynomial":
        assert_close(*(getattr(p, method)(point, direction) for p in (ours, theirs)))


@pytest.mark.parametrize(
    "solver",
    [
        trm.SteepestDescent(max_iterations=10),
        trm.SteepestDescent(max_iterations=10, line_searcher=trm.ExactLineSearch()),
        trm.ConjugateGradient(max_iterations=10),
        trm.LBFGS(max_iterations=10),
        trm.GaussNewton(max_iterations=10),
        trm.AlternatingLeastSquares(max_iterations=10),
    ],
    ids=lambda solver: type(solver).__name__,
)
def test_first_ten_iterates_match(local, solver):
    expected = iterates(solver, problem_of(local))
    assert len(expected) == 11 * len(SHAPE)
    assert_close(iterates(solver, problem_of(shard(local))), expected)


def test_pymanopt_runs_unchanged(local):
    optimizer = pymanopt.optimizers.ConjugateGradient(
        line_searcher=trm.ParabolicLineSearch(), max_iterations=11, verbosity=0
    )
    start = problem_of(local).initial_point(0)
    assert_close(
        *(optimizer.run(problem_of(d), initial_point=start).point for d in (shard(local), local))
    )


def test_sampled_metric_matches(local):
    solver = trm.ConjugateGradient(max_iterations=3)
    assert_close(
        *(iterates(solver, problem_of(d, trm.SampledMetric(d))) for d in (shard(local), local))
    )


def test_complete_validates_on_the_cluster(local):
    fit = trm.complete(shard(local), RANK, regularization=1e-3, smooth=None)
    assert (fit.samples, fit.validation_samples) == (COUNT, COUNT // 10)
    assert fit.validation_error < 0.2 * fit.mean_error
    with pytest.raises(TypeError, match="sharded"):
        fit.filled()


def test_sum_follows_a_fixed_tree(client):
    def late(value, delay):
        time.sleep(delay)
        return value

    values = [
        1.0,
        1.0,
        1.0,
        0.0,
        2.0**53,
        1.0,
        1.0,
        -(2.0**53),
        0.5,
    ]  # in sequence, they would round to 4.5
    terms = client.map(late, values, [0.1] + [0] * 8, pure=False)
    assert sharded._reduced(terms) == 3.5


def test_overflow_is_an_infinite_cost(local):
    problem = problem_of(shard(local))
    assert problem.cost_and_gradient([1e120 * w for w in problem.initial_point(0)])[0] == np.inf


@pytest.mark.parametrize(("scale", "dtype"), [(1, np.float32), (1e20, np.float64)])
def test_float32_is_kept_while_in_range(local, scale, dtype):
    single = trm.Observations(local.indices, (scale * local.values).astype(np.float32), SHAPE)
    ours, theirs = problem_of(shard(single)), problem_of(single)
    point = theirs.initial_point(0)
    gradient = ours.euclidean_gradient(point)
    assert gradient[0].dtype == dtype
    assert_close(gradient, theirs.euclidean_gradient(point), 1e-4)


def test_chunks_need_not_line_up(local):
    indices, values = da.from_array(local.indices, (400, 2)), da.from_array(local.values, 250)
    assert_same_problem(trm.ShardedObservations(indices, values, SHAPE), local)


def test_chunks_of_unknown_size(local):
    frame = dd.from_pandas(table(local), npartitions=3)
    indices, values = frame[COLUMNS["index"]].to_dask_array(), frame["v"].to_dask_array()
    assert np.isnan(values.size)
    assert_same_problem(trm.ShardedObservations(indices, values, SHAPE), local)


def test_parquet_with_an_empty_partition(local, tmp_path):
    frame = table(local).astype({"i": "Int16", "j": "uint8", "v": "Float64"}).assign(note="text")
    for k, rows in enumerate([slice(0), slice(500), slice(500, None)]):
        frame.iloc[rows, ::-1].to_parquet(tmp_path / f"{k}.parquet", index=False)
    data = trm.ShardedObservations.from_dataframe(dd.read_parquet(tmp_path), SHAPE, **COLUMNS)
    assert_same_problem(data, local)


@pytest.mark.parametrize(("index", "value"), [(14, 1), (-1, 1), (0.5, 1), (None, np.nan)])
def test_bad_sample_gives_the_local_error(local, index, value):
    indices, values = local.indices.astype(type(index or 0)), local.values.copy()
    indices[700, 0], values[700] = index or indices[700, 0], value
    with pytest.raises(ValueError, match=r"^(indices|values) ") as expected:
        trm.Observations(indices, values, SHAPE)
    with pytest.raises(ValueError, match="in shard 1") as raised:
        trm.ShardedObservations(*arrays(indices, values), SHAPE)
    assert str(raised.value) == str(expected.value)


def test_repeats_are_seen_only_within_a_shard():
    indices, values = np.array([[0, 1], [0, 1], [1, 0]]), np.array([1.0, 3.0, 5.0])
    with pytest.raises(ValueError, match="duplicates"):
        trm.ShardedObservations(*arrays(indices, values, (2, 1)), (2, 2))
    merged = trm.ShardedObservations(*arrays(indices, values, (2, 1)), (2, 2), duplicates="mean")
    apart = trm.ShardedObservations(*arrays(indices, values, (1, 2)), (2, 2))
    assert (len(merged), merged._samples.summary.total) == (2, 7)
    assert (len(apart), apart._samples.summary.total) == (3, 9)


def test_bad_arguments(local):
    indices, values = arrays(local.indices, local.values)
    for arguments, error, message in [
        ((local.indices, values), TypeError, "indices must be a Dask array"),
        ((indices, local.values), TypeError, "values must be a Dask array"),
        ((indices.T, values), ValueError, r"indices must have shape \(m, 3\)"),
        ((indices, values[1:]), ValueError, "values must have one entry for each row"),
        ((indices, values[values > 9e9]), ValueError, "lengths must match"),
        ((indices[:0], values[:0]), ValueError, "no samples"),
    ]:
        with pytest.raises(error, match=message):
            trm.ShardedObservations(*arguments, SHAPE)
    frame = dd.from_pandas(table(local), npartitions=2)
    for options, message in [
        ({"index": "ijk"}, "index must name a column for each mode"),
        ({"index": ["i", "j", "x"]}, "index names no column: 'x'"),
        ({"value": "x"}, "value names no column: 'x'"),
        ({"value": "k"}, "different columns"),
        ({"duplicates": "sum"}, "duplicates must be one of"),
    ]:
        with pytest.raises(ValueError, match=message):
            trm.ShardedObservations.from_dataframe(frame, SHAPE, **COLUMNS | options)
    with pytest.raises(TypeError, match="frame must be a Dask DataFrame"):
        trm.ShardedObservations.from_dataframe(table(local), SHAPE, **COLUMNS)


def test_what_cannot_run_sharded_says_so(local):
    problem = problem_of(shard(local))
    point = problem.initial_point(0)
    with pytest.raises(TypeError, match="sharded"):
        problem.sampled_values(point)
    with pytest.raises(TypeError, match="sharded"):
        problem.sampled_adjoint(point, local.values)
    with pytest.raises(TypeError, match="stay on the cluster"):
        pickle.dumps(problem)


def test_split(client, local):
    data = shard(local, UNEVEN)
    kept, held_out = (entries(client, part) for part in data.split(0.2, seed=0))
    assert len(held_out) == 180
    assert sorted(kept + held_out) == entries(client, data)
    assert entries(client, data.split(0.2, seed=0)[1]) == held_out
    shared = set(entries(client, data.split(0.2, seed=1)[1])) & set(held_out)
    assert 15 < len(shared) < 60  # 36 for independent choices
    assert [len(part) for part in data.split(1e-9, seed=0)] == [COUNT - 1, 1]
    with pytest.raises(ValueError, match="fraction"):
        data.split(1)
    with pytest.raises(ValueError, match="One sample"):
        data.split(1 - 1e-9)[0].split(0.5)


def test_split_ignores_the_order_within_a_shard(client, local):
    rows = np.arange(COUNT).reshape(2, -1)[:, ::-1].ravel()
    reordered = trm.Observations(local.indices[rows], local.values[rows], SHAPE)
    first, second = (entries(client, shard(d).split(0.2, seed=0)[1]) for d in (local, reordered))
    assert first == second


def test_map_may_permute_the_modes(local):
    def changed(factor, part):
        return type(part)(part.positions[:, ::-1].copy(), factor * part.values, part.shape[::-1])

    function = functools.partial(changed, 2.0)
    assert_same_problem(shard(local, UNEVEN)._samples.map(function), function(local._samples))


def test_each_worker_plans_its_shard_once(client, local):
    def plans(dask_worker):
        held = [dask_worker.data[key]._sums for key in keys if key in dask_worker.data]
        return [vars(sums).setdefault("mark", os.urandom(8)) for sums in held]

    problem = problem_of(shard(local))
    keys = [plan.key for plan in problem._objective.sums._plans]
    problem.cost(problem.initial_point(0))
    before = client.run(plans)
    assert [len(found) for found in before.values()] == [1, 1]
    trm.LBFGS(max_iterations=5).run(problem)
    assert client.run(plans) == before


def test_a_used_plan_can_be_moved(local):
    plan, point = sharded._Shard(local._samples, RANK), problem_of(local).initial_point(0)
    squares = plan.sums.squares(point)
    assert pickle.loads(pickle.dumps(plan)).sums.squares(point) == squares
    assert sys.getsizeof(plan) >= 20 * COUNT


def test_workers_free_what_is_dropped(client, local):
    eventually(lambda: is_empty_once_collected(client))
    data = shard(local)
    own = {future.key for future in data._samples.shards}
    gc.disable()  # a client that allocates little would collect cycles too late
    try:
        problem = problem_of(data.split(0.2, seed=0)[0]._samples.map(lambda part: part))
        trm.LBFGS(max_iterations=2).run(problem)
        assert held_keys(client) > own
        del problem
        eventually(lambda: held_keys(client) == own)
        del data
        eventually(lambda: not held_keys(client))
    finally:
        gc.enable()


def test_workers_free_the_other_shards_after_an_error(client, local):
    values = np.append(local.values[:-1], np.nan)
    with pytest.raises(ValueError, match="finite"):
        trm.ShardedObservations(*arrays(local.indices, values), SHAPE)
    eventually(lambda: is_empty_once_collected(client))


def test_samples_stay_off_the_client():
    def positions(flat):
        return np.stack(np.unravel_index(flat, (100, 100, 100)), axis=1)

    flat = da.arange(10**6, chunks=500_000)
    indices = flat.map_blocks(positions, new_axis=1, chunks=(flat.chunks[0], 3), dtype=int)
    tracemalloc.start()
    try:
        train, test = trm.ShardedObservations(indices, flat / 1e6, (100,) * 3).split(0.5, seed=0)
        trm.LBFGS(max_iterations=1).run(problem_of(train), test=test)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 4e6  # the samples take 20 MB, and the smallest shard 5 MB


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_killed_worker_leaves_the_result_unchanged(client, local):
    def die_in_next_gradient():
        # Only this process is changed, so the task kills once and Dask's retry succeeds.
        Contractions.squares_and_gradient = lambda *_: os.kill(os.getpid(), signal.SIGKILL)

    def kill(step):
        if step.iteration == 4:
            client.run(die_in_next_gradient, workers=[victim])

    train, test = shard(local).split(0.2, seed=0)
    problem, solver = (
        problem_of(train._samples.map(lambda part: part)),
        trm.LBFGS(max_iterations=10),
    )
    expected = solver.run(problem, test=test)
    plan = problem._objective.sums._plans[0]
    (victim,) = client.who_has([plan])[plan.key]
    result = solver.run(problem, test=test, callback=kill)
    assert victim not in client.nthreads()
    assert_close(result.point, expected.point, 0)
    assert_close(result.history.test_error, expected.history.test_error, 0)
    client.wait_for_workers(2, timeout=60)


def test_needs_a_client(local):
    with pytest.raises(RuntimeError, match=r"Create a dask\.distributed\.Client first"):
        contextvars.Context().run(shard, local)


def test_dask_is_not_imported_with_the_package(tmp_path):
    script = "import sys, trmanifold; assert not {'dask', 'distributed'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, check=True)


def test_example(client, monkeypatch, capsys):
    shared = contextlib.nullcontext(client.cluster)
    monkeypatch.setattr(distributed, "LocalCluster", lambda **_: shared)
    runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/sharded.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) < 1e-5
