"""The extension refuses every argument with which it would read or write out of bounds."""

import numpy as np
import pytest
import reference
from hypothesis import given, settings
from hypothesis import strategies as st

from trmanifold._ext import gram, machine
from trmanifold._ext.walk import Job, Plan, Walk, count_distinct

SHAPE, RANK = (4, 5, 3), (2, 7, 6)
POSITIONS = reference.random_indices(SHAPE, 40).astype(np.int32)
POINT = reference.random_point(SHAPE, RANK)
CORES = reference.cores_of(POINT, RANK)
NUMBERS = np.linspace(1, 2, len(POSITIONS))
REFUSALS = TypeError, ValueError, IndexError, OverflowError, AttributeError
ARCS = [[0], [1], [2]]


def line_for(job):
    return [POINT] * (2 if job >= Job.GAUSS_NEWTON else 1)


def walk(job, positions=POSITIONS, unsorted=NUMBERS, given=NUMBERS, weights=NUMBERS, **lines):
    arcs = [[0], [1, 2]] if job % 2 else ARCS
    plan = Plan(positions, SHAPE, arcs, (1, 2, 1)[: len(arcs)], 8, 16, sort=True, arranged=True)
    settings = RANK, False, machine.WIDEST_VECTOR, [0, 1, len(plan.bounds) - 1], 1
    prepared = Walk(plan, job, lines.get("first", line_for(job)), *settings)
    prepared(line_for(job), plan.sorted(unsorted), None, 1.0)
    return prepared(lines.get("later", line_for(job)), given, weights, 1.0)


def row_grams(positions=POSITIONS, cores=CORES, weights=NUMBERS):
    grams = gram.RowGrams(positions, SHAPE, 1)
    return grams(cores, 0, SHAPE[1], weights, machine.WIDEST_VECTOR, 2, 10)


def spoiled(draw, value):
    """Change the dtype, the shape or the type of an array, or of one within nested lists."""
    if isinstance(value, list):
        k = draw(st.integers(0, len(value) - 1))
        return [*value[:k], *([spoiled(draw, value[k])] * draw(st.integers(0, 1))), *value[k + 1 :]]
    axis = draw(st.integers(0, value.ndim - 1))
    dtypes = ["f2", "f4", ">f8", "c16", "i2", "i8", ">i4", "u1", "O"]
    return draw(
        st.sampled_from(dtypes).map(value.astype)
        | st.sampled_from(
            [
                value[None],
                value.take(0, axis),
                value.take([], axis),
                np.delete(value, 0, axis),
                value.repeat(2, axis),
                value.tobytes(),
            ]
        )
    )


