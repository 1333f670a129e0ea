"""What an experiment hands back, and the parts that it keeps on the way."""

import hashlib
import pickle
from dataclasses import dataclass
from pathlib import Path

from matplotlib.figure import Figure


@dataclass(frozen=True)
class Report:
    """A caption, table rows as dictionaries with the same keys, and a figure."""

    caption: str
    rows: list[dict]
    figure: Figure

    def markdown(self):
        header = list(self.rows[0])
        lines = [header, ["---"] * len(header), *(row.values() for row in self.rows)]
        table = "".join(f"| {' | '.join(map(_cell, line))} |\n" for line in lines)
        return f"{self.caption}\n\n{table}"


@dataclass(frozen=True)
class Parts:
    """Keeps each finished run in a folder, if there is one, so that an experiment can resume."""

    folder: Path | None = None

    def kept(self, key, compute, *arguments):
        if self.folder is None:
            return compute(*arguments)
        path = self.folder / hashlib.sha256(repr(key).encode()).hexdigest()[:24]
        if not path.exists():
            self.folder.mkdir(parents=True, exist_ok=True)
            draft = path.with_suffix(".draft")
            draft.write_bytes(pickle.dumps(compute(*arguments)))
            draft.replace(path)
        return pickle.loads(path.read_bytes())


def _cell(value):
    return f"{value:.4g}" if isinstance(value, float) else str(value).replace("|", r"\|")


def panels(rows, columns, size=(4.5, 3.4), **shared):
    """Return a figure and its grid of axes. Without pyplot it needs no display."""
    figure = Figure((size[0] * columns, size[1] * rows), layout="constrained")
    return figure, figure.subplots(rows, columns, squeeze=False, **shared)


def legend(figure):
    """Explain the lines of the first panel beside the figure."""
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside right center")
