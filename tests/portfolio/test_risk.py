"""The report's numbers, against closed forms and sums by hand."""

import inspect
import json

import jax
import numpy as np
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxtree as jt
from jaxtree.cli.flags import make_parser
from tests.portfolio.test_revaluation import CHAINS, FLAT, black_scholes, portfolio_of

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

CALL = {"right": "call", "strike": 100, "maturity": 0.5, "quantity": -4, "multiplier": 100}
STOCK = {"underlying": "B", "kind": "stock", "quantity": 500}
B = {"spot": 40, "vol": 0.3}


def calls(spot=100, life=0.5, vol=0.25, rate=0.04):
    return -400 * black_scholes(1, spot, 100, life, vol, rate)


@pytest.fixture(scope="module")
def history():
    rng = np.random.default_rng(0)
    shocks = (3 - rng.gamma(3, size=(200, 2))) @ [[0.008, 0.005], [0, 0.01]]
    prices = 100 * np.exp(np.vstack([[0, 0], shocks]).cumsum(0))
    return pd.DataFrame(prices, pd.bdate_range("2024-01-01", periods=201), ["A", "B"])


def test_greeks_and_the_ladder_are_in_money():
    report = jt.risk(portfolio_of(CALL, STOCK, {"kind": "cash", "quantity": 7}, B=B))
    total, step = report.totals.iloc[0], 1e-4
    up, down = calls(100 * (1 + step)), calls(100 * (1 - step))
    expected = {
        "value": calls() + 20_007,
        "delta": (up - down) / (2 * step) + 20_000,
        "gamma": (up - 2 * calls() + down) / step**2 / 100,
        "vega": (calls(vol=0.25 + step) - calls(vol=0.25 - step)) / (200 * step),
        "theta": (calls(life=0.5 - step) - calls(life=0.5 + step)) / (730 * step),
        "rho": (calls(rate=0.04 + step) - calls(rate=0.04 - step)) / (200 * step),
    }
    for name, value in expected.items():
        sums = total[name], report.underlyings[name].sum(), report.positions[name].sum()
        assert_allclose(sums, value, 1e-6)
    assert_allclose(report.vega.vega, expected["vega"], 1e-6)
    for ladder in (report.ladder, report.ladder_by_underlying, report.ladder_by_position):
        rung = ladder.query("days == 7 and vol == 0.05")["-10%"].sum()
        assert_allclose(rung, calls(90, 0.5 - 7 / 365, 0.3) - calls() - 2000)


def test_historical_losses_and_their_shares(history):
    report = jt.risk(portfolio_of(CALL, STOCK, B=B), history=history, level=0.95)
    returns = history.pct_change().dropna()
    each = np.array([calls(100 * (1 + returns.A), 0.5 - 1 / 365) - calls(), 20_000 * returns.B])
    worst = np.argsort(each.sum(0))
    assert_allclose(report.scenarios.pnl, each.sum(0), atol=1e-8)
    assert_allclose(report.positions.es, -each[:, worst[:10]].mean(1))
    assert_allclose(report.positions["var"], -each[:, worst[10]])
    assert report.complete


@pytest.mark.parametrize(("days", "steps"), [(2, 2), (7, 5), (14, 10)])
def test_a_horizon_of_several_days(history, days, steps):
    report = jt.risk(portfolio_of(STOCK, B=B), history=history, days=days)
    assert_allclose(report.scenarios.pnl, 20_000 * history.B.pct_change(steps).dropna())


def test_an_underlying_with_no_history_makes_the_total_incomplete(history):
    report = jt.risk(portfolio_of(CALL, STOCK, B=B), history=history[["A"]])
    assert not report.complete and "the scenarios lack B" in report.warnings[0]
    assert list(report.underlyings.complete) == [True, False]


def test_matched_scenarios_have_the_historys_moments(history):
    def matched(name):
        rows = [STOCK | {"underlying": own, "quantity": float(own == name)} for own in "AB"]
        portfolio = portfolio_of(*rows, market={"spot": 1}, B={"spot": 1})
        return np.log1p(jt.risk(portfolio, history=history, scenarios=2000).scenarios.pnl)

    found, past = [matched("A"), matched("B")], np.diff(np.log(history), axis=0).T
    assert_allclose(np.corrcoef(found), np.corrcoef(past), atol=1e-3)
    for moment in (np.std, stats.skew, stats.kurtosis):
        assert_allclose(moment(found, axis=1), moment(past, axis=1), 1e-4)


def test_matched_scenarios_have_a_markets_moments():
    jumps = jt.MertonJumps(2, -0.05, 0.04)
    portfolio = portfolio_of({"kind": "stock"}, market=jt.JumpDiffusion(1, 0.2, jumps))
    logs = np.log1p(jt.risk(portfolio, scenarios=2000, moments="chains", days=73).scenarios.pnl)
    variance, third = 0.2 * (0.04 + 2 * 0.0041), 0.4 * (-(0.05**3) - 3 * 0.05 * 0.04**2)
    assert_allclose([logs.var(ddof=0), stats.skew(logs)], [variance, third / variance**1.5], 5e-3)


