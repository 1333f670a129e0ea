"""What `complete` returns."""

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np

from trmanifold._base import arrays
from trmanifold._base.arrays import Array
from trmanifold._complete.trials import parameters
from trmanifold._data.observations import Observations, local_samples
from trmanifold._ring.ring import TensorRing

Model = Literal["mean", "additive", "ring", "additive + ring"]

_FEW_VALIDATION_SAMPLES = 30


class Trial(NamedTuple):
    """One fit of the search."""

    rank: tuple[int, ...]
    regularization: float
    validation_error: float


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Fit:
    """A completed tensor, as `complete` returns it. Print it for a summary.

    Attributes
    ----------
    ring : TensorRing
        The whole model, refitted on every sample.
    model : {"ring", "additive + ring", "additive", "mean"}
        What won the validation. The additive model is the mean plus one effect per index.
    regularization, smoothness, smoothness_order
        The ring's penalties, as `CompletionProblem` takes them; 0 where no ring was fitted.
    validation_error : float
        ‖X - A‖ / ‖A‖ on the held-out samples, before the refit. They also chose the model, so it is
        a little optimistic. NaN if there was only one sample.
    mean_error : float
        The same for predicting the mean.
    samples, validation_samples : int
        How many entries were observed, and how many of those were held out.
    path : tuple of (rank, regularization, validation_error)
        Each ring that was tried, in order.
    interrupted, timed_out : bool
        Whether Ctrl-C, or `max_time`, cut the work short.
    time : float
        In seconds.
    observations : Observations or None
        The data; None if it was sharded.
    """

    ring: TensorRing
    model: Model
    regularization: float
    smoothness: tuple[float, ...]
    smoothness_order: int
    validation_error: float
    mean_error: float
    samples: int
    validation_samples: int
    path: tuple[Trial, ...]
    interrupted: bool
    timed_out: bool
    time: float
    observations: Observations | None

    @property
    def rank(self) -> tuple[int, ...]:
        """The rank of `ring`."""
        return self.ring.rank

    @property
    def smooth(self) -> tuple[int, ...]:
        """The modes that were smoothed."""
        return tuple(mode for mode, weight in enumerate(self.smoothness) if weight)

    @property
    def labels(self) -> dict[str, tuple[str, ...]] | None:
        """Each mode's name and labels, if the observations had them."""
        return None if self.observations is None else self.observations.labels

    def predict(self, indices: Array) -> Array:
        """Compute the model's value at some positions, observed or not.

        Parameters
        ----------
        indices : array_like, shape (m, d)
            Zero-based positions.

        Returns
        -------
        array, shape (m,)
        """
        return self.ring.at(indices)

    def filled(self) -> Array:
        """Compute the whole tensor, with the observed entries as they were.

        Returns
        -------
        array, shape (n_1, ..., n_d)
        """
        if self.observations is None:
            raise TypeError(
                "filled() cannot gather sharded observations. Use predict() or ring.full()."
            )
        full = self.ring.full()
        host = np.require(arrays.to_host(full), requirements=["W"])
        host[tuple(local_samples(self.observations).positions.T)] = arrays.to_host(
            self.observations.values
        )
        return arrays.from_host(host, like=full)

    def __repr__(self) -> str:
        smoothed = f"modes {self.smooth}, differences of order {self.smoothness_order}"
        rows = {
            "model": self.model,
            "rank": self.rank,
            "regularization": f"{self.regularization:.3g}",
            "smoothing": smoothed if self.smooth else "none",
            "validation error": f"{self.validation_error:.4g} (the mean's: {self.mean_error:.4g})",
            "time": f"{self.time:.1f} s",
        }
        title = f"Fit of shape {self.ring.shape} to {self.samples:,} samples"
        lines = [f"  {name:17}{value}" for name, value in rows.items()]
        return "\n".join([title, *lines, *self._remarks()])

    def _remarks(self) -> list[str]:
        poor = not self.validation_error < 0.95 * self.mean_error and self.mean_error > 0
        unknowns = parameters(self.ring.shape, self.rank)
        remarks = {
            "Interrupted: this is the best fit so far.": self.interrupted,
            "The time ran out: this is the best fit so far. Raise max_time.": self.timed_out,
            f"Warning: too few samples to trust this fit. Only {self.validation_samples} could be "
            "held out to test it.": self.validation_samples < _FEW_VALIDATION_SAMPLES,
            "Warning: it predicts hardly better than the mean. There are too few samples, or the "
            "data has no low-rank structure.": poor,
            f"Warning: too few samples to determine all {unknowns:,} parameters, so the fit leans "
            "on its penalties.": "ring" in self.model and unknowns > self.samples,
        }
        return [remark for remark, applies in remarks.items() if applies]
