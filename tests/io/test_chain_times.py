"""When a chain's quotes were made, and when its options settle."""

import datetime
import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtree as jt
from jaxtree.calibration.chains import venues
from jaxtree.calibration.chains.settlement import time_of
from jaxtree.io.tables.dates import read_date
from jaxtree.io.tables.table import Hints
from tests.shared import DATA, needs_data

FAULTS = Path(__file__).parent / "faults"


def frame(*symbols, **columns):
    return pd.DataFrame({"symbol": symbols, "bid": 1.0, "ask": 2.0, **columns})


def hours(chain):
    return np.round(np.asarray(chain.maturity) * 365 * 24, 6).tolist()


def moment(chain):
    clock = time_of(np.fmax.reduce(chain.clock))
    return f"{chain.date[0]} {clock:%H:%M}" if clock else str(chain.date[0])


@pytest.mark.parametrize(
    ("name", "want"),
    [
        ("cboe_utc_timestamp.json", "2026-12-15 10:00"),
        ("cboe_french_date.csv", "2025-03-03 15:55"),
        ("json_updated.json", "2025-03-03 15:54"),
        ("wind_two_headers.xlsx", "2025-03-03"),
    ],
)
def test_the_moment_comes_from_the_file(name, want):
    assert moment(jt.read_chain(FAULTS / f"chain_{name}")) == want


def test_lives_in_cboes_json_and_on_a_half_day():
    assert set(hours(jt.read_chain(FAULTS / "chain_cboe_utc_timestamp.json"))) == {6, 30}
    assert min(hours(jt.read_chain(FAULTS / "chain_half_day.csv"))) == 3


def test_cboes_time_of_serving_counts_only_without_trades():
    content = json.loads((FAULTS / "chain_cboe_utc_timestamp.json").read_text())
    content["timestamp"] = "2026-12-15 15:15:00"
    assert moment(jt.read_chain(content)) == "2026-12-15 10:00"
    for part in (content["data"], *content["data"]["options"]):
        part["last_trade_time"] = None
    assert moment(jt.read_chain(content)) == "2026-12-15 10:15"


@pytest.mark.parametrize(
    ("symbol", "saved", "quoted"),
    [
        ("XYZ271217C00100000", "2026-08-22 09:50", "2026-08-21 16:00"),  # a Saturday
        ("XYZ271217C00100000", "2026-08-22", "2026-08-21"),
        ("XYZ271217C00100000", "2026-08-24 08:00", "2026-08-21 16:00"),
        ("XYZ271217C00100000", "2026-08-25T00:11:00Z", "2026-08-24 16:00"),
        ("XYZ271217C00100000", "2026-09-07 11:00", "2026-09-04 16:00"),  # Labor Day
        ("XYZ271217C00100000", "2026-07-05 11:00", "2026-07-02 16:00"),
        ("XYZ271217C00100000", "2026-11-27 14:00", "2026-11-27 13:00"),  # a half day
        ("XYZ271217C00100000", "2026-08-24 11:00", None),
        ("SPXW271217C00100000", "2026-08-24 04:47", None),
        ("SPXW271217C00100000", "2026-08-23 21:00", None),  # Monday's session has begun
        ("SPXW271217C00100000", "2026-08-24 16:15", None),
        ("SPXW271217C00100000", "2026-08-24 18:00", "2026-08-24 16:00"),
        ("SPXW271217C00100000", "2026-08-21 21:00", "2026-08-21 16:00"),
        ("NIFTY26DEC26500CE", "2026-10-02 11:00", "2026-10-01 15:30"),
        ("BTC-31DEC27-90000-C", "2026-08-22 03:00", None),
        ("BTC-USD-271231-90000-C", "2026-08-22 03:00", None),
    ],
)
def test_a_file_saved_while_the_market_is_shut(symbol, saved, quoted, tmp_path):
    table, path = frame(symbol), tmp_path / "chain.csv"
    path.write_text(f"Saved {saved}\n{table.to_csv(index=False)}")
    content = {"updated": saved, "quotes": table.to_dict("records")}
    for source in (path, content, table.assign(timestamp=saved), table.assign(updatedAt=saved)):
        chain = jt.read_chain(source)
        assert moment(chain) == (quoted or saved)
        assert any("was shut" in note for note in chain.notes) == bool(quoted)


@pytest.mark.parametrize("key", ["time", "ts", "asOf", "lastUpdated", "fetched_at"])
def test_the_names_of_a_time_stamp(key):
    content = {key: 1740830400123, "list": frame("BTC-28MAR25-90000-C").to_dict("records")}
    assert moment(jt.read_chain(content)) == "2025-03-01 12:00"


def test_the_users_date_and_the_quotes_own_time_stand():
    content = {"updated": "2026-08-22 09:50", "quotes": [{"symbol": "X271217C00100000", "bid": 1}]}
    content["quotes"][0]["ask"] = 2
    assert moment(jt.read_chain(content, date="2026-08-22")) == "2026-08-22"
    assert moment(jt.read_chain(content, date="2026-08-21")) == "2026-08-21 16:00"
    table = frame("XYZ271217C00100000")
    assert moment(jt.read_chain(table.assign(quote_time="2026-08-24 20:00"))) == "2026-08-24 20:00"
    assert moment(jt.read_chain(table.assign(date="2026-08-22"), date="2026-08-22")) == "2026-08-22"


