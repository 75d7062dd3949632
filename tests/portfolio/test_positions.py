"""Reading positions and their markets. The brokers' exports are made up."""

import csv
import json
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

EXPORTS = Path(__file__).parent / "exports"
XYZ = {"XYZ": {"spot": 100, "vol": 0.25, "rate": 0.045}}


def held(portfolio):
    table = portfolio.positions
    return list(zip(table.kind, table.underlying, table.quantity * table.multiplier, strict=True))


@pytest.fixture(scope="module")
def put():
    option = jt.Option(jt.Put(95), 109 / 365, jt.American())
    return float(jt.price(option, jt.BlackScholes(100, 0.25, 0.045)))


STOCK, OPTION, CASH = ("stock", "XYZ", 1200), ("option", "XYZ", -300), ("cash", "", 5000)
FUTURE = ("future", "MES", 10)
CONTENTS = {
    "account_statement": [CASH, STOCK, OPTION],
    "position_statement": [STOCK, OPTION, FUTURE, CASH],
    "portfolio_positions": [CASH, STOCK, OPTION, ("cash", "", -200)],
    "flex_query": [STOCK, OPTION],
    "activity_statement": [
        *(("cash", "", 1000), CASH, ("stock", "ABC", 50), STOCK, OPTION, FUTURE),
        ("bond", "", 10_000),
    ],
}


@pytest.mark.parametrize("name", CONTENTS)
def test_an_export_is_read_as_saved(name, put):
    portfolio = jt.read_portfolio(EXPORTS / f"{name}.csv", XYZ)
    assert held(portfolio) == CONTENTS[name]
    table = portfolio.positions
    assert_allclose(table.value[table.kind == "option"], -300 * put)
    assert list(table.status != "ok") == list(table.kind == "bond")


@pytest.mark.parametrize("name", CONTENTS)
def test_without_a_market_the_marks_serve(name):
    table = jt.read_portfolio(EXPORTS / f"{name}.csv").positions
    assert_allclose(table.value[table.underlying == "XYZ"], [120_000, -810], 1e-6)


@pytest.mark.parametrize("name", ["account_statement", "activity_statement"])
def test_a_statement_that_a_spreadsheet_saved_again(name, tmp_path):
    rows = list(csv.reader((EXPORTS / f"{name}.csv").read_text().splitlines()))
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    book.save(tmp_path / "a.xlsx")
    with (tmp_path / "a.csv").open("w", encoding="utf-16", newline="") as file:
        csv.writer(file, delimiter="\t").writerows(row + [""] * (14 - len(row)) for row in rows)
    for path in (tmp_path / "a.xlsx", tmp_path / "a.csv"):
        assert held(jt.read_portfolio(path, XYZ)) == CONTENTS[name]


def test_the_samples_with_no_spot(put):
    def read(name, markets=None):
        return jt.read_portfolio(EXPORTS / f"{name}.csv", markets, date="2025-03-03")

    assert held(read("positions_no_spot")) == [("option", "XYZ", 300), ("stock", "XYZ", -200)]
    assert_allclose(read("positions_no_spot", XYZ).positions.price, [put, 100])
    assert_allclose(read("statement_sections", XYZ).positions.value, [1000, 100 * put])
    assert "XYZ has no market" in read("statement_sections").positions.status[1]
    margin = read("positions_type_margin").positions
    assert list(margin.kind) == ["cash", "stock", "stock", "option"]
    assert list(margin.status) == ["the amount is missing", "ok", "ok", "ok"]


