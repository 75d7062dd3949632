"""What a book's symbols and its markets' dates make of its rows, mostly before any pricing."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxtree as jt
from jaxtree.io.tables.table import Hints
from jaxtree.portfolio.books.loading import load_book

TESTS = Path(__file__).parents[1]
SURFACE, TREE = (str(TESTS / "released" / p) for p in ("0.2.0/surface.json", "0.1.0/tree.json"))
CHAIN = str(TESTS.parent / "examples" / "market" / "bank.csv")
QUOTED, PUT = datetime.date(2026, 1, 5), "AAPL  260320P00300000"
WHOLE = {"right": "put", "strike": 300, "expiry": "2026-03-20"}


def loaded(source, date=QUOTED):
    """The first deal's terms, its error, and the notes."""
    notes = []
    deals = load_book(source, Hints(), date, notes.append).deals
    terms = {
        key: field.stacked(np.array([0]))[0] if key in ("strike", "maturity") else field.form(0)
        for key, field in deals.fields.items()
        if field.given[0]
    }
    return terms, deals.errors[0], " ".join(notes)


def row(**cells):
    return pd.DataFrame([{"spot": 250, "vol": 0.25} | cells])


def test_symbols_of_india_and_of_a_us_stock():
    priced = jt.price_book(TESTS / "io" / "faults" / "book_symbols.csv", date="2026-12-10")
    assert list(priced["price"][:3]) == pytest.approx([233.0, 501.0, 54.42], rel=1e-4)
    assert "XYZ1 is adjusted" in priced["status"][3]


@pytest.mark.parametrize(
    ("cells", "exercise"),
    [
        ({"symbol": PUT}, "american"),
        ({"contractSymbol": PUT, **WHOLE}, "american"),
        ({"symbol": PUT, "right": "", "strike": None, "exercise": ""}, "american"),
        ({"symbol": PUT.replace(" ", "\xa0"), **WHOLE}, "american"),
        ({"symbol": PUT, "days": 74}, "american"),
        ({"symbol": "AAPL  260321P00300000", **WHOLE}, "american"),
        ({"symbol": PUT, "exercise": "european"}, "european"),
        ({"symbol": "SPXW  260320P00300000"}, "european"),
        ({"symbol": PUT, "kind": "digital"}, None),
        ({"symbol": "AAPL", **WHOLE}, None),
        ({"hedge": "AAPL  260320C00100000", **WHOLE}, None),
    ],
)
def test_a_symbol_fills_in_what_its_row_leaves_out(cells, exercise):
    terms, error, notes = loaded(row(**cells))
    assert (error, terms["right"], terms["strike"]) == (None, "put", 300)
    assert (terms["maturity"], terms.get("exercise")) == (74 / 365, exercise)
    assert ("though its symbol" in notes) == (cells.get("exercise") == "european")


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        (WHOLE | {"right": "call"}, "300 put of 2026-03-20, but the row's right is call"),
        ({"strike": 300.5}, "the row's strike is 300.5"),
        ({"maturity": "2026-03-19"}, "the row's expiry is 2026-03-19"),
        ({"maturity": 1}, "maturity is 1 but expiry gives 0.2"),
        (WHOLE | {"symbol": "AAPL1 260320P00300000"}, "AAPL1 is adjusted"),
        ({"symbol": "MRF26MAY26500CE"}, "may be the 26500 call of 2026-05-26 or the 500 call"),
    ],
)
def test_a_symbol_that_is_in_doubt_fails_its_row(cells, message):
    assert message in loaded(row(**{"symbol": PUT} | cells))[1]


def test_a_rows_strike_settles_a_symbol_with_two_readings():
    terms, error, _ = loaded(row(symbol="MRF26MAY26500CE", strike=26500))
    assert (error, terms["maturity"]) == (None, 141 / 365)


@pytest.mark.parametrize(
    "market",
    [
        {"surface": SURFACE},
        {"tree": TREE},
        {"asset": [{"surface": SURFACE}, {"vol": 0.2, "spot": 1}]},
        {"asset": [{"chain": CHAIN}]},
    ],
    ids=["surface", "tree", "assets", "chain"],
)
def test_the_markets_date_serves_and_another_gets_a_warning(market, tmp_path):
    deal = {"right": "put", "strike": 45, "expiry": "2026-02-04"} | market
    (path := tmp_path / "deal.json").write_text(json.dumps(deal))
    for source in (path,) if "asset" in market else (path, pd.DataFrame([deal])):
        for date, days in ((None, 30), (QUOTED, 30), (datetime.date(2026, 1, 15), 20)):
            terms, error, notes = loaded(source, date)
            assert (error, terms["maturity"]) == (None, days / 365)
            assert ("was quoted on 2026-01-05" in notes) == (days == 20)


def test_a_rows_own_date_is_checked_and_a_missing_surface_named():
    frame = pd.DataFrame([{"right": "put", "strike": 45, "surface": SURFACE}])
    assert "date is 2026-03-02" in loaded(frame.assign(maturity=1, date="2026-03-02"), None)[2]
    assert "lost.json" in loaded(frame.assign(expiry="2026-03-02", surface="lost.json"), None)[1]