@settings(max_examples=200, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_a_wrong_dtype_or_shape_is_refused(data):
    job = data.draw(st.sampled_from(list(Job)[1:]))
    calls = [
        (POSITIONS, lambda x: walk(job, positions=x)),
        (line_for(job), lambda x: walk(job, first=x, later=x)),
        (line_for(job), lambda x: walk(job, later=x)),
        (NUMBERS, lambda x: walk(job, unsorted=x)),
        (NUMBERS, lambda x: walk(job, given=x)),
        (NUMBERS, lambda x: walk(job, weights=x)),
        (POSITIONS, lambda x: row_grams(positions=x)),
        (NUMBERS, lambda x: row_grams(weights=x)),
    ]
    good, call = data.draw(st.sampled_from(calls))
    call(good)
    bad = spoiled(data.draw, good)
    with pytest.raises(REFUSALS):
        call(bad)


@settings(max_examples=150, derandomize=True, deadline=None, database=None)
@given(st.data())
def test_gram_matrices_refuse_cores_that_do_not_fit(data):
    cores, point = spoiled(data.draw, CORES), spoiled(data.draw, POINT)
    # The number of slices is free, as long as no sample lies beyond it.
    if [np.shape(core)[::2] for core in cores] != [core.shape[::2] for core in CORES] or any(
        np.ndim(core) != 3 or core.dtype != float for core in cores
    ):
        with pytest.raises(REFUSALS):
            row_grams(cores=cores)
    if [np.shape(x)[1:] for x in point] != [x.shape[1:] for x in POINT] or any(
        x.dtype != float or not len(x) for x in point
    ):
        with pytest.raises(REFUSALS):
            gram.subchain_grams(point, RANK)


@pytest.mark.parametrize("mode", range(3))
@pytest.mark.parametrize("index", [-1, 5, 2**31 - 1, -(2**31)])
def test_an_index_out_of_range_is_refused(mode, index):
    positions = POSITIONS.copy()
    positions[7, mode] = index
    with pytest.raises(IndexError):
        walk(Job.GRADIENT, positions=positions)
    with pytest.raises(IndexError):
        row_grams(positions=positions)


@pytest.mark.parametrize("form", ["strided", "reversed", "unaligned", "byte-swapped"])
@pytest.mark.parametrize("name", ["given", "weights"])
def test_numbers_that_are_not_contiguous_and_native_are_refused(name, form):
    with pytest.raises((TypeError, ValueError), match="The kernels expected"):
        walk(Job.GRADIENT, **{name: reference.ARRAY_FORMS[form](NUMBERS)})


def test_settings_out_of_range_are_refused():
    arcs, line, ring = ARCS, [POINT], (RANK, False)
    plan, bare, doubled, skipping = (
        Plan(POSITIONS, SHAPE, cuts, (), 99, 99, sort=True, arranged=arranged, parts=parts)
        for cuts, arranged, parts in [
            (arcs, 1, 1),
            (arcs, 0, 1),
            (arcs, 1, 2),
            ([[0, 2], [1]], 1, 1),
        ]
    )
    grams = gram.RowGrams(POSITIONS, SHAPE, 0)
    for call, *arguments in [
        (Walk, plan, 7, line, *ring, 16, [0, 1], 1),
        *(
            (Walk, p, Job.VALUES, line, *ring, 16, [0, 1], 1)
            for p in (None, bare, doubled, skipping)
        ),
        (Walk, plan, Job.HESSIAN, line, *ring, 16, [0, 1], 1),
        *((Walk, plan, Job.VALUES, line, r, False, 16, [0, 1], 1) for r in [(2, 7), (2, 0, 6)]),
        (Walk, plan, Job.VALUES, line, RANK, True, 16, [0, 1], 1),
        *((Walk, plan, Job.VALUES, line, *ring, widest, [0, 1], 1) for widest in (0, 24, 128)),
        *((Walk, plan, Job.VALUES, line, *ring, 16, c, 1) for c in ([], [0], [0, 2], [0, 5, 1])),
        (Walk, plan, Job.VALUES, line, *ring, 16, [0, 1], 0),
        *((grams, CORES, *rows, None, 16, 1, 1) for rows in [(-1, 2), (0, 5), (3, 2)]),
        (grams, CORES, 0, 4, None, 16, 0, 1),
        *((gram.RowGrams, POSITIONS, SHAPE, mode) for mode in (-1, 3)),
        *((gram.subchain_grams, POINT, rank) for rank in [(2, 7), (2, 6, 7), (-2, -7, -6)]),
        *((count_distinct, POSITIONS, *run) for run in [(-1, 2), (3, 1), (0, 0), (0, 4)]),
    ]:
        with pytest.raises((TypeError, ValueError)):
            call(*arguments)
    for arguments in [
        (SHAPE[:2], arcs, (), 9, 9),
        ((2**20,) * 3, [[0, 1], [2]], (), 9, 9),
        *((SHAPE, bad, (), 9, 9) for bad in ([[0]], [[0], []], [[0], [3]], [[-1], [1]])),
        *((SHAPE, arcs, tiles, 9, 9) for tiles in [(1, 2), (1, 0, 1), (2**20,) * 3]),
        *((SHAPE, arcs, (), *block) for block in [(0, 9), (9, 0)]),
    ]:
        with pytest.raises(ValueError, match=r"plan|table|positions"):
            Plan(POSITIONS, *arguments, sort=True)


def test_a_plan_cannot_be_edited():
    plan = Plan(POSITIONS, SHAPE, [[0], [1], [2]], (), 8, 16, sort=True)
    for array in plan.order, plan.starts, plan.bounds, *plan.rows, *plan.parents:
        with pytest.raises(ValueError, match="WRITEABLE"):
            array.flags.writeable = True
    with pytest.raises(AttributeError):
        plan.rows = ()


def test_a_walk_over_no_samples_finds_zeros():
    plan = Plan(POSITIONS[:0], SHAPE, ARCS, (), 8, 16, sort=True, arranged=True)
    prepared = Walk(plan, Job.GRADIENT, [POINT], RANK, False, 16, [0, 0], 1)
    _, squares, gradient = prepared([POINT], NUMBERS[:0], None, 1)
    assert squares == [0]
    assert not reference.flat(gradient).any()
