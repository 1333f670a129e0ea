import contextlib
import contextvars
import functools
import gc
import os
import pickle
import re
import runpy
import signal
import sys
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
import pymanopt
import pytest

import trmanifold as trm
from trmanifold._data import cluster, shards, shuffle
from trmanifold._kernels.contractions import Contractions

distributed = pytest.importorskip("dask.distributed")
dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")

SHAPE, RANK, COUNT = (14, 12, 10), (2, 3, 2), 900
UNEVEN = (0, 300, 1, 199, 0, 150, 150, 100)  # enough for two levels of the tree
HALVES = (450, 450)
COLUMNS = {"index": ["i", "j", "k"], "value": "v"}
# Pymanopt would import these on every worker, which takes seconds.
LEAN = """
import sys

class Absent:
    def find_spec(self, name, *_):
        if name in {"torch", "jax"}:
            raise ModuleNotFoundError(name)

sys.meta_path.insert(0, Absent())
"""


@pytest.fixture(scope="module")
def client():
    with (
        distributed.LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            processes=True,
            preload=[LEAN],
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},  # or its HTTP takes port 8787
        ) as workers,
        distributed.Client(workers, set_as_default=False) as client,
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
    weights = None if local.weights is None else da.from_array(local.weights, 250)
    return trm.ShardedObservations(
        *arrays(local.indices, local.values, chunks), local.shape, weights
    )


def weighted(local):
    """Weights that grow along the rows, so that each shard's have another mean."""
    return trm.Observations(local.indices, local.values, SHAPE, np.geomspace(1, 1e3, COUNT))


def table(local):
    return pd.DataFrame(local.indices, columns=COLUMNS["index"]).assign(v=local.values)


def problem_of(data, metric=None):
    return trm.CompletionProblem(trm.ProductUnfoldingManifold(data.shape, RANK, metric), data, 0.01)


def entries(data):
    parts = data._samples.collect(lambda part: part)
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


def test_weights_and_a_loss_match(local):
    manifold, whole = trm.ProductUnfoldingManifold(SHAPE, RANK), weighted(local)
    problems = (
        trm.CompletionProblem(manifold, d, loss=trm.HuberLoss(0.1)) for d in (shard(whole), whole)
    )
    assert_close(*(iterates(trm.GaussNewton(max_iterations=2), problem) for problem in problems))


def test_complex_and_transposed_shards_match(local):
    values = np.where(np.arange(COUNT) < 450, 1, 1 + 2j) * local.values
    whole = weighted(trm.Observations(local.indices, values, SHAPE))
    halves = values[:450].real, values[450:]  # one real shard, and one complex
    parts = [da.from_delayed(dask.delayed(half), (450,), complex) for half in halves]
    indices, weights = arrays(whole.indices, whole.weights)
    data = trm.ShardedObservations(indices, da.concatenate(parts), SHAPE, weights)
    manifold = trm.ProductUnfoldingManifold((10, 14, 12), RANK, complex_valued=True)
    ours, theirs = (
        trm.CompletionProblem(manifold, each.transpose((2, 0, 1)), loss=trm.HuberLoss(1.0))
        for each in (data, whole)
    )
    point = theirs.initial_point(0)
    assert_close([ours.cost(point)], [theirs.cost(point)])
    assert_close(*(each.riemannian_hessian(point, point) for each in (ours, theirs)), 1e-8)


def test_sampled_metric_matches(local):
    solver = trm.ConjugateGradient(max_iterations=3)
    assert_close(
        *(iterates(solver, problem_of(d, trm.SampledMetric(d))) for d in (shard(local), local))
    )


