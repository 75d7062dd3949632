"""Made-up files, each of a kind that was once misread or refused.

Chains are Black-Scholes prices at spot 100, volatility 25% and rate 3%, quoted on 2026-01-05.
"""

import json
import os
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest

import jaxtree as jt
from tests.shared import DATA, needs_data

FAULTS, TODAY = Path(__file__).parent / "faults", "2026-01-05"
SYNTHETIC = Path(__file__).parents[2] / "examples" / "synthetic_chain.csv"
LONG = pd.read_csv(SYNTHETIC, comment="#").query("expiry == '2026-02-04'")
pytestmark = pytest.mark.filterwarnings("ignore:.*(assumed|took)")


def forward(chosen):
    return jt.fit_parity(chosen.quotes, chosen.maturity).forward


@pytest.mark.parametrize(
    ("name", "given", "options", "root", "want"),
    [
        ("omon_stacked_expiries.csv", {"expiry": "2026-02-20"}, 18, "XYZ", 100.38),
        ("puts_own_strike_column.csv", {}, 18, "", 101.37),
        ("model_columns.csv", {"date": TODAY}, 18, "", 100.38),
        ("exchange_name_as_root.csv", {}, 18, "XYZ", 100.38),
        ("api.json", {"date": TODAY}, 6, "XYZ", 100.38),
        ("strike_with_suffix.csv", {"date": TODAY, "expiry": "2026-03-20"}, 18, "", 100.61),
        ("decimal_strikes.csv", {"date": TODAY}, 34, "XRP", 2.4),
        ("thinkorswim_title_date.csv", {"expiry": "2026-02-20"}, 18, "", 100.3),
        ("last_prices_only.csv", {}, 72, "", 4314.16),
        ("expiry_day.csv", {"date": "2025-09-16 12:00"}, 36, "", 25238),
    ],
)
def test_chains(name, given, options, root, want):
    chain = jt.read_chain(FAULTS / f"chain_{name}", **given)
    assert (len(chain), chain.select().root) == (options, root)
    assert forward(chain.select()) == pytest.approx(want, rel=2e-4)


def test_what_was_assumed_of_a_chain_is_said_and_what_is_needed_is_asked():
    assert "'lastPrice'" in jt.read_chain(FAULTS / "chain_last_prices_only.csv").notes[0]
    assert str(jt.read_chain(FAULTS / "chain_thinkorswim_title_date.csv").date[0]) == "2026-01-15"
    with pytest.raises(ValueError, match="--date '2025-09-16 13:00'"):
        jt.read_chain(FAULTS / "chain_expiry_day.csv").select()


def test_conflicting_quotes_need_a_time_and_no_flag_merges_them():
    both = pd.concat([LONG.assign(bid=LONG.bid * 2, ask=LONG.ask * 2), LONG])
    with pytest.raises(ValueError, match=r"call at 70 .* quoted twice"):
        jt.read_chain(both.drop(columns="expiry"), expiry="2026-02-04").select()
    chosen = jt.read_chain(both.assign(time=["10:00"] * len(LONG) + ["15:30"] * len(LONG))).select()
    assert chosen.quotes.ask.max() == LONG.ask.max()
    assert chosen.maturity * 365 == pytest.approx(30 + 0.5 / 24)


def test_what_cannot_hold_is_refused_with_advice_that_works():
    swapped = LONG.rename(columns={"bid": "ask", "ask": "bid"})
    with pytest.raises(ValueError, match="--columns bid=5,ask=6"):
        jt.read_chain(swapped)
    assert (
        jt.read_chain(swapped, columns={"bid": "5", "ask": "6"}).select().quotes.bid.max() == 29.9
    )
    with pytest.raises(ValueError, match=r"parity gives a rate of 3\d%"):
        jt.fit_chain(jt.read_chain(LONG.assign(bid=LONG.bid * 0.972, ask=LONG.ask * 0.972)))


@pytest.mark.parametrize(
    ("symbol", "date", "settings", "hours"),
    [
        ("SPX260116C00100000", "2026-01-15 15:30", {}, 18),
        ("SPXW260116C00100000", "2026-01-15 20:30Z", {}, 24.5),
        ("$SPX|20260116|100.00WC", "2026-01-15 15:30", {}, 24.5),
        ("SPX110219C00100000", "2011-02-17 09:30", {}, 24),  # a Saturday
        ("SPX110219C00100000", "2011-02-17", {}, 48),
        ("BTC-16JAN26-100-C", "2026-01-16 06:00", {}, 2),
        ("SPX260116C00100000", "2026-01-15 15:30", {"settlement": "21:00 UTC"}, 24.5),
    ],
)
def test_time_to_settlement(symbol, date, settings, hours):
    frame = pd.DataFrame({"symbol": [symbol], "quote_date": date, "bid": 1.0, "ask": 2.0})
    assert jt.read_chain(frame, **settings).maturity * 365 * 24 == pytest.approx([hours])


