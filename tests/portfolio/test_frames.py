"""Cells of every type that a frame has. Each book is one put, whose price is Black's."""

import datetime
import io
import json
import sys
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import jaxtree as jt
from jaxtree.cli.main import main

PUT = {"right": ["put"], "spot": [100.0], "strike": [100.0], "vol": [0.2]}
PRICE, YEAR = 7.965567455, datetime.timedelta(365)
pytestmark = pytest.mark.filterwarnings("ignore:.*assumed")


def assert_priced_and_written(frame, folder):
    for name in ("out.csv", "out.xlsx", "out.parquet"):
        first = jt.price_book(frame, date="2025-01-01", output=folder / name)
        again = jt.price_book(folder / name, date="2025-01-01")
        assert [*first["price"], *again["jaxtree_price"]] == pytest.approx([PRICE] * 2 * len(frame))


@pytest.mark.parametrize(
    ("frame", "columns"),
    [
        (pd.DataFrame, {"maturity": [YEAR]}),
        (pd.DataFrame, {"maturity": pd.Series([np.timedelta64(YEAR, "ns")], dtype=object)}),
        (pd.DataFrame, {"dte": [YEAR]}),
        (pd.DataFrame, {"maturity": pd.array([1], "Int8"), "vol": pd.array([0.2], "Float32")}),
        (pd.DataFrame, {"maturity": [1], "vol": [np.full(2, 0.2, "f4")], "vol_times": [(0.5, 1)]}),
        (pl.DataFrame, {"maturity": [YEAR]}),
        (pl.DataFrame, {"days": [YEAR], "vol": np.full((1, 2), 0.2), "vol_times": [[0.5, 1.0]]}),
    ],
)
def test_timedeltas_and_lists(frame, columns, tmp_path):
    assert_priced_and_written(frame(PUT | columns), tmp_path)


def test_a_first_list_of_integers_does_not_round_the_next(tmp_path):
    book = {key: cells * 2 for key, cells in PUT.items()} | {"spot": [[100], [100.5]]}
    jt.price_book(pd.DataFrame(book | {"maturity": 1}), output=tmp_path / "out.parquet")
    assert pl.read_parquet(tmp_path / "out.parquet")["spot"].to_list() == [[100], [100.5]]


def test_arrow_columns(tmp_path):
    pa = pytest.importorskip("pyarrow")
    end, nothing = datetime.datetime(2026, 1, 1), [[0.5, 0.0]]
    for key, cell, kind in [
        ("expiry", end.date(), pa.date32()),
        ("expiry", end.date(), pa.date64()),
        ("expiry", end, pa.timestamp("s")),
        ("maturity", YEAR, pa.duration("ms")),
        ("maturity", Decimal(1), pa.decimal128(5, 2)),
    ]:
        frame = pd.DataFrame(PUT).convert_dtypes(dtype_backend="pyarrow")
        frame[key] = pd.array([cell], pd.ArrowDtype(kind))
        assert_priced_and_written(frame, tmp_path)
    frame["cash_dividends"] = pd.array([nothing], pd.ArrowDtype(pa.list_(pa.list_(pa.float64()))))
    assert_priced_and_written(frame.assign(dividend_model="escrowed"), tmp_path)


@pytest.mark.parametrize(
    "ids", [[2**62 + 1, 7], [2**64 - 1, None], [10**24 + 1, 7], [2**60 + 1, 0.5]]
)
def test_long_ids_keep_every_digit(ids, tmp_path):
    book = {key: cells * 2 for key, cells in PUT.items()} | {"maturity": 1}
    frame = pd.DataFrame(book | {"id": pd.Series(ids, dtype=object)})
    for name in ("out.csv", "out.xlsx", "out.parquet"):
        jt.price_book(frame, output=tmp_path / name)
        again = jt.price_book(tmp_path / name, output=tmp_path / "out.json")
        listed = json.loads((tmp_path / "out.json").read_text())
        assert str(again["id"][0]) == str(listed[0]["id"]) == str(ids[0])
    assert openpyxl.load_workbook(tmp_path / "out.xlsx").active["F2"].value == str(ids[0])


@pytest.mark.parametrize("flags", [[], ["--json"]])
def test_output_in_a_code_page_that_lacks_a_character(flags, tmp_path, monkeypatch):
    (book := tmp_path / "book.csv").write_text(
        "id,right,spot,strike,maturity,vol\né中,put,100,100,1,0.2\nb,中,100,100,1,0.2\n", "utf-8"
    )
    out, err = (io.TextIOWrapper(io.BytesIO(), "cp1252", write_through=True) for _ in range(2))
    monkeypatch.setattr(sys, "stdout", out)
    monkeypatch.setattr(sys, "stderr", err)
    assert main(["price", str(book), *flags]) == 1
    text = out.buffer.getvalue().decode("cp1252")
    assert json.loads(text)[0]["id"] == "é中" if flags else r"é\u4e2d  7.965567" in text
    assert rb"right is '\u4e2d'" in err.buffer.getvalue()
