"""The time to read a million entries, beside pandas merely parsing the same text."""

import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from timing import table, typical_times

import trmanifold as trm

ROWS, SHAPE = 10**6, (10**5, 100, 10)


def row(folder, name, frame, **options):
    path = Path(folder, "entries.csv" if "sep" not in options else "entries.tns")
    frame.to_csv(path, index=False, **options)
    ours, theirs = typical_times(
        time.process_time,
        ours=lambda: trm.read_observations(path),
        theirs=lambda: pd.read_csv(path, sep=options.get("sep", ",")),
    ).values()
    return [name, f"{ours:.2f}", f"{ours / theirs:.1f}×"]


def main():
    generator = np.random.default_rng(0)
    flat = generator.choice(np.prod(SHAPE), ROWS, replace=False)
    many = pd.DataFrame(dict(zip("ijk", np.unravel_index(flat, SHAPE), strict=True)))
    many["value"] = generator.random(ROWS)
    plain = many.assign(i=flat // 10**5, j=flat // 100 % 1000, k=flat % 100)
    dated = many.assign(i=pd.Timestamp("2024-01-01") + pd.to_timedelta(many.i, unit="h"))
    gappy = plain.assign(value=plain.value.round(2).mask(plain.value < 0.2))
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            row(folder, "CSV", plain),
            row(folder, "CSV with 2-digit values, a fifth empty", gappy),
            row(folder, "CSV with every field quoted", plain, quoting=1),
            row(folder, "CSV with 100,000 distinct dates", dated),
            row(folder, "`.tns`", plain, sep=" ", header=False),
        ]
    table(["file", "seconds", "times as long as `pandas.read_csv`"], rows)


if __name__ == "__main__":
    main()