def test_json_of_several_shapes_and_parquet(tmp_path):
    rows = LONG.to_dict("records")

    def quote(row):
        return {"strike": row["strike"], "bid": row["bid"], "ask": row["ask"]}

    sides = {f"{side}s": [quote(r) for r in rows if r["type"] == side] for side in ("call", "put")}
    shapes = [
        {
            "result": [
                {
                    "quote": {"regularMarketPrice": 100},
                    "options": [{"expirationDate": 1770163200, **sides}],
                }
            ]
        },
        {
            "results": [
                {
                    "details": {
                        "contract_type": r["type"],
                        "expiration_date": r["expiry"],
                        "strike_price": r["strike"],
                    },
                    "last_quote": {"bid": r["bid"], "ask": r["ask"]},
                }
                for r in rows
            ]
        },
        {
            "snapshots": {
                f"X260204{r['type'][0].upper()}{r['strike']:05d}000": {
                    "latestQuote": {"bp": r["bid"], "ap": r["ask"]}
                }
                for r in rows
            }
        },
        *(json.loads(LONG.to_json(orient=form)) for form in ("records", "columns", "split")),
        LONG.to_dict("list"),
    ]
    paths = [tmp_path / f"{index}.json" for index in range(len(shapes))] + [tmp_path / "c.parquet"]
    for path, shape in zip(paths, shapes, strict=False):
        path.write_text(json.dumps(shape))
    pl.DataFrame(LONG.to_dict("list")).write_parquet(paths[-1])
    want = jt.read_chain(LONG).select()
    for path in paths:
        got = jt.read_chain(path, date=TODAY).select()
        assert got.maturity == want.maturity and np.array_equal(got.quotes.mid, want.quotes.mid), (
            path
        )


@pytest.mark.parametrize(
    ("name", "shape", "first", "last"),
    [
        ("german_bars", (30, 1), "2025-01-06", 50.49),
        ("text_column", (30, 2), "2025-01-06", 48.08),
        ("two_digit_years", (756, 1), "1962-01-15", 2946.69),
        ("yfinance_three_rows", (30, 1), "2025-01-06", 50.49),
    ],
)
def test_histories(name, shape, first, last):
    history = jt.read_history(FAULTS / f"history_{name}.csv")
    assert (history.prices.shape, str(history.dates[0]), history.prices[-1, -1]) == (
        shape,
        first,
        last,
    )


def test_two_header_levels_in_either_order_and_bars_without_names(tmp_path):
    path = FAULTS / "history_yfinance_three_rows.csv"
    one, want = pd.read_csv(path, header=[0, 1], index_col=0), jt.read_history(path).prices[:, 0]
    two = pd.concat([one, (2 * one).rename(columns={"XYZ": "7203.T"})], axis=1)
    for frame in (two, two.swaplevel(axis=1)):
        frame.to_csv(tmp_path / "two.csv")
        for history in map(jt.read_history, (frame, tmp_path / "two.csv")):
            assert (
                history.names == ("XYZ", "7203.T") and ([want, 2 * want] == history.prices.T).all()
            )
    nameless = one.iloc[:, [3, 1, 2, 0, 4]].set_axis(list("αβγδε"), axis=1)
    assert (want == jt.read_history(nameless).prices.T).all()
    strip = pd.DataFrame({f"month {k}": want * 1.002**k for k in range(4)}, one.index)
    assert len(jt.read_history(strip).names) == 4


@pytest.mark.parametrize(
    ("name", "prices"),
    [
        ("merged_cells.xlsx", [8.1026, 8.1026]),
        ("uncached_formula.xlsx", [8.1026, np.nan]),
        ("times_of_day.csv", [0.2192, 0.2987]),
        ("broker_positions.csv", [1.6623, 1.5113]),
        ("camel_case.csv", [1.7746]),
        ("long_headers.csv", [15.6677]),
    ],
)
def test_books(name, prices):
    priced = jt.price_book(FAULTS / f"book_{name}", date=None if "times" in name else TODAY)
    assert priced["price"].tolist() == pytest.approx(prices, abs=5e-5, nan_ok=True)


def test_a_contract_from_its_symbol_and_a_life_in_days():
    book = pd.read_csv(FAULTS / "book_broker_positions.csv")
    want = jt.price_book(book, date=TODAY)["price"]
    bare = book[["Symbol", "Type", "Underlying Last Price", "vol"]]
    assert jt.price_book(bare, date=TODAY)["price"].equals(want)
    in_days = book.drop(columns="Exp Date").rename(columns={"DTE": "Time to maturity (days)"})
    assert jt.price_book(in_days)["price"].equals(want)


def test_a_formula_is_named_and_written_back(command, tmp_path):
    out = tmp_path / "out.xlsx"
    code, _, err = command("price", FAULTS / "book_uncached_formula.xlsx", "-o", out)
    assert code == 1 and "the formula =H2" in err
    assert openpyxl.load_workbook(out).active["H3"].value == "=H2"


def test_a_guessed_code_page_is_named():
    with pytest.warns(UserWarning, match="cp1251"):
        assert jt.price_book(FAULTS / "book_cp1251_id.csv")["id"][0] == "Тово Бенана"


def test_text_stays_text_where_a_spreadsheet_splits_it_and_a_file_keeps_its_owner(
    command, tmp_path
):
    book, out = tmp_path / "book.csv", tmp_path / "out.csv"
    book.write_text('id,right,spot,strike,maturity,vol,w\nx;=1+1;,put,1,1,1,0.2,"1;-2\n@a"')
    out.touch()
    if os.geteuid() == 0:
        os.chown(out, 123, 456)
    before = out.stat()
    assert command("price", book, "-o", out)[0] == 0
    assert "x;'=1+1;" in out.read_text() and "1;-2\n'@a" in out.read_text()
    assert (out.stat().st_uid, out.stat().st_gid) == (before.st_uid, before.st_gid)


@needs_data
def test_vendors_files():
    real = DATA.parent / "faults" / "real"
    chain = jt.read_chain(real / "tdameritrade_f_2020-12-09.json")
    assert (len(chain), len(chain.expiries), chain.select().spot) == (494, 12, 9.425)
    given = {"date": "2025-09-08", "expiry": "2025-12-16"}
    chosen = jt.read_chain(real / "futures_wti_barchart_2025-09-08.csv", **given).select()
    assert forward(chosen) == pytest.approx(61.69, rel=0.01)
    assert jt.read_history(real / "yfinance_spy_daily.csv").prices.shape == (2535, 1)
    assert jt.read_history(real / "ariva_sap_daily.csv").prices[-1].tolist() == [114.04]