def test_a_table_of_ones_own(tmp_path):
    text = "name;A;B %;A vol;days;probability\ncrash;-20%;-30;0,1;2;1\ncalm;0,01;0;0;0;99\n"
    (path := tmp_path / "s.csv").write_text(text)
    portfolio = portfolio_of(CALL, STOCK, B=B)
    report = jt.risk(portfolio, scenarios=path, level=0.98)
    crash, calm = calls(80, 0.5 - 2 / 365, 0.35) - calls() - 6000, calls(101) - calls()
    assert_allclose(report.scenarios.pnl, [crash, calm])
    assert_allclose(report.totals.es, -(crash + calm) / 2)
    path.write_text(text.replace("-20%", "-20"))
    with pytest.raises(ValueError, match="line 2: a move is below -100%"):
        jt.risk(portfolio, scenarios=path)


def test_the_profit_between_two_days_adds_up():
    old = {"spot": 104, "vol": 0.2, "rate": 0.05, "valuation_date": "2025-02-21"}
    paying = {"spot": 41, "cash_dividends": [[0.01, 0.5]], "valuation_date": "2025-02-21"}
    expired = CALL | {"maturity": None, "expiry": "2025-02-28", "strike": 98}
    frame = pd.DataFrame([{"underlying": "A"} | row for row in (CALL, STOCK, expired)])
    portfolio = jt.read_portfolio(frame, {"A": FLAT, "B": B}, date="2025-03-03")
    table = jt.risk(portfolio, previous={"A": old, "B": paying}).positions
    steps = [
        calls(104, 0.5 + 10 / 365, 0.2, 0.05),
        calls(104, 0.5, 0.2, 0.05),
        calls(100, 0.5, 0.2, 0.05),
        calls(100, 0.5, 0.25, 0.05),
        calls(),
    ]
    parts = table[["pnl_time", "pnl_spot", "pnl_vol", "pnl_rates"]].to_numpy()
    assert_allclose(parts[:2], [np.diff(steps), [250, -500, 0, 0]], atol=1e-8)
    assert_allclose(parts.sum(1), table.pnl)
    assert_allclose(table.pnl[2], -400 * (2 - black_scholes(1, 104, 98, 7 / 365, 0.2, 0.05)))
    partial = jt.risk(portfolio, previous={"B": paying})
    assert "leaves out 1 positions" in partial.warnings[-1]


def test_shortfall_of_a_normal_sample_and_its_gradient():
    pnl = stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    assert_allclose(jt.value_at_risk(pnl), 1.96, 1e-3)
    assert_allclose(jt.expected_shortfall(pnl), stats.norm.pdf(1.96) / 0.025, 1e-3)
    slopes = jax.jit(jax.grad(jt.expected_shortfall))(np.array([3.0, -1, -5, 2]), 0.625)
    assert_allclose(slopes, [0, -1 / 3, -2 / 3, 0])


def test_the_command_writes_the_same_numbers_to_each_file(command, tmp_path, history):
    hostile = "=1+1 </script><b>"
    rows = [CALL | FLAT | {"id": hostile, "underlying": "A"}, STOCK | B, {"underlying": "C"}]
    pd.DataFrame(rows).to_csv(book := tmp_path / "p.csv", index=False)
    history.to_csv(tmp_path / "h.csv", index_label="date")
    outputs = [word for kind in ("html", "json", "xlsx") for word in ("-o", tmp_path / f"r.{kind}")]
    code, out, err = command("risk", book, "--history", tmp_path / "h.csv", *outputs)
    assert code == 1 and "total (incomplete)" in out and "line 4" in err
    assert "var and es are at 97.5% over 1 day" in out and "-20%" in out
    saved, sheets = json.loads((tmp_path / "r.json").read_text()), tmp_path / "r.xlsx"
    assert not saved["complete"] and saved["positions"][2]["value"] is None
    assert_allclose(saved["totals"][0]["value"], calls() + 20_000)
    for name in ("totals", "underlyings", "positions", "vega", "ladder", "scenarios"):
        numbers = pd.DataFrame(saved[name]).select_dtypes(float)
        assert_allclose(pd.read_excel(sheets, name)[numbers.columns], numbers)
    cell = openpyxl.load_workbook(sheets)["positions"]["B2"]
    assert (cell.value, cell.data_type) == (hostile, "s")
    assert hostile not in (tmp_path / "r.html").read_text()
    assert command("risk", book, "-o", tmp_path / "r.pdf")[0] == 2


@pytest.mark.slow
def test_saved_surfaces_and_a_bad_chain_in_one_folder(tmp_path):
    fit = jt.fit_surface(jt.read_chain(CHAINS / "index.csv"))
    jt.save_surface(tmp_path / "index_2026-01-05.json", fit)
    (tmp_path / "bank.csv").write_text("strike,bid,ask\n1,2,3\n")
    row = {"right": "put", "strike": 92, "expiry": "2026-07-10", "quantity": 1}
    frame = pd.DataFrame([row | {"underlying": name} for name in ("INDEX", "bank")])
    with pytest.warns(UserWarning, match="found no market in .*bank.csv"):
        table = jt.read_portfolio(frame, tmp_path).positions
    assert_allclose(table.price[0], jt.price(jt.Option(jt.Put(92), 186 / 365), fit))
    assert "bank has no market" in table.status[1]


def test_the_command_has_the_defaults_of_the_function():
    flags = make_parser().parse_args(["risk", "positions.csv"])
    parameters = inspect.signature(jt.risk).parameters
    for name in ("level", "spot_moves", "vol_shifts", "ladder_days", "smile", "moments", "seed"):
        assert getattr(flags, name) == parameters[name].default, name
