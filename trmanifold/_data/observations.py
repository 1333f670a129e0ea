"""The observed entries of a tensor."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array, HostArray
from trmanifold._data.axes import Axes
from trmanifold._data.samples import LocalSamples, Observed


class Observations(Observed):
    """The observed entries of a tensor: ``A[indices[s]] = values[s]``.

    The arguments are copied, and the samples stay in the order given.

    Parameters
    ----------
    indices : array_like, shape (m, d)
        Zero-based positions.
    values : array_like, shape (m,)
        Finite reals. Floats of up to 32 bits become float32, and all else float64. Their array
        library and device are those of everything computed from these observations.
    shape : sequence of d ints
        The shape of the whole tensor, with d ≥ 2.
    duplicates : {"raise", "mean"}
        Whether a repeated index is an error, or stands once with the mean of its values.
    labels : mapping of str to sequence of str, optional
        For each mode in order, its name and the label of each of its indices.

    Examples
    --------
    >>> len(Observations([[0, 1], [2, 0]], [1.5, 2.5], shape=(3, 2)))
    2
    """

    _samples: LocalSamples

    def __init__(
        self,
        indices: Array,
        values: Array,
        shape: Sequence[int],
        *,
        duplicates: Literal["raise", "mean"] = "raise",
        labels: Mapping[str, Sequence[str]] | None = None,
    ) -> None:
        checks.choice("duplicates", duplicates, ("raise", "mean"))
        sizes = checks.shape(shape)
        texts = checks.labels(labels, sizes)
        self._axes = None if texts is None else Axes(texts)
        positions = checks.indices(indices, sizes)
        values = checks.per_sample(
            "values", values, len(positions), "Leave missing entries out, or use from_dense."
        )
        if arrays.is_foreign(indices):
            checks.together("indices and values", [indices, values])
        if not len(positions):
            raise ValueError("indices and values hold no samples. Observe at least one entry.")
        if _may_repeat(positions):
            positions, values = _merge_repeats(positions, values, duplicates)
        self._hold(LocalSamples(positions, arrays.copy(arrays.detached(values)), sizes))

    def _hold(self, samples: LocalSamples) -> None:
        self._samples = samples
        for array in samples.positions, samples.values:
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    @classmethod
    def from_dense(cls, array: Array, mask: Array | None = None) -> Self:
        """Collect the entries of an array that are not missing.

        Parameters
        ----------
        array : array_like, shape (n_1, ..., n_d)
            NaN entries, and the masked entries of a masked array, are missing.
        mask : array_like of bool, shape (n_1, ..., n_d), optional
            True where observed. What lies under False has no effect.

        Returns
        -------
        Observations
            The entries in row-major order.
        """
        observed = ~np.ma.getmaskarray(array) if np.ma.isMaskedArray(array) else np.True_
        array = checks.real_array("array", array.data if np.ma.isMaskedArray(array) else array)
        if arrays.is_foreign(array):
            array = checks.floats("array", array)  # NumPy lacks some dtypes, such as bfloat16
        host = arrays.to_host(array)
        shape = checks.shape(host.shape, "array.shape")
        observed = observed & ~np.isnan(host)
        if mask is not None:
            observed &= checks.mask(mask, shape)
        if not observed.any():
            raise ValueError("array has no samples: every entry is NaN or masked. Check the mask.")
        values = arrays.from_host(host[observed], like=array)
        checks.finite("array", [checks.floats("array", values)], "Mark them missing with NaN.")
        return cls(np.argwhere(observed), values, shape)

    @classmethod
    def from_sparse(cls, array: Any, *, duplicates: Literal["raise", "mean"] = "raise") -> Self:
        """Collect the stored entries of a sparse array. All others are missing, not zero.

        Parameters
        ----------
        array : scipy.sparse array or matrix, or sparse.SparseArray
            Of any format and any order from 2 up. A stored zero is an observed zero.
        duplicates : {"raise", "mean"}
            As for `Observations`. Entries stored twice are not summed.

        Returns
        -------
        Observations
            Of NumPy arrays, in the order of the array's COO form.
        """
        if not arrays.is_sparse(array):
            raise TypeError(
                f"array must be a sparse array of SciPy or pydata/sparse, got "
                f"{type(array).__name__}. For an array with NaNs, use Observations.from_dense."
            )
        shape, stored = checks.shape(array.shape, "array.shape"), array.asformat("coo")
        checks.finite("array", [checks.floats("array", stored.data)], "Do not store those.")
        return cls(np.transpose(stored.coords), stored.data, shape, duplicates=duplicates)

    @property
    def indices(self) -> Array:
        """The positions, as int32 of shape (m, d)."""
        return arrays.from_host(self._samples.positions, like=self.values)

    @property
    def values(self) -> Array:
        """The values, of shape (m,)."""
        return self._samples.values

    @property
    def labels(self) -> dict[str, tuple[str, ...]] | None:
        """Each mode's name and labels, or None."""
        return None if self._axes is None else dict(self._axes.labels)

    def __repr__(self) -> str:
        return f"<Observations: {len(self)} entries of shape {self.shape}, {self.values.dtype}>"

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_samples" not in state:  # as version 0.1 pickled it
            samples = LocalSamples(state["_positions"], state["_values"], state["_shape"])
            state = {"_samples": samples, "_axes": state["_labels"] and Axes(state["_labels"])}
        super().__setstate__(state)
        self._hold(self._samples)  # unpickled arrays come back writeable


def local_samples(observations: Observations) -> LocalSamples:
    """Return the samples that `observations` holds."""
    return observations._samples


def axes_of(observations: Observations) -> Axes | None:
    """Return what `observations` knows of its modes."""
    return observations._axes


def observations_of(samples: LocalSamples, axes: Axes | None) -> Observations:
    """Wrap samples that need no checks."""
    observations = object.__new__(Observations)
    observations.__setstate__({"_samples": samples, "_axes": axes})
    return observations


def _may_repeat(positions: HostArray) -> bool:
    """Rule out repeats by hashing, which is far quicker than sorting rows."""
    multipliers = np.random.default_rng(0).integers(2**63, size=positions.shape[1]) * 2 + 1
    hashes = np.empty(len(positions), np.int64)
    for start in range(0, len(positions), 2**16):  # chunks bound the widened copy
        hashes[start : start + 2**16] = positions[start : start + 2**16] @ multipliers
    hashes.sort()
    return bool((hashes[1:] == hashes[:-1]).any())


def _merge_repeats(positions: HostArray, values: Array, policy: str) -> tuple[HostArray, Array]:
    order = np.lexsort(positions.T)  # stable, so each group starts with its first occurrence
    starts = np.flatnonzero(np.r_[True, np.diff(positions[order], axis=0).any(axis=1)])
    counts = np.diff(starts, append=len(order))
    if policy == "raise" and (repeated := np.flatnonzero(counts > 1)).size:
        first, second = order[starts[repeated[0]] :][:2]
        raise ValueError(
            f"indices has duplicates: {tuple(positions[first].tolist())} is repeated in rows "
            f"{first} and {second}. Remove the repeats, or average them with duplicates='mean'."
        )
    means = np.add.reduceat(arrays.to_host(values)[order], starts, dtype=np.float64) / counts
    as_given = np.argsort(order[starts])
    return positions[order[starts][as_given]], arrays.floats_like(means[as_given], values)
