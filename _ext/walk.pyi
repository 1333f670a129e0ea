import enum
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
from numpy.typing import NDArray

_Ids: TypeAlias = NDArray[np.int32]
_Floats: TypeAlias = NDArray[np.inexact]
_Line: TypeAlias = list[list[_Floats]]

class Job(enum.IntEnum):
    VALUES = 0
    SQUARES = 1
    ADJOINT = 2
    GRADIENT = 3
    GAUSS_NEWTON = 4
    HESSIAN = 5
    CURVATURE = 6

class Plan:
    order: _Ids
    rows: tuple[_Ids, ...]
    parents: tuple[_Ids, ...]
    starts: _Ids
    bounds: _Ids
    def __init__(
        self,
        positions: _Ids,
        shape: Sequence[int],
        arcs: Sequence[Sequence[int]],
        tiles: Sequence[int],
        block_fibres: int,
        block_samples: int,
        *,
        sort: bool,
        arranged: bool = False,
        parts: int = 1,
    ) -> None: ...
    def sorted(self, array: _Floats) -> _Floats: ...

class Walk:
    def __init__(
        self,
        plan: Plan,
        job: Job,
        line: _Line,
        rank: tuple[int, ...],
        backwards: bool,
        widest: int,
        cuts: list[int],
        blocks_per_round: int,
    ) -> None: ...
    def __call__(
        self,
        line: _Line,
        given: _Floats | None,
        weights: _Floats | None,
        scale: float,
        alone: bool = False,
    ) -> tuple[_Floats | None, list[float], list[_Floats]]: ...

def count_distinct(positions: _Ids, start: int, length: int) -> float: ...
