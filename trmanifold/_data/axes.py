"""What the modes of a tensor are called, and what their indices stand for."""

from dataclasses import dataclass


@dataclass(frozen=True, eq=False)
class Axes:
    """Each mode's name, and a text label per index."""

    labels: dict[str, tuple[str, ...]]
