"""American chains beside release 0.2.0: warm seconds, and the share of the quotes inside.

    python benchmarks/american_chains.py [--alone] [NAME ...]

Both releases read the same CSV files, which say that the quotes are American. Each runs in its own
process, and fits each chain once before it is timed. `--alone` leaves out the release.
"""

import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from chains import DATA
from harness import HERE, describe_machine

import jaxtree as jt
from tests.made_up_chains import index_fund

RELEASE = "91bd572"
FIT = """
import json, sys, time, warnings
import jax
jax.config.update("jax_enable_x64", True)
import jaxtree as jt
warnings.simplefilter("ignore")
chain = jt.read_chain(sys.stdin.readline().strip())
while True:
    try:
        jt.fit_surface(chain)
        start = time.perf_counter()
        report = jt.fit_surface(chain).report
        print(json.dumps([time.perf_counter() - start, report.inside]), flush=True)
    except ValueError:
        print("[NaN, NaN]", flush=True)
    if not (path := sys.stdin.readline().strip()):
        break
    chain = jt.read_chain(path)
"""


def frames():
    for path in sorted((DATA / "stocks").glob("*.json")):
        chain = jt.read_chain(path)
        columns = {
            name: getattr(chain, name) for name in ("date", "expiry", "strike", "bid", "ask")
        }
        rights = np.where(chain.is_call, "call", "put")
        yield path.stem, pd.DataFrame(columns).assign(type=rights, underlying_price=chain.spot)
    yield "fund", index_fund()


def fitter(package):
    """A function of a file, which gives the seconds and the share inside."""
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
    environment = os.environ | {"PYTHONPATH": str(package)}
    process = subprocess.Popen([sys.executable, "-c", FIT], cwd=package, env=environment, **pipes)

    def fit(path):
        print(path, file=process.stdin, flush=True)
        return json.loads(process.stdout.readline())

    return fit


def released(folder):
    archive = subprocess.check_output(["git", "archive", RELEASE, "jaxtree"], cwd=HERE.parent)
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return folder


def main(names, alone):
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        fitters = [fitter(HERE.parent), *([] if alone else [fitter(released(folder))])]
        print("chain   now, s   inside" + ("" if alone else " 0.2.0, s   inside   ratio"))
        stocks = []
        for name, frame in frames():
            if names and name not in names:
                continue
            frame.assign(style="american").to_csv(path := Path(folder, f"{name}.csv"), index=False)
            seconds, inside = np.transpose([fit(path) for fit in fitters])
            cells = "".join(f"{s:9.2f}{i:9.2%}" for s, i in zip(seconds, inside, strict=True))
            print(f"{name:5}{cells}" + ("" if alone else f"{seconds[1] / seconds[0]:7.1f}×"))
            if name != "fund" and np.isfinite(seconds).all():
                stocks.append(seconds)
        if stocks and not alone:
            ours, theirs = np.sum(stocks, axis=0)
            print(f"stocks that both fit: {ours:.1f} s and {theirs:.1f} s, {theirs / ours:.1f}×")


if __name__ == "__main__":
    main(set(sys.argv[1:]) - {"--alone"}, "--alone" in sys.argv)
