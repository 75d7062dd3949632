"""The README's jobs from the shell, on a first and a later run, beside release 0.1.0.

Name some jobs to run only those. `--alone` leaves out the old release, which needs the git history.
"""

import csv
import re
import subprocess
import sys
import tempfile
from pathlib import Path

from shell import COMMAND, ROOT, jax_start, python

RELEASE = "b654b7c"
EXAMPLES = ROOT / "examples"


def next_days_book(path):
    """The same kinds of deal, in other numbers and at other spots."""
    with (EXAMPLES / "book.csv").open() as file:
        rows = list(csv.DictReader(file))
    with path.open("w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        for index, row in enumerate([*rows, *rows, *rows[::2]]):
            writer.writerow(row | {"spot": round(float(row["spot"]) * (1.002 + index / 1000), 2)})
    return path


def jobs(folder, source):
    """Each job's arguments for its first run and its next."""
    readme = subprocess.check_output(["git", "show", f"{RELEASE}:README.md"], cwd=ROOT, text=True)
    example = re.findall(r"```python\n(.*?)```", readme, re.DOTALL)[0]
    if source == ROOT:
        example = "import jaxtree; jaxtree.enable_cache()\n" + example
    books = EXAMPLES / "book.csv", next_days_book(folder / "next.csv")
    return {
        "book": [(*COMMAND, "price", book, "--greeks") for book in books],
        "rainbow": [(*COMMAND, "price", EXAMPLES / "rainbow.toml")] * 2,
        "imply": [(*COMMAND, "imply", EXAMPLES / "synthetic_chain.csv")] * 2,
        "python": [("-c", example)] * 2,
    }


def main(folder, chosen, alone):
    sources = {"now": ROOT}
    if not alone:
        sources["0.1.0"] = folder / "release"
        sources["0.1.0"].mkdir()
        archive = subprocess.check_output(["git", "archive", RELEASE, "jaxtree"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", sources["0.1.0"]], input=archive, check=True)
    for source in sources.values():  # an installed package has its bytecode
        python("-m", "compileall", "-q", source / "jaxtree")
    print("The ratios are of the time beyond JAX's own start")
    start = jax_start()
    for name in chosen or jobs(folder, ROOT):
        start = min(start, jax_start(3))  # a slow spell would flatter the ratios
        seconds = {
            label: both_runs(*jobs(folder, source)[name], folder / f"{name}-{label}", source)
            for label, source in sources.items()
        }
        for run, label in enumerate(("first", "next")):
            line = f"{name:8}{label:6}{seconds['now'][run]:6.1f} s   JAX: {start:.1f} s"
            if not alone:
                ratio = (seconds["0.1.0"][run] - start) / (seconds["now"][run] - start)
                line += f"   0.1.0: {seconds['0.1.0'][run]:5.1f} s  {ratio:5.1f}×"
            print(line, flush=True)


def both_runs(first, later, cache, source):
    """A short later run counts by its best of three, as JAX's start does."""
    cold, *warm = (python(*job, cache=cache, source=source).seconds for job in (first, later))
    while warm[0] < 10 and len(warm) < 3:
        warm.append(python(*later, cache=cache, source=source).seconds)
    return cold, min(warm)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        names = [word for word in sys.argv[1:] if word != "--alone"]
        main(Path(scratch), names, "--alone" in sys.argv)
