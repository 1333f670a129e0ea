"""The progress bar of long calls."""

import sys

from tqdm.auto import tqdm


def progress_bar(description: str, unit: str, shown: bool | None) -> tqdm:
    """Return a bar that vanishes at the end. By default it shows in a terminal or a notebook."""
    if shown is None:
        shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(desc=description, unit=f" {unit}", disable=not shown, leave=False)
