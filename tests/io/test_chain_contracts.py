"""Which contracts a chain holds, in which unit, and under which headers."""

import dataclasses
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.shared import DATA, needs_data

FAULTS = Path(__file__).parent / "faults"
ADJUSTED, WIND = FAULTS / "chain_adjusted_root.csv", FAULTS / "chain_wind_two_headers.xlsx"
COINS = pd.read_csv(FAULTS / "chain_coin_wide_expiry.csv")
IN_DOLLARS = COINS.ask_price * COINS.underlying_price


def two_calls(**columns):
    terms = {"type": "call", "strike": [100, 100], "expiry": "2026-06-18", "date": "2026-01-05"}
    return pd.DataFrame(terms | {"bid": [5.0, 2.0], "ask": [5.5, 2.5]} | columns)


@pytest.mark.parametrize(
    ("columns", "want"),
    [
        ({"symbol": "XYZ260618C00100000"}, "american"),
        ({"symbol": "XYZ260618C00100000", "style": "E"}, "european"),
        ({"symbol": "XSP260618C00100000"}, "european"),
        ({"symbol": "SZP260618C00100000", "underlying": "^SPX"}, "european"),
        ({"ticker": "XYZ"}, ""),
        ({"ticker": "OEX"}, "american"),
        ({"ticker": "NDX"}, "european"),
    ],
)
def test_the_exercise_that_is_known(columns, want):
    assert set(jt.read_chain(two_calls(**columns)).exercise) == {want}


def test_an_adjusted_root_is_left_out_unless_it_is_named():
    chain = jt.read_chain(ADJUSTED)
    assert set(chain.root) == {"XYZ"} and "left out XYZ1" in chain.notes[-1]
    assert chain.select().dropped["adjusted or non-standard contract"] == 42
    alone = pd.read_csv(ADJUSTED).query("option.str.startswith('XYZ1')")
    for own in (
        jt.read_chain(ADJUSTED, root="XYZ1"),
        chain.only(root="xyz1"),
        jt.read_chain(alone),
    ):
        assert len(own) == 42 and own.notes[-1].startswith("XYZ1: adjusted")
    with pytest.raises(ValueError, match="--root XYZ1"):
        jt.read_chain(ADJUSTED, expiry=own.expiry[0])


@pytest.mark.parametrize(
    ("columns", "kept"),
    [
        ({"symbol": ["XYZ260618C00100000", "2XYZ260618C00100000"]}, 1),
        ({"symbol": ["XYZ260618C00100000", "XYZ7260618C00100000"]}, 1),
        ({"symbol": ["XYZ260618C00100000", "OLD1260618C00100000"]}, 1),
        ({"root": ["XYZ", "XYZ1"]}, 1),
        ({"nonStandard": [False, True]}, 1),
        ({"ticker": "XYZ", "multiplier": [100, 150]}, 1),
        ({"contractSize": ["REGULAR", "MINI"]}, 1),
        ({"合约单位": [10000, 10265]}, 1),
        ({"root": ["ESM6", "ESU6"]}, 2),
        ({"root": ["EW", "EW1"]}, 2),
        ({"root": ["N225", "K200"]}, 2),
        ({"ticker": "NIFTY", "multiplier": [75, 65]}, 2),
    ],
)
def test_what_is_not_the_regular_contract(columns, kept):
    assert jt.read_chain(two_calls(**columns)).bid.tolist() == [5, 2][:kept]


def test_a_strike_column_settles_a_symbol_with_two_readings():
    table = two_calls(symbol=["SBIN25NOV25800CE", "SBIN25NOV25820CE"], strike=[800, 820])
    assert set(jt.read_chain(table).root) == {"SBIN"}
    with pytest.raises(ValueError, match=r"two ways.*25800.*strike column"):
        jt.read_chain(table.drop(columns="strike"))


def test_cboes_quotes_of_all_exchanges(tmp_path):
    chain = jt.read_chain(path := FAULTS / "chain_cboe_all_exchanges.dat")
    assert (len(chain), chain.bid[0], set(chain.exercise)) == (10, 12.54, {"american"})
    lines = path.read_text().splitlines()
    for suffixes in (["-E)"], ["-A)", "-E)"]):
        rows = [line for line in lines if any(suffix in line for suffix in suffixes)]
        (tmp_path / "old.dat").write_text("\n".join(lines[:3] + rows))
        chain = jt.read_chain(tmp_path / "old.dat")
        assert (len(chain), chain.bid[0]) == (10, 12.49)


