import array_api_strict
import numpy as np
import pytest
import reference
import threadpoolctl

import trmanifold as trm
from trmanifold._kernels import choice, layout


def test_use_kernels_holds_within_its_block():
    info = trm.kernel_info()
    assert info.path == info.available[0]
    assert info.available[-2:] == ("portable", "array-api")
    widths = set()
    for path in info.available:
        with trm.use_kernels(path):
            assert trm.kernel_info().path == path
            widths.add(choice.vector_bytes([np.ones(1)]))
    assert len(widths) == len(info.available)
    with pytest.raises(ValueError, match="portable"), trm.use_kernels("gpu"):
        pass
    assert trm.kernel_info() == info


def test_the_thread_count_follows_threadpoolctl():
    with threadpoolctl.threadpool_limits(3):
        assert trm.kernel_info().threads == (3 if trm.kernel_info().openmp else 1)


@pytest.mark.parametrize("solver", [trm.ConjugateGradient, trm.AlternatingLeastSquares])
def test_array_api_strict_takes_the_steps_of_the_compiled_kernels(solver):
    train, _ = reference.completion((6, 5, 4), 2, 100)
    values = array_api_strict.asarray(train.values, device=array_api_strict.Device("device1"))
    compiled, strict = (
        solver(max_iterations=4).run(reference.problem_on(observations, 2))
        for observations in (train, trm.Observations(train.indices, values, train.shape))
    )
    assert strict.point[0].device == values.device
    reference.assert_close(strict.history.cost, compiled.history.cost, 1e-9)


@pytest.mark.parametrize("mode", range(3))
def test_the_leaves_are_the_mode_with_long_fibres(mode):
    rng = np.random.default_rng(0)
    indices = np.repeat(rng.integers(2000, size=(1000, 3), dtype=np.int32), 50, axis=0)
    indices[:, mode] = rng.integers(2000, size=len(indices))
    assert layout.cheapest_layout(indices, (2000,) * 3, (6,) * 3, 0).arcs[-1] == (mode,)


def test_a_table_in_main_memory_is_the_root_which_is_read_in_order():
    rng, shape = np.random.default_rng(0), (200_000, 1000, 1000)
    indices = np.repeat(rng.integers(shape, size=(100_000, 3), dtype=np.int32), 4, axis=0)
    indices[:, 0] = rng.integers(shape[0], size=len(indices))
    assert layout.cheapest_layout(indices, shape, (6,) * 3, 0).arcs[0] == (0,)


def test_leaves_that_no_tile_would_reuse_are_not_tiled():
    shape = (30_000,) * 3
    indices = np.random.default_rng(0).integers(shape, size=(300_000, 3), dtype=np.int32)
    _, inner, leaves = layout.tiles(layout.cheapest_layout(indices, shape, (6,) * 3, 0), 300_000)
    assert inner > 1
    assert leaves == 1
