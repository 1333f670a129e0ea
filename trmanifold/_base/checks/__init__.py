"""Checks of arguments that several folders share. Each returns its argument in canonical form."""

# ruff: noqa: F401
# mypy: implicit-reexport

from trmanifold._base.checks.entries import (
    finite,
    floats,
    indices,
    mask,
    numeric_array,
    per_sample,
    real_array,
    sample_weights,
    together,
    unmasked,
)
from trmanifold._base.checks.memory import TooLargeError, fits_in_memory, room_to_fit
from trmanifold._base.checks.messages import Message, Option, message_of, option, warn
from trmanifold._base.checks.points import cores, matrices, metric_matrices, needs_complex
from trmanifold._base.checks.scalars import (
    Seed,
    choice,
    generator,
    instance,
    integer,
    number,
    sequence,
    time_limit,
)
from trmanifold._base.checks.structure import (
    MAX_SIZE,
    Rank,
    labels,
    modes,
    permutation,
    rank,
    ring_rank,
    shape,
    smooth,
    weights,
)