def test_new_yorks_holidays_are_not_those_of_an_unknown_exchange():
    quotes = [{"type": "call", "strike": 100, "expiry": "2026-12-18", "bid": 1, "ask": 2}]
    chain = jt.read_chain({"updated": "2026-09-07T10:00:00+02:00", "quotes": quotes})
    assert moment(chain) == "2026-09-07 04:00"


@pytest.mark.parametrize(
    ("symbol", "date", "want"),
    [
        ("SPX260115C00100000", "2026-01-15 09:00", 7),  # a Thursday before an ordinary Friday
        ("SPX250417C00100000", "2025-04-17 09:00", 0.5),  # before Good Friday
        ("SPX260618C00100000", "2026-06-18 09:00", 0.5),  # before Juneteenth
        ("SPX540618C00100000", "2054-06-18 09:00", 0.5),  # beyond the calendar's usual years
        ("SPXO261208C00100000", "2026-12-08 09:00", 0.5),
        ("XYZ261127C00100000", "2026-11-27 10:00", 3),
        ("BTC-USD-260117-90000-C", "2026-01-17 06:00", 2),
        ("BTC-260117-90000-C", "2026-01-17 06:00", 2),
        ("BTC-17JAN26-90000-C-USDT", "2026-01-17 06:00", 2),
        ("C-BTC-90000-170126", "2026-01-17 06:00", 6),
        ("NIFTY2610626000CE", "2026-01-06 10:00", 5.5),
    ],
)
def test_settlements(symbol, date, want):
    assert hours(jt.read_chain(frame(symbol, quote_date=date))) == [want]


@pytest.mark.parametrize(
    ("columns", "given"),
    [
        ({"expiry": "2026-03-13"}, {"settlement": "09:00 JST"}),
        ({"expiry": "2026-03-13"}, {"expiry": "2026-03-13 09:00 JST"}),
        ({}, {"expiry": "2026-03-13 09:00 Asia/Tokyo"}),
        ({}, {"expiry": "2026-03-13", "settlement": "00:00 UTC"}),
        ({"expiry": "2026-03-13T09:00:00+09:00"}, {}),
    ],
)
def test_a_settlement_in_another_zone_keeps_its_day(columns, given):
    quote = {"type": "call", "strike": [100], "bid": 1, "ask": 2, "date": "2026-03-12 15:00 JST"}
    chain = jt.read_chain(pd.DataFrame(quote | columns), **given)
    assert (hours(chain), str(chain.expiry[0])) == ([18], "2026-03-13")
    assert "20:00 on the Thursday" in chain.timing(np.array([0]))


@pytest.mark.parametrize("columns", [{}, {"expiry": "2026-01-16T21:00:00Z"}])
def test_morning_and_afternoon_roots_never_merge(columns):
    table = frame("SPX260116C00100000", "SPXW260116C00100000", date="2026-01-06", **columns)
    chain = jt.read_chain(table)
    assert hours(chain) == [233.5, 240]
    assert [hours(chain.select(root=root)) for root in ("SPX", "SPXW")] == [233.5, 240]
    assert hours(jt.read_chain(table, root="SPX")) == [233.5]
    assert hours(jt.read_chain(table[:1])) == [240]


def test_every_half_day_is_looked_up():
    import exchange_calendars

    calendar = exchange_calendars.get_calendar("XNYS", "2000-01-01", "2040-12-31")
    assert all(venues._is_near_a_feast(day.date()) for day in calendar.early_closes)


def test_the_calendar_is_imported_only_when_needed():
    paths = [
        str(FAULTS / f"chain_{name}") for name in ("adjusted_root.csv", "cboe_utc_timestamp.json")
    ]
    code = f"""import sys, jaxtree as jt
[jt.read_chain(path).maturity for path in {paths!r}]
sys.exit("exchange_calendars" in sys.modules)"""
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


@pytest.mark.parametrize(
    "text",
    [
        "3 mars 2025 à 15:55 UTC−5",
        "3 mars 2025 à 15 h 55 HNE",
        "Montag, 3. März 2025 um 21:55 MEZ",
        "3 de marzo de 2025, 3:55 p. m. GMT-5",
        "3 de março de 2025 às 17:55 GMT-3",
        "3 marzo 2025 alle ore 15:55 GMT-5",
        "3 mrt 2025 om 15:55 EST",
        "3. maaliskuuta 2025 klo 15.55 UTC-5",
        "3 марта 2025 г. в 15:55 GMT-5",
        "2025. március 3. 15:55 GMT-5",
        "2025年3月3日 GMT-5 15:55",
        "2025년 3월 3일 오후 3:55 GMT-5",
        "March 3, 2025 at 3:55\u202fPM EST",
        "March 4, 2025 at 2:25 AM GMT+5:30",
    ],
)
def test_dates_in_other_languages(text, tmp_path):
    assert read_date("date", text, Hints()) == datetime.datetime.fromisoformat("2025-03-03 20:55Z")
    path = tmp_path / "chain.csv"
    path.write_text(f'"Date: {text}"\n{frame("X271217C00100000").to_csv(index=False)}', "utf-8")
    assert moment(jt.read_chain(path)) == "2025-03-03 15:55"


@needs_data
@pytest.mark.parametrize(
    ("name", "want"),
    [
        ("stocks/HEI.json", "2026-08-21 16:00"),
        ("stocks/TLT.json", "2026-07-14 16:00"),
        ("stocks/NFLX.json", "2026-07-14 15:54"),
        ("chains/cboe_dat_spx_2019-05-13.dat", "2019-05-13 04:47"),
    ],
)
def test_vendors_moments(name, want):
    assert moment(jt.read_chain(DATA / name)) == want
