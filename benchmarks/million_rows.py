"""`jaxtree price` on long CSV books of plain Americans, beside pandas reading and writing them."""

import tempfile
from pathlib import Path

import numpy as np
import polars as pl
from shell import COMMAND, python

COPY = "import sys, pandas; pandas.read_csv(sys.argv[1]).to_csv(sys.argv[2], index=False)"


def write_book(path, rows):
    rng = np.random.default_rng(rows)
    spot = rng.uniform(20, 500, rows)
    columns = {
        "id": [f"deal-{row}" for row in range(rows)],
        "right": rng.choice(["call", "put"], rows),
        "exercise": ["american"] * rows,
        "spot": spot.round(2),
        "strike": (spot * rng.uniform(0.7, 1.3, rows)).round(2),
        "maturity": (rng.integers(30, 731, rows) / 365).round(6),
        "vol": rng.uniform(0.1, 0.6, rows).round(4),
        "rate": rng.uniform(0, 0.08, rows).round(4),
        "div_yield": rng.uniform(0, 0.04, rows).round(4),
    }
    pl.DataFrame(columns).write_csv(path)


def main(folder):
    book, out = folder / "book.csv", folder / "out.csv"
    for rows in (10_000, 250_000, 500_000, 1_000_000):  # the first fills the cache
        write_book(book, rows)
        ours = python(*COMMAND, "price", book, "-o", out, cache=folder / "cache")
        assert (pl.read_csv(out)["status"] == "ok").sum() == rows
        theirs = python("-c", COPY, book, out)
        print(
            f"{rows:>9,} rows: {ours.seconds:5.1f} s and {ours.megabytes:4.0f} MB; "
            f"pandas {theirs.seconds:4.1f} s; {ours.seconds / theirs.seconds:.1f}× its time",
            flush=True,
        )


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(scratch))