def test_complete_validates_on_the_cluster(local):
    fit = trm.complete(shard(local), RANK, regularization=1e-3, smooth=None)
    assert (fit.samples, fit.validation_samples) == (COUNT, COUNT // 10)
    assert fit.validation_error < 0.2 * fit.mean_error
    low, high = fit.interval(local.indices)
    assert np.mean((low <= local.values) & (local.values <= high)) > 0.85
    with pytest.raises(TypeError, match="sharded"):
        fit.filled()


def test_complete_takes_its_other_options_on_the_cluster(local):
    where = np.arange(SHAPE[-1]) > 0
    fit = trm.complete(shard(local), 1, local=True, scale=0, loss="huber", where=where, max_time=2)
    assert "none, as the samples are sharded" in str(fit)
    assert fit.samples == np.count_nonzero(local.indices[:, -1])
    assert (np.isnan(fit.predict(local.indices)) == (local.indices[:, -1] == 0)).all()


def test_sum_follows_a_fixed_tree(client):
    def late(value, delay):
        time.sleep(delay)
        return value

    values = [1.0, 1.0, 1.0, 0.0, 2.0**53, 1.0, 1.0, -(2.0**53), 0.5]  # in sequence they give 4.5
    terms = client.map(late, values, [0.1] + [0] * 8, pure=False)
    assert cluster.reduced(terms) == 3.5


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


@pytest.mark.parametrize("other", ["float64", "int64"])
def test_files_of_different_dtypes(local, tmp_path, other):
    frame = table(local).assign(v=np.round(9 * local.values))
    frame[:500].astype({"v": "float32"}).to_parquet(tmp_path / "0.parquet")
    frame[500:].astype({"v": other}).to_parquet(tmp_path / "1.parquet")
    data = trm.ShardedObservations.from_dataframe(dd.read_parquet(tmp_path), SHAPE, **COLUMNS)
    assert data._samples.collect(lambda part: part.values.dtype) == [np.float64] * 2
    assert_same_problem(data, trm.Observations(local.indices, frame["v"], SHAPE))


def test_weights_keep_their_ratios_across_shards(local):
    whole = weighted(local)
    data = shard(whole, UNEVEN)
    assert_same_problem(data, whole)
    weight_of = dict(zip(map(tuple, whole.indices.tolist()), whole.weights, strict=True))
    kept = shard(whole).split(0.5, seed=0)[0]
    table = np.array(entries(kept))
    weights = [weight_of[tuple(index)] for index in table[:, :3].tolist()]
    assert_same_problem(kept, trm.Observations(table[:, :3], table[:, 3], SHAPE, weights))


def test_a_column_of_weights_that_leaves_a_shard_empty(local):
    weights = np.r_[np.zeros(300), np.arange(600)]
    frame = dd.from_pandas(table(local).assign(w=weights), npartitions=3)
    data = trm.ShardedObservations.from_dataframe(frame, SHAPE, **COLUMNS, weight="w")
    assert_same_problem(data, trm.Observations(local.indices, local.values, SHAPE, weights))


@pytest.mark.parametrize(
    ("bucket", "rows"), [(10**6, [0, 0, 1]), (10**6, [1, 0, 1]), (1, [1, 0, 1])]
)
def test_repeats_are_refused_within_and_across_shards(local, monkeypatch, bucket, rows):
    monkeypatch.setattr(shuffle, "_BUCKET", bucket)
    given = arrays(local.indices[rows], local.values[rows], (2, 1))
    with pytest.raises(ValueError, match=re.escape(f"{tuple(local.indices[rows[0]].tolist())} is")):
        trm.ShardedObservations(*given, SHAPE)


@pytest.mark.parametrize("weigh", [False, True])
@pytest.mark.parametrize("start", [0, 600], ids=["across", "within"])
def test_repeats_are_averaged_as_on_one_machine(local, weigh, start):
    indices = local.indices[np.r_[:COUNT, start : start + 50, start : start + 20]]
    values, weights = np.random.default_rng(0).random((2, len(indices)))
    given = *arrays(indices, values, (500, 470)), SHAPE, da.from_array(weights) if weigh else None
    assert_same_problem(
        trm.ShardedObservations(*given, duplicates="mean"),
        trm.Observations(indices, values, SHAPE, weights if weigh else None, duplicates="mean"),
    )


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
        ({"weight": "v"}, "different columns"),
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


def test_split(local):
    data = shard(local, UNEVEN)
    kept, held_out = (entries(part) for part in data.split(0.2, seed=0))
    assert len(held_out) == 180
    assert sorted(kept + held_out) == entries(data)
    assert entries(data.split(0.2, seed=0)[1]) == held_out
    shared = set(entries(data.split(0.2, seed=1)[1])) & set(held_out)
    assert 15 < len(shared) < 60  # 36 for independent choices
    assert [len(part) for part in data.split(1e-9, seed=0)] == [COUNT - 1, 1]
    with pytest.raises(ValueError, match="fraction"):
        data.split(1)
    with pytest.raises(ValueError, match="One sample"):
        data.split(1 - 1e-9)[0].split(0.5)


def test_split_ignores_the_order_within_a_shard(local):
    rows = np.arange(COUNT).reshape(2, -1)[:, ::-1].ravel()
    reordered = trm.Observations(local.indices[rows], local.values[rows], SHAPE)
    first, second = (entries(shard(d).split(0.2, seed=0)[1]) for d in (local, reordered))
    assert first == second


def test_map_may_permute_the_modes(local):
    def changed(factor, part):
        return type(part)(part.positions[:, ::-1].copy(), factor * part.values, part.shape[::-1])

    function = functools.partial(changed, 2.0)
    assert_same_problem(shard(local, UNEVEN)._samples.map(function), function(local._samples))


def test_each_worker_plans_its_shard_once(client, local):
    eventually(lambda: is_empty_once_collected(client))

    def plans(dask_worker):
        held = [value._sums for key, value in dask_worker.data.items() if "_plan-" in key[0]]
        return [vars(sums).setdefault("mark", os.urandom(8)) for sums in held]

    problem = problem_of(shard(local))
    problem.cost(problem.initial_point(0))
    before = client.run(plans)
    assert [len(found) for found in before.values()] == [1, 1]
    trm.LBFGS(max_iterations=5).run(problem)
    assert client.run(plans) == before


def test_a_used_plan_can_be_moved(local):
    plan, point = shards.Shard(local._samples, RANK), problem_of(local).initial_point(0)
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
    victim = client.who_has(first := train._samples.shards[:1])[first[0].key][0]
    result = solver.run(problem, test=test, callback=kill)
    assert victim not in client.nthreads()
    assert_close(result.point, expected.point, 0)
    assert_close(result.history.test_error, expected.history.test_error, 0)
    client.wait_for_workers(2, timeout=60)


@pytest.fixture
def lone():
    """Start a cluster of one worker in this process, which does not come back."""
    with (
        distributed.LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            processes=False,
            host="127.0.0.1",
            protocol="tcp",
            dashboard_address=None,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
        ) as workers,
        distributed.Client(workers, set_as_default=False) as client,
        client.as_current(),
    ):
        yield client


