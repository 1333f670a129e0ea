"""The one cache: what was computed at a point is kept with a private copy of that point."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, TypeVar

import numpy as np

from trmanifold._base import arrays, checks
from trmanifold._base.arrays import Array
from trmanifold._base.settings import Settings

_T = TypeVar("_T")
_KEPT = 3  # a line search's trial, the current point, and the last, which one beta rule revisits


class Snapshot(tuple[Array, ...]):
    """A point whose arrays no caller can edit, so that `memo` cannot go stale."""

    def __init__(self, _matrices: object) -> None:
        self.memo: dict[Hashable, Any] = {}

    def cached(self, key: Hashable, compute: Callable[[], _T], owner: object = None) -> _T:
        """Return what `compute` gives; call it again only if an attribute of `owner` changed."""
        if key not in self.memo or self.memo[key][1] != _state(owner):
            self.memo[key] = compute(), _state(owner)
        return self.memo[key][0]  # type: ignore[no-any-return]

    def __reduce__(self) -> tuple[type, tuple[list[Array]]]:
        return Snapshot, (list(self),)


class Snapshots:
    """Finds the snapshot of a point by its contents: Pymanopt unpacks lists, and callers edit."""

    def __init__(self, shapes: Sequence[tuple[int, int]], complex_valued: bool = False) -> None:
        self._form = shapes, complex_valued
        self._recent: list[Snapshot] = []

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Snapshots, self._form

    def __call__(self, point: Sequence[Array]) -> Snapshot:
        if isinstance(point, Snapshot):
            return point
        matrices, recent = checks.matrices("point", point, *self._form), self._recent
        found = next((known for known in recent if _same(known, matrices)), None)
        if found is None:
            checks.finite("point", matrices, "Start from problem.initial_point().")
            found = Snapshot([arrays.copy(arrays.detached(matrix)) for matrix in matrices])
        # A new list, not an edit, so that threads need no lock.
        self._recent = [found, *(known for known in recent if known is not found)][:_KEPT]
        return found


def _state(value: object) -> object:
    """Return something that compares unequal once `value` is edited, also in place."""
    if isinstance(value, Settings):
        return value.__class__, _state(vars(value))
    if isinstance(value, dict):
        return list(value), _state(list(value.values()))
    if isinstance(value, list | tuple):
        return [_state(part) for part in value]
    if isinstance(value, np.ndarray):
        return value.tobytes()
    return id(value), value  # holding the value keeps its id from being used again


def _same(known: Snapshot, matrices: list[Array]) -> bool:
    a, b = known[0], matrices[0]
    if type(a) is not type(b) or a.dtype != b.dtype or arrays.device(a) != arrays.device(b):
        return False
    pairs = zip(known, matrices, strict=True)
    if isinstance(a, np.ndarray):  # on the host it pays to stop at the first difference
        return a[0, 0] == b[0, 0] and all((old == new).all() for old, new in pairs)
    return arrays.all_true([old == new for old, new in pairs])
