"""A random stream for each stage, so that a change in one does not reshuffle the others."""

import zlib
from dataclasses import dataclass

import numpy as np

from trmanifold._base import checks


@dataclass(frozen=True)
class Streams:
    """Call it with a stage's name."""

    entropy: int

    @classmethod
    def of(cls, seed: checks.Seed) -> "Streams":
        return cls(int(checks.generator(seed).integers(2**63)))

    def __call__(self, name: str) -> np.random.Generator:
        return np.random.default_rng([self.entropy, zlib.crc32(name.encode())])