def test_a_cluster_without_workers_is_given_up_on_and_can_be_used_again(lone, local):
    data = shard(local)
    lone.cluster.scale(0)
    eventually(lambda: not lone.nthreads())
    with (
        dask.config.set({"distributed.scheduler.no-workers-timeout": "100ms"}),
        pytest.raises(RuntimeError, match=r"no workers for 0\.1 s"),
    ):
        trm.complete(data)
    with pytest.raises(RuntimeError, match=r"no workers for 0\.2 s"):
        trm.complete(data, max_time=0.2)
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = lambda text, *_: (
            "no workers yet" in str(text) and lone.cluster.scale(1)
        )
        assert len(shard(local)) == COUNT
    assert_same_problem(data, local)


def test_a_lost_source_is_explained(lone, local):
    frame = dd.from_delayed([lone.scatter(table(local))], meta=table(local)[:0])
    data = trm.ShardedObservations.from_dataframe(frame, SHAPE, **COLUMNS)
    (worker,) = lone.cluster.workers.values()
    lone.sync(worker.close)
    with pytest.raises(RuntimeError, match="its source was scattered"):
        trm.complete(data)


def test_needs_a_client(local):
    with pytest.raises(RuntimeError, match=r"Create a dask\.distributed\.Client first"):
        contextvars.Context().run(shard, local)


def test_example(client, monkeypatch, capsys):
    shared = contextlib.nullcontext(client.cluster)
    monkeypatch.setattr(distributed, "LocalCluster", lambda **_: shared)
    runpy.run_path(str(Path(__file__).parents[2] / "docs/examples/sharded.py"), run_name="__main__")
    assert float(capsys.readouterr().out.split()[-1]) < 1e-5
