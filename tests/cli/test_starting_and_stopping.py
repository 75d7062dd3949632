import signal
import subprocess
import sys
from pathlib import Path

import pytest

from jaxtree.calibration.densities.fit import DENSITIES
from jaxtree.cli import flags
from jaxtree.io.deals.build_method import METHODS

BOOK = Path(__file__).parents[2] / "tests" / "released" / "0.1.0" / "own_columns.csv"


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "jaxtree", *arguments]
    lines = subprocess.run(command, capture_output=True, text=True).stderr.splitlines()
    return {line.rpartition("|")[2].strip() for line in lines}


@pytest.mark.parametrize("line", ["--help", "--version", "imply --help", "price x --greks"])
def test_help_and_usage_errors_need_no_jax(line):
    modules = imported(*line.split())
    assert "argparse" in modules and not modules & {"jax", "numpy"}


def test_a_book_imports_no_fit_and_no_other_format():
    modules = imported("price", BOOK)
    assert "polars" in modules
    assert not modules & {"pandas", "scipy.stats", "optax", "optimistix", "openpyxl", "matplotlib"}


def test_the_flags_have_the_librarys_names():
    assert (set(flags.METHODS), set(flags.DENSITIES)) == (set(METHODS), set(DENSITIES))


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_an_interrupted_run_says_so_and_leaves_no_file(command, tmp_path, monkeypatch, number):
    monkeypatch.setattr(
        "jaxtree.io.tables.column_writing._csv_text", lambda _: signal.raise_signal(number)
    )
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        code, _, err = command("price", BOOK, "-o", tmp_path / "out.csv")
    finally:
        signal.signal(signal.SIGINT, before)
    assert code == 128 + number and "interrupted" in err and not list(tmp_path.iterdir())
