"""Random files in random layouts read back as written; damaged, they give a result or one line."""

import datetime
import random

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.stats import norm

import jaxtree as jt
from jaxtree.io.tables.table import Hints
from jaxtree.portfolio.books.loading import load_book

pytestmark = pytest.mark.filterwarnings("ignore")
TODAY = datetime.date(2025, 3, 17)
DATE_FORMS = ("%Y-%m-%d", "%d.%m.%Y", "%m/%d/%Y", "%d %b %Y", "%Y%m%d", "%d-%b-%y")


def saved(rng, columns, shuffle=True):
    """The bytes of a table. `columns` has each one's possible headers, and its cells."""
    delimiter, form = rng.choice(",;\t|"), rng.choice(DATE_FORMS)
    mark = "," if delimiter == ";" else "."

    def spelt(cell):
        if isinstance(cell, datetime.date):
            return cell.strftime(form)
        return f"{cell:.4f}".replace(".", mark) if isinstance(cell, float) else str(cell)

    columns = rng.sample(columns, len(columns)) if shuffle else columns
    rows = [[rng.choice(names.split("/")) for names, _ in columns]]
    rows += [list(map(spelt, row)) for row in zip(*(cells for _, cells in columns), strict=True)]
    quote = rng.choice(["{}", '"{}"'])
    lines = rng.choice([[], ["Export", ""]]) + [delimiter.join(map(quote.format, r)) for r in rows]
    return (
        rng.choice(["\n", "\r\n"]).join(lines).encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
    )


def book(rng):
    count = rng.randint(1, 6)
    strikes, days = ([rng.randint(*span) for _ in range(count)] for span in ((50, 150), (1, 900)))
    columns = [
        ("right/Call Put/OptionType", [rng.choice(["C", "put", "Call"]) for _ in days]),
        ("spot/Underlying Price/S", [100.5] * count),
        ("strike/StrikePrice/strike (K)", list(map(float, strikes))),
        ("expiry/Exp Date/ExpirationDate", [TODAY + datetime.timedelta(d) for d in days]),
        ("valuation_date/As of", [TODAY] * count),
        ("vol/Volatility/sigma", [0.25] * count),
        ("desk/notional/average", ["own"] * count),
    ]
    return saved(rng, columns), np.c_[strikes, np.array(days) / 365]


def read_book(path):
    deals = load_book(path, Hints(), None, print).deals
    fields = [deals.fields.get(key) for key in ("strike", "maturity")]
    if any(deals.errors) or not all(field and field.given.all() for field in fields):
        raise ValueError("a row is refused")
    return np.transpose([field.numbers[field.starts] for field in fields])


def chain(rng):
    strikes, expiry = np.arange(85.0, 116, rng.choice([2.5, 5])), TODAY + datetime.timedelta(60)
    d1 = np.log(100 / strikes) / 0.12 + 0.06
    calls = (100 * norm.cdf(d1) - strikes * norm.cdf(d1 - 0.12)).round(2)
    puts, count = calls + strikes - 100, len(strikes)
    if rng.random() < 0.5:
        mids, count = np.r_[calls, puts], 2 * count
        columns = [("bid/Best Bid/bidPrice", mids - 0.05), ("ask/Offer/askPrice", mids + 0.05)]
        rights = ["C"] * len(calls) + ["P"] * len(calls)
        symbols = [
            f"XYZ{expiry:%y%m%d}{r}{1000 * k:08.0f}"
            for r, k in zip(rights, [*strikes] * 2, strict=True)
        ]
        terms = [
            ("type/cp_flag", rights),
            ("Strike/K", [*strikes] * 2),
            ("expiry/Exp Date", [expiry] * count),
        ]
        columns += rng.choice([terms, [("symbol/Contract", symbols)]])
    else:
        columns = [
            ("Call Bid/C_BID", calls - 0.05),
            ("Call Ask/c_ask", calls + 0.05),
            ("Strike", strikes),
        ]
        columns += [
            ("Put Bid/P_BID", puts - 0.05),
            ("PutAsk", puts + 0.05),
            ("Expiration", [expiry] * count),
        ]
    columns += [("date/quote_date", [TODAY] * count), ("bid_size/ask_iv/Volume", [7] * count)]
    return saved(rng, columns), np.r_[calls, puts, 60 / 365]


def read_chain(path):
    chosen = jt.read_chain(path).select()
    return np.r_[np.add(chosen.quotes.bid, chosen.quotes.ask) / 2, chosen.maturity]


def history(rng):
    noise, order = np.random.default_rng(rng.randrange(2**32)), rng.choice([1, -1])
    days = [TODAY - datetime.timedelta(7 * k) for k in range(40, 0, -1)]
    close = (50 * np.exp(noise.normal(0, 0.02, 41).cumsum())).round(2)
    opens, close = (close[:-1] + noise.normal(0, 0.05, 40)).round(2), close[1:]
    reach = noise.uniform(0, 0.5, (2, 40))
    bars = [opens, np.maximum(opens, close) + reach[0], np.minimum(opens, close) - reach[1], close]
    names = rng.choice(
        ["Open High Low Close", "Apertura Máximo Mínimo Cierre", "Avaus Ylin Alin Päätös"]
    )
    columns = [
        ("Date/Datum/Päivä", days),
        *rng.sample(list(zip(names.split(), bars, strict=True)), 4),
    ]
    return saved(rng, [(name, cells[::order]) for name, cells in columns], False), close[:, None]


def read_history(path):
    return jt.read_history(path).prices


KINDS = pytest.mark.parametrize(
    ("write", "read"), [(book, read_book), (chain, read_chain), (history, read_history)]
)


@KINDS
def test_random_layouts_read_back(write, read, tmp_path):
    for seed in range(60):
        content, want = write(random.Random(seed))
        (tmp_path / "file.csv").write_bytes(content)
        assert_allclose(read(tmp_path / "file.csv"), want, atol=1e-9, err_msg=f"seed {seed}")


@KINDS
def test_damage_gives_a_result_or_one_line(write, read, tmp_path):
    junk = [
        b"",
        b"\n",
        b'"',
        b",",
        b";",
        b"\0",
        b"-",
        b"9" * 400,
        b"e999",
        b"[[",
        b"/",
        b"\xff",
        b":",
        b"%",
    ]
    for seed in range(250):
        rng = random.Random(seed)
        content = bytearray(write(rng)[0])
        for _ in range(rng.randint(1, 4)):
            start = rng.randrange(len(content) + 1)
            content[start : start + rng.choice([0, 1, 2, 8, 60, 10**4])] = rng.choice(junk)
        (tmp_path / "file.csv").write_bytes(content)
        message = ""
        try:
            read(tmp_path / "file.csv")
        except ValueError as error:
            message = str(error)
        assert "\n" not in message and not any(
            word in message for word in ("array", "operand", "literal", "unpack")
        ), seed
