from collections.abc import Sequence
from typing import TypeAlias, overload

import numpy as np
from numpy.typing import NDArray

_Floats: TypeAlias = NDArray[np.inexact]

@overload
def subchain_grams(point: list[_Floats], rank: tuple[int, ...]) -> list[_Floats] | None: ...
@overload
def subchain_grams(
    point: list[_Floats], rank: tuple[int, ...], share: float, shifts: Sequence[float]
) -> tuple[list[_Floats], list[_Floats]] | None: ...

class RowGrams:
    def __init__(self, positions: NDArray[np.int32], shape: Sequence[int], mode: int) -> None: ...
    def __call__(
        self,
        cores: list[_Floats],
        start: int,
        stop: int,
        weights: _Floats | None,
        widest: int,
        threads: int,
        samples_per_round: int,
    ) -> _Floats: ...
