"""Pickles name a class by its module. This keeps those of earlier releases loading."""

import importlib
import sys
from collections.abc import Iterable
from types import ModuleType

# The modules that version 0.1 wrote into pickles, and where their names are now.
_MOVED = {
    "_manifold": "_geometry.manifold",
    "_metrics": "_geometry.metrics",
    "_observations": "_data.observations",
    "_penalty": "_problem.penalty",
    "_problem": "_problem.problem",
    "_ring": "_ring.ring",
    "_samples": "_data.samples",
    "_snapshot": "_geometry.snapshot",
    "_tangent": "_geometry.tangent",
}


def install(public: Iterable[object]) -> None:
    """Let the old modules answer for their names, and name public classes by the package."""
    for old, new in _MOVED.items():
        target = importlib.import_module(f"trmanifold.{new}")
        module = sys.modules.setdefault(name := f"trmanifold.{old}", ModuleType(name))
        for key, value in vars(target).items():
            if isinstance(value, type):
                setattr(module, key, value)
    for value in public:
        if isinstance(value, type):
            value.__module__ = "trmanifold"
