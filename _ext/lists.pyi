from collections.abc import Sequence
from typing import Any

def dot(left: Sequence[Any], right: Sequence[Any]) -> float | None: ...