def test_price_takes_a_market_and_calls_the_other_rows_what_they_are(command, tmp_path, put):
    (tmp_path / "m.csv").write_text("Ticker;Spot;Volatility;Rate\nxyz;100,0;25%;4,5%\n")
    flags = "--date", "2025-03-03", "--json"
    for name in ("positions_no_spot", "statement_sections"):
        code, _, err = command("price", EXPORTS / f"{name}.csv", *flags)
        assert code == 2 and "no column for spot" in err and "--market" in err
        out = command("price", EXPORTS / f"{name}.csv", *flags, "--market", tmp_path / "m.csv")[1]
        assert_allclose([row["price"] for row in json.loads(out) if row["price"]], [put])
    rows = json.loads(command("price", EXPORTS / "positions_type_margin.csv", *flags)[1])
    assert "is cash" in rows[0]["status"] and "XYZ is a stock" in rows[1]["status"]
    assert rows[3]["status"] == "ok"


def test_a_book_keeps_its_own_columns_of_those_names():
    book = {"right": "put", "spot": 100, "strike": 95, "maturity": 1, "vol": 0.2}
    own = {"quantity": "ten", "underlying": 3.5, "multiplier": -1, "asset_class": "Equity"}
    assert list(jt.price_book(pd.DataFrame([book | own])).status) == ["ok"]
    sized = pd.DataFrame([book | {"quantity": 2, "asset_class": "Equity"}])
    assert held(jt.read_portfolio(sized)) == [("option", "spot 100", 2)]


def test_a_market_replaces_a_rows_own_numbers_and_says_so(put):
    row = {"symbol": "XYZ250620P95", "qty": 1, "side": "Short", "spot": 90, "vol": 0.5}
    with pytest.warns(UserWarning, match="took the markets' spot, vol, and not"):
        portfolio = jt.read_portfolio(pl.DataFrame([row]), XYZ, date="2025-03-03")
    assert_allclose(portfolio.positions.value, -100 * put)


def test_every_form_of_a_market(tmp_path, put):
    (tmp_path / "m.toml").write_text("[XYZ]\nspot = 100\nvol = 0.25\nrate = 0.045\n")
    frame = pd.DataFrame(XYZ).T.rename_axis("underlying")
    market = jt.BlackScholes(100, 0.25, 0.045)
    for markets in (tmp_path, frame, [frame], {"xyz": market}, market):
        table = jt.read_portfolio(EXPORTS / "flex_query.csv", markets).positions
        assert_allclose(table.price, [100, put])


def test_a_deal_file_of_positions(tmp_path, put):
    deals = [
        {"right": "put", "strike": 95, "exercise": "american", "maturity": 109 / 365},
        {"kind": "future", "maturity": 1},
    ]
    sizes = {"underlying": "XYZ", "quantity": -2, "multiplier": 10}
    (path := tmp_path / "p.json").write_text(json.dumps(sizes | {"deal": deals}))
    table = jt.read_portfolio(path, XYZ).positions
    assert_allclose(table.price, [put, 100 * np.exp(0.045)])
    assert_allclose(table.value, [-20 * put, 0])
    priced = jt.price_book(path, markets=XYZ)
    assert_allclose(priced.price[0], put)
    assert "is a future" in priced.status[1]


def test_results_do_not_replace_a_file_of_markets(tmp_path):
    (path := tmp_path / "markets.csv").write_text(text := "underlying,spot,vol\nXYZ,100,0.2\n")
    book = pd.DataFrame([{"underlying": "XYZ", "right": "call", "strike": 100, "maturity": 1}])
    for markets in (path, [str(path)], {"XYZ": path}):
        with pytest.raises(ValueError, match="it is the input"):
            jt.price_book(book, markets=markets, output=path)
    assert path.read_text() == text


def test_a_blank_multiplier_beside_a_filled_one_is_a_fault():
    terms = {"right": "put", "strike": 100, "maturity": 1, "spot": 100, "vol": 0.2, "quantity": 1}
    held = pd.DataFrame({"underlying": ["A", "A", "A", "B"], "multiplier": [100, None, 1, None]})
    with pytest.warns(UserWarning):
        statuses = jt.read_portfolio(held.assign(**terms)).positions["status"]
    assert (statuses == "ok").tolist() == [True, False, True, True]
    assert "other rows of its underlying have 100" in statuses[1]


