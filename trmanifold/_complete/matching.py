"""How new data corresponds to the data that a fit has learned from."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from trmanifold._base import checks
from trmanifold._base.arrays import HostArray
from trmanifold._complete.prepare.grid import Reindexing
from trmanifold._data.axes import Axes
from trmanifold._data.observations import Observations, local_samples
from trmanifold._data.samples import LocalSamples
from trmanifold._io.labelled import Unpacked


@dataclass(frozen=True, eq=False)
class Order(Reindexing):
    """Puts labels that came in another order into that of the fit."""

    rows: Mapping[int, HostArray]
    new: int | None = None  # the mode along which the fit was applied

    def placed(self, listed: Observations) -> LocalSamples:
        samples = local_samples(listed)
        return replace(samples, positions=self.positions(samples.positions))

    def source(self, source: Unpacked) -> Unpacked:
        """Move the samples to the models' indices. The labels of those modes no longer apply."""
        if not (self.rows and isinstance(listed := source.observations, Observations)):
            return source
        return replace(source, observations=listed._holding(self.placed(listed)))


def matched(
    new: Unpacked, shape: tuple[int, ...], axes: Axes | None, known: Order, mode: int | str | None
) -> tuple[int, Order]:
    """Return the mode of the new slices, and the order of the others. `known` is the fit's."""
    if len(new.shape) != len(shape):
        raise ValueError(
            f"new_data has the shape {new.shape}, but the fit has {len(shape)} modes, {shape}. "
            "Keep the mode of a single row or day, as in table.iloc[[0]] or array[[0]]."
        )
    names = axes.names[: len(shape)] if axes else None
    pairs: list[tuple[tuple[str, ...], tuple[str, ...]]] = []
    if axes and new.axes and names:
        if (given := new.axes.names[: len(shape)]) != names and set(given) == set(names):
            raise ValueError(f"new_data has the modes {given}. Transpose it to the fit's, {names}.")
        pairs = list(zip(axes.labels.values(), new.axes.labels.values(), strict=True))
    differing = [
        k
        for k, size in enumerate(shape)
        if k != new.variable_mode
        if size != new.shape[k] or (pairs and set(pairs[k][0]) != set(pairs[k][1]))
    ]
    wanted = next(iter(differing), known.new or 0) if mode is None else mode
    if mode is None and len(differing) > 1:  # the one that is not a mistake shares fewest labels
        wanted = min(differing, key=lambda k: len({*pairs[k][0]} & {*pairs[k][1]}) if pairs else k)
    chosen = checks.modes("mode", [wanted], len(shape), names)[0]
    if known.new not in (None, chosen):
        raise ValueError(
            f"This fit was applied along mode {known.new}, so it cannot be applied along mode "
            f"{chosen} too. Fit again with complete."
        )
    rows = {}
    for k in set(range(len(shape))) - {chosen}:
        name = repr(names[k]) if names else f"mode {k}"
        found = _rows(name, *pairs[k]) if pairs else np.arange(shape[k])
        if new.shape[k] != shape[k]:
            raise ValueError(
                f"new_data has the shape {new.shape}, and the fit {shape}. They may differ in one "
                f"mode, here mode {chosen}, but {name} differs too. Fit again with complete."
            )
        found = known.rows[k][found] if k in known.rows else found
        if (found != np.arange(len(found))).any():
            rows[k] = found
    return chosen, Order(rows, chosen)


def _rows(name: str, ours: tuple[str, ...], theirs: tuple[str, ...]) -> HostArray:
    if ours == theirs:
        return np.arange(len(ours))
    places = {label: index for index, label in enumerate(ours)}
    if unknown := [label for label in theirs if label not in places]:
        raise ValueError(
            f"new_data has {unknown[0]!r} in {name}, which the fit has not seen. Drop it, or fit "
            "again with complete."
        )
    if absent := sorted(places.keys() - set(theirs)):
        raise ValueError(
            f"new_data lacks {absent[0]!r} in {name}. Add it, with NaN for its values."
        )
    return np.array([places[label] for label in theirs])
