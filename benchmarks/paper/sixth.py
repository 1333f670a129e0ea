"""The phase diagram at order 6 and with normal cores, which the paper does not have."""

from functools import partial

from .phase import Settings, run

__all__ = ["SCALES", "run"]

_settings = partial(Settings, order=6, normal=True, methods=("random", "spectral", "race"))
_SAMPLES = [round(250 * 2 ** (step / 2)) for step in range(15)]
SCALES = {
    "quick": _settings((4,), (40, 2500), 2, 1),
    "default": _settings((6, 10), _SAMPLES[::2], 2, 3),
    "full": _settings((6, 8, 10, 12, 14), _SAMPLES, 2, 5),
}