def test_coins_at_the_files_forwards_or_at_those_of_parity():
    assert_allclose(jt.read_chain(COINS).ask, IN_DOLLARS)
    index = COINS.drop(columns="underlying_price").assign(index_price=60000)
    for table in (index, COINS.assign(underlying_price=60000)):
        chain = jt.read_chain(table)
        assert_allclose(chain.ask[:24], IN_DOLLARS[:24], rtol=1e-3)
        assert_allclose(chain.ask[24:], IN_DOLLARS[24:], rtol=5e-3)  # from its neighbours


def test_coins_without_pairs():
    calls = COINS[COINS.instrument_name.str.endswith("C")]
    assert_allclose(jt.read_chain(calls).ask, IN_DOLLARS[calls.index])
    bare = calls.drop(columns="underlying_price")
    assert_allclose(jt.read_chain(bare, spot=60000).ask, 60000 * calls.ask_price)
    with pytest.raises(ValueError, match=r"in coins.*--spot"):
        jt.read_chain(bare)


def test_dollars_stay_and_a_chain_built_in_coins_is_converted():
    dollars = COINS.assign(bid_price=COINS.bid_price * COINS.underlying_price, ask_price=IN_DOLLARS)
    chain = jt.read_chain(dollars)
    assert_allclose(chain.ask, IN_DOLLARS)
    built = dataclasses.replace(chain, bid=chain.bid / chain.spot, ask=chain.ask / chain.spot)
    assert_allclose(built.select().quotes.ask, chain.select().quotes.ask, rtol=1e-3)


def test_two_header_rows_in_chinese(tmp_path):
    pd.read_excel(WIND, header=None).to_csv(tmp_path / "wind.csv", header=False, index=False)
    for chain in map(jt.read_chain, (WIND, tmp_path / "wind.csv")):
        assert list(map(str, chain.expiries)) == ["2025-03-26", "2025-04-23"]
        assert chain.is_call.tolist() == [True] * 10 + [False] * 10
        assert_allclose(chain.mid[[0, 19]], [0.2054, 0.2242])


def test_a_title_and_a_total_beside_two_header_rows(tmp_path):
    rows = pd.read_excel(WIND, header=None).to_csv(header=False, index=False)
    (path := tmp_path / "wind.csv").write_text(f"T型报价\n\n{rows}合计,0.95,30,,0.93", "utf-8")
    assert np.array_equal(jt.read_chain(path).mid, jt.read_chain(WIND).mid)


def test_keywords_as_typed_and_a_title_with_its_own_decimal_mark(tmp_path):
    rows = "type;strike;bid;ask\nCall.;90;11,5;12,5\nＰｕｔ;110;10,5;11,5\n"
    (path := tmp_path / "chain.csv").write_text(f"XYZ;Last: 100.25\n{rows}", "utf-8")
    chain = jt.read_chain(path)
    assert (chain.is_call.tolist(), chain.spot[0]) == ([True, False], 100.25)


def test_columns_by_their_numbers(tmp_path):
    book = openpyxl.load_workbook(WIND)
    for place, name in zip(("A1", "C1", "D1", "A2", "B2", "D2", "E2"), "αβγδεδε", strict=True):
        book.active[place] = name
    book.save(path := tmp_path / "chain.xlsx")
    chain = jt.read_chain(path, columns={"call_price": "2", "strike": 3, "put_price": "5"})
    assert np.array_equal(chain.mid, jt.read_chain(WIND).mid)
    with pytest.raises(ValueError, match=r"strike=6.* columns 1 to 5"):
        jt.read_chain(path, columns={"call_price": 2, "strike": 6, "put_price": 5})


def test_numbered_columns_need_no_header(tmp_path):
    (path := tmp_path / "chain.csv").write_text("C,90,11,12\nC,100,5,6\nP,100,4,5\n")
    chain = jt.read_chain(path, columns={"right": 1, "strike": 2, "bid": 3, "ask": 4})
    assert chain.bid.tolist() == [11, 5, 4]


@needs_data
def test_vendors_contracts():
    real = DATA.parent / "faults" / "real"
    for path in (*real.glob("oipd_aapl*"), *real.glob("tdameritrade*"), DATA / "stocks/HEI.json"):
        assert set(jt.read_chain(path).exercise) == {"american"}
    table = pd.read_csv(real / "deribit_btc_all_expiries.csv")
    want = table.ask_price * table.underlying_price
    assert_allclose(jt.read_chain(table).ask, want)
    assert_allclose(jt.read_chain(table.drop(columns="underlying_price")).ask, want, rtol=0.01)
