"""Slices without any sample, on which a fit has nothing to say."""

from collections.abc import Sequence

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array, HostArray
from trmanifold._kernels.cores import unfold
from trmanifold._ring.ring import TensorRing

_SMOOTH = 0.5  # from this correlation on, neighbours predict a slice better than the mean does


def bridged(
    ring: TensorRing,
    counts: Sequence[HostArray],
    smoothed: Sequence[int],
    named: tuple[int, ...] | None,
) -> TensorRing:
    """Interpolate empty slices between their neighbours in smooth modes; elsewhere, use the mean.

    A tensor is linear in each core, so this does the same to the tensor's slices. Smooth modes are
    those that the fit `smoothed`, and those that the caller `named` or, without any, that look so.
    """
    if all(mode_counts.all() for mode_counts in counts):
        return ring
    cores = ring.cores
    for mode, seen in enumerate(np.flatnonzero(mode_counts) for mode_counts in counts):
        size = ring.shape[mode]
        if len(seen) in (0, size):
            continue
        known = arrays.to_host(cores[mode])[:, seen, :]
        mean = known.mean(axis=1, keepdims=True)
        looks_smooth = named is None and neighbour_correlation(unfold(known)) > _SMOOTH
        if looks_smooth or mode in (*smoothed, *(named or ())):
            place = np.interp(np.arange(size), seen, np.arange(len(seen)))
            share = (place % 1)[:, None]
            before, after = (known[:, side(place).astype(int)] for side in (np.floor, np.ceil))
            core = (1 - share) * before + share * after
        else:
            core = np.repeat(mean, size, axis=1)
            core[:, seen] = known
        cores[mode] = arrays.floats_like(core, cores[mode])
    return TensorRing(cores)


def neighbour_correlation(unfolding: Array) -> float:
    """Return the correlation of neighbouring rows: near 1 in a smooth mode, and 0 without order."""
    centred = unfolding - arrays.namespace(unfolding).mean(unfolding, axis=0)
    variance = arrays.dot([centred], [centred])
    return arrays.dot([centred[1:, :]], [centred[:-1, :]]) / (variance or 1)
