"""The progress bar of long calls, and what they hand over on Ctrl-C."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from tqdm.auto import tqdm


def progress_bar(description: str, unit: str, shown: bool | None) -> tqdm:
    """Return a bar that vanishes at the end. By default it shows in a terminal or a notebook."""
    if shown is None:
        shown = "ipykernel" in sys.modules or bool(sys.stderr and sys.stderr.isatty())
    return tqdm(desc=description, unit=f" {unit}", disable=not shown, leave=False)


@contextlib.contextmanager
def kept_on_interrupt(what: str, so_far: Callable[[], object]) -> Iterator[None]:
    """Give a `KeyboardInterrupt` the `result` so far, in place of that of any inner call."""
    try:
        yield
    except KeyboardInterrupt as interrupt:
        note, result = f"The {what} so far is in this exception's `result`.", so_far()
        vars(interrupt).update(result=result, __notes__=[] if result is None else [note])
        raise
