"""One synthetic chain in many layouts."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.io.market_data.symbols import parse_symbol

SYNTHETIC = Path(__file__).parents[2] / "examples" / "synthetic_chain.csv"
LONG = pd.read_csv(SYNTHETIC, comment="#").query("expiry == '2026-02-04'").reset_index(drop=True)
CALLS, PUTS = (part.reset_index(drop=True) for _, part in LONG.groupby("type"))
WHEN = {"date": "2026-01-05", "expiry": "2026-02-04"}


def side_by_side(left, right, names):
    columns = [left.ask, left.bid, left.strike, right.ask, right.bid]
    return pd.concat(columns, axis=1, keys=names)


def occ(frame):
    return [f"XYZ   260204{r.type[0].upper()}{r.strike * 1000:08d}" for r in frame.itertuples()]


LAYOUTS = {
    "puts first, unlabelled": (
        side_by_side(PUTS, CALLS, ["Ask", "Bid", "Strike", "Ask", "Bid"]),
        WHEN,
    ),
    "labelled": (side_by_side(CALLS, PUTS, ["cAskPx", "cBidPx", "K", "[P_ASK]", "putbid"]), WHEN),
    "symbols only": (
        pd.DataFrame(
            {"Code": occ(LONG), "BidSize": 7, "Best Bid": LONG.bid, "Offer": LONG.ask, "DTE": 30}
        ),
        {},
    ),
    "thousandths and sentinels": (
        LONG.assign(strike=LONG.strike * 1000, bid=LONG.bid.replace(0, -99.99), date=20260105),
        {},
    ),
    "named by the user": (
        LONG.rename(columns={"bid": "Geld", "ask": "Brief"}),
        {"columns": {"bid": "Geld", "ask": "Brief"}},
    ),
}


def assert_same_quotes(chain):
    got, want = chain.select(), LONG[LONG.bid > 0]
    assert got.maturity == 30 / 365 and got.dropped["no bid"] == len(LONG) - len(want)
    assert_allclose(
        np.c_[got.quotes.strike, got.quotes.bid, got.quotes.ask], want[["strike", "bid", "ask"]]
    )
    assert_allclose(got.quotes.is_call, want.type == "call")


@pytest.mark.parametrize("name", LAYOUTS)
def test_layouts_as_frames_and_files(name, tmp_path):
    frame, given = LAYOUTS[name]
    assert_same_quotes(jt.read_chain(frame, **given))
    frame.to_excel(tmp_path / "chain.xlsx", index=False, startrow=2)
    assert_same_quotes(jt.read_chain(tmp_path / "chain.xlsx", **given))
    text = frame.to_csv(index=False, sep=";", decimal=",")
    (tmp_path / "chain.csv").write_text(f"Export\n{text}\nAll rights reserved", "utf-16")
    assert_same_quotes(jt.read_chain(tmp_path / "chain.csv", **given))


@pytest.mark.parametrize(
    "text",
    [
        "O:ABC260204P00101500",
        ".ABC260204P101.5",
        "$ABC|20260204|101.50WP",
        "ABC-4FEB26-101.5-P",
        "ABC-USD-260204-101.5-P",
        "26 Feb 101.50 (ABC2604N101.5-E)",
    ],
)
def test_symbols(text):
    root, expiry, is_call, strike, *_ = parse_symbol(text)
    assert (root, str(expiry), is_call, strike) == ("ABC", "2026-02-04", False, 101.5)


def test_bad_quotes_are_counted():
    frame = pd.concat([LONG, LONG[:1]], ignore_index=True).astype(object)
    frame.loc[3, "bid"], frame.loc[4, "ask"], frame.loc[5, "bid"], frame.loc[6, "strike"] = (
        99,
        0,
        "x1",
        "",
    )
    dropped = jt.read_chain(frame).select().dropped
    assert dropped.pop("no bid") == (LONG.bid == 0).sum()
    assert len(dropped) == 5 and set(dropped.values()) == {1}


def test_what_is_missing_is_asked_for_by_flag(command, tmp_path):
    path = tmp_path / "chain.csv"
    for column, flag in [
        ("date", "--date"),
        ("expiry", "--expiry"),
        ("bid", "--columns"),
        ("type", "--columns"),
    ]:
        LONG.drop(columns=column).to_csv(path, index=False)
        code, _, err = command("imply", path)
        assert code == 2 and flag in err and err.count("\n") == 1
    with path.open("wb") as file:
        file.truncate(65 * 2**20)
    assert "limit of 64 MB" in command("imply", path)[2]


@pytest.mark.slow
def test_imply_saves_a_tree_that_a_deal_can_name(command, tmp_path):
    flags = "--save", tmp_path / "tree.json", "--plot", tmp_path / "fit.png"
    code, out, err = command("imply", SYNTHETIC, "--json", *flags)
    fit = json.loads(out)
    assert code == 0 and "2026-02-04" in err and (tmp_path / "fit.png").stat().st_size > 10_000
    assert fit["forward"] == pytest.approx(100 * np.exp(0.03 * 30 / 365), abs=0.005)
    assert all(q["bid"] <= q["model"] <= q["ask"] for q in fit["quotes"])
    (tmp_path / "deal.toml").write_text('tree = "tree.json"\nright = "call"\nstrike = 100')
    (priced,) = json.loads(command("price", tmp_path / "deal.toml", "--json")[1])
    model = next(q["model"] for q in fit["quotes"] if q["strike"] == 100)
    assert priced["price"] == pytest.approx(model, rel=1e-12)
    assert "inside spread" in command("imply", SYNTHETIC)[1]


def test_a_version_1_tree_opens(tmp_path):
    path = tmp_path / "tree.json"
    text = """{"format": "jaxtree-tree", "version": 1, "date": "2026-01-05", "expiry": "2027-01-05",
        "maturity": 1.0, "spot": 100.0, "scenarios": [80.0, 125.0], "state_prices": [0.5, 0.48]}"""
    path.write_text(text)
    market, maturity = jt.load_tree(path)
    assert_allclose(jt.price(jt.Option(jt.Call(100), maturity), market), 25 * 0.48)
    path.write_text(text.replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match="version 1"):
        jt.load_tree(path)


def test_a_fit_with_jax_in_float32(float32):
    fit = jt.fit_chain(jt.read_chain(SYNTHETIC))
    q = fit.quotes
    got = jt.price(jt.Option(jt.Vanilla(q.strike, q.is_call), fit.maturity), fit.market)
    assert got.dtype == np.float32 and abs(fit.state_prices.sum() - fit.discount) < 1e-12
    assert_allclose(got, fit.model, atol=1e-4)


def test_histories_in_long_form_and_in_any_order():
    frame = pd.DataFrame(
        {"Date": ["3 Jan 2020", "2 Jan 2020"] * 2, "Ticker": list("aabb"), "Close": [2, 1, 4, 3]}
    )
    history = jt.read_history(frame)
    assert history.names == ("a", "b") and history.prices.tolist() == [[1, 3], [2, 4]]
    with pytest.raises(ValueError, match="line 3"):
        jt.read_history(frame.drop(columns="Ticker"))


def test_columns_that_only_look_alike_are_passed_over():
    decoys = {"Earnings Date": "2026-01-28", "strike/spot": 0.9, "underlying_prev_close": 97}
    chain = jt.read_chain(pd.concat([pd.DataFrame(decoys, LONG.index), LONG], axis=1).reset_index())
    assert_same_quotes(chain)
    assert chain.select().spot == 100


def test_blocks_under_headings(tmp_path):
    blocks = ["Exported 2026-01-05"]
    for expiry, scale in (("2026-02-04", 1), ("2026-07-01", 2)):
        blocks.append(f"Expiration: {expiry}")
        for name, part in (("Calls", CALLS), ("Puts", PUTS)):
            blocks += [
                name,
                (part[["strike", "bid", "ask"]] * [1, scale, scale]).to_csv(index=False),
            ]
    (tmp_path / "chain.csv").write_text("\n".join(blocks))
    chain = jt.read_chain(tmp_path / "chain.csv")
    assert len(chain.expiries) == 2
    assert_same_quotes(chain)


@pytest.mark.parametrize(
    ("header", "last"),
    [
        (["Gold Price", "SPX", "LOW Close"], [2, 3, 4]),
        (["Prev Close", "Open", "Close"], [4]),
        (["close", "adjusted", "volume"], [3]),
    ],
)
def test_which_columns_of_a_history_are_prices(header, last):
    frame = pd.DataFrame([[1, 1, 1], [2, 3, 4]], pd.date_range("2020-01-01", periods=2), header)
    assert jt.read_history(frame).prices[-1].tolist() == last
