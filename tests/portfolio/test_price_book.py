import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.io.deals.book_headers import header_score
from jaxtree.io.files import FileError
from jaxtree.io.tables.column_reading import read_columns
from jaxtree.io.tables.reading import read_table
from jaxtree.io.tables.table import Hints

BOOK = Path(__file__).parents[2] / "examples" / "book.csv"
COLUMNS = {
    "desk": ["007", "b", "c"],
    "right": ["call", "put", "put"],
    "exercise": ["european"] * 3,
    "Px": [100.0, 90.0, -1.0],
    "strike": [95, 100, 100],
    "expiry": ["2026-01-02"] * 3,
    "vol": [0.2, 0.3, 0.3],
    "rate": [0.0] * 3,
    "div_yield": [0.0] * 3,
}
SETTINGS = {"date": "2025-01-02", "columns": {"spot": "Px"}}


def expected():
    option = jt.Option(jt.Vanilla([95, 100], [True, False]), 1)
    return [*jt.price(option, jt.BlackScholes([100, 90], [0.2, 0.3])), np.nan]


@pytest.mark.slow
def test_a_path_gives_what_the_command_prints_even_in_float32(command, float32):
    got, want = jt.price_book(BOOK), json.loads(command("price", BOOK, "--json")[1])
    assert got["price"].tolist() == [result["price"] for result in want]
    assert got["desk"].tolist() == pd.read_csv(BOOK)["desk"].tolist()


@pytest.mark.parametrize("frame", [lambda c: pd.DataFrame(c, index=[7, 7, 3]), pl.DataFrame])
def test_a_frame_comes_back_whole_and_a_bad_row_fails_alone(frame):
    book, heard = frame(COLUMNS), []
    got = jt.price_book(book, greeks=True, progress=heard.append, **SETTINGS)
    assert type(got) is type(book) and got[list(COLUMNS)].equals(book) and heard[-1] == 1
    assert_allclose(got["price"].to_numpy(), expected(), rtol=1e-13)
    assert list(got["status"])[2].startswith("row 3: spot is -1") and list(got["delta"])[1] < 0


def test_parquet_in_and_out(command, tmp_path):
    source, out = tmp_path / "in.parquet", tmp_path / "out.parquet"
    pl.DataFrame(COLUMNS).write_parquet(source)
    assert (
        command("price", source, "--date", "2025-01-02", "--columns", "spot=Px", "-o", out)[0] == 1
    )
    got = pl.read_parquet(out)
    assert got[list(COLUMNS)].equals(pl.DataFrame(COLUMNS))
    assert_allclose(got["price"].to_numpy(), expected(), rtol=1e-13)


def test_messages_name_keywords_in_python():
    with pytest.raises(ValueError, match=r"no column for spot .* columns="):
        jt.price_book(pd.DataFrame(COLUMNS))
    with pytest.raises(TypeError, match="give a path, or a DataFrame"):
        jt.price_book([1])


def test_columns_are_split_as_rows_are(tmp_path):
    cells = ["1", " 2.5", "", '"a,b"', '"x""y"', 'in"ch', '"two\nlines"', "é", '" 3"', "spot"]
    path, hints = tmp_path / "book.csv", Hints()
    for seed in range(150):
        rng = random.Random(seed)
        lines = [",".join(rng.choices(cells, k=rng.choice([0, 2, 3, 3, 3, 4]))) for _ in range(12)]
        path.write_bytes(rng.choice(["\n", "\r\n"]).join(["right,spot,strike", *lines]).encode())
        try:
            rows = read_table(path, header_score(hints), hints).rows
        except FileError:
            with pytest.raises(FileError):
                read_columns(path, header_score(hints), hints)
            continue
        table = read_columns(path, header_score(hints), hints)
        got = [",".join(row).rstrip(",") for row in zip(*table.whole()[1], strict=True)]
        assert got == [",".join(row.cells).rstrip(",") for row in rows], seed
        assert table.lines.tolist() == [row.line for row in rows]


def test_a_symbol_gives_the_contract_on_a_saved_tree():
    tree = Path(__file__).parents[1] / "released" / "0.1.0" / "tree.json"
    saved = json.loads(tree.read_text())
    symbol = f"XYZ{saved['expiry'][2:].replace('-', '')}P00100000"
    got = jt.price_book(pd.DataFrame({"symbol": [symbol], "tree": str(tree)}), date=saved["date"])
    want = np.maximum(100 - np.array(saved["scenarios"]), 0) @ saved["state_prices"]
    assert got["price"][0] == pytest.approx(want)