def test_each_bad_position_has_its_reason_and_every_total_warns():
    good = {"underlying": "XYZ", "right": "call", "strike": 100, "maturity": 1, "quantity": 1}
    faults = {
        "quantity is missing": {"quantity": None},
        "quantity is 'many'": {"quantity": "many"},
        "multiplier is 0": {"multiplier": 0},
        "ABC has no market": {"underlying": "ABC"},
        "no volatility gives it": {"underlying": "ABC", "spot": 150, "mark": 1},
        "vol is 25": {"underlying": "BAD"},
        "strike is missing": {"strike": None},
        "corr is missing": {"underlying": "XYZ|TWO", "kind": "max"},
    }
    markets = XYZ | {"BAD": {"spot": 100, "vol": 25}, "TWO": XYZ["XYZ"]}
    for reason, fault in faults.items():
        portfolio = jt.read_portfolio(pd.DataFrame([good, good | fault]), markets)
        assert portfolio.positions.status[0] == "ok" and reason in portfolio.positions.status[1]
    with pytest.warns(UserWarning, match="incomplete: 1 of 2"):
        portfolio.pnl(0.1)


def test_currencies_are_never_added():
    portfolio = jt.read_portfolio(EXPORTS / "activity_statement.csv", XYZ)
    with pytest.raises(ValueError, match="'EUR' and 'USD', which are never added"):
        portfolio.pnl(0.1)
    assert_allclose(portfolio.pnl(0.1, currency="eur"), 200)


def test_limits_are_refused_before_any_work():
    rows = pl.DataFrame({"symbol": ["XYZ"] * 200_001, "quantity": 1})
    with pytest.raises(jt.TooLargeError, match="limit of 200,000"):
        jt.read_portfolio(rows, XYZ)
    with pytest.raises(jt.TooLargeError, match="split the scenarios"):
        jt.read_portfolio(rows.head(2000), XYZ).pnl(np.zeros(100_001))


def of_text(tmp_path, text, markets=None):
    (tmp_path / "p.csv").write_text(text)
    return jt.read_portfolio(tmp_path / "p.csv", markets, date="2025-03-03")


def test_prices_in_ticks(tmp_path):
    text = "symbol,quantity,mark,mult\n/ZNM5,1,111'045,\n/ZCN5,1,452'2,\n/XXM5,1,99'1,10\n"
    assert_allclose(of_text(tmp_path, text).positions.price, [111 + 4.5 / 32, 452.25, np.nan])


@pytest.mark.parametrize("header", ["position", "type", "B/S", "whatever"])
def test_a_column_of_sides_under_any_header(tmp_path, header):
    table = of_text(tmp_path, f"symbol,quantity,{header},mark\nXOM,50,Short,100\n").positions
    assert table.value[0] == -5000


def test_tickers_that_look_like_something_else(tmp_path):
    text = "symbol,quantity,mark,currency\nCASH,100,75,USD\nNA,1,2,USD\nES,100,60,USD\n"
    text += "/ESM5,1,6000,USD\nSHOP,1,160,CAD\nSHOP,1,110,USD\n"
    portfolio = of_text(tmp_path, text, {name: {"spot": 60} for name in ("ES", "SHOP")})
    assert set(portfolio.underlyings) == {"CASH", "NA", "ES", "ES future", "SHOP", "SHOP in CAD"}
    assert_allclose(portfolio.positions.price, [75, 2, 60, 6000, 160, 60])


def test_an_option_on_a_future_takes_its_own_months_price(tmp_path):
    text = "symbol,asset_class,right,strike,expiry,quantity,mark,vol\n/NGJ5,FUT,,,,1,4,\n"
    text += "/NGF6,FUT,,,,1,5.2,\n/NGF6,FOP,call,0.2,2025-03-03,1,,0.5\n"
    table = of_text(tmp_path, text + "/NGK5,FOP,call,0.2,2025-03-03,1,,0.5\n").positions
    assert_allclose(table.price, [4, 5.2, 5, np.nan])
