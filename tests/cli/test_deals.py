import json
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.kaut_wallace import FIVE

EXAMPLES = Path(__file__).parents[2] / "examples"
DEAL = {
    "kind": "min",
    "right": "call",
    "exercise": "american",
    "strike": 100,
    "maturity": 1 / 12,
    "spot": [100, 100],
    "returns": [row[1:] for row in FIVE],
    "probs": [row[0] for row in FIVE],
    "periods": 12,
}


@pytest.mark.slow
def test_the_demo(command, tmp_path):
    methods = "--method", "full-tree", "--method", "count-lattice"
    code, out, _ = command("price", EXAMPLES / "rainbow.toml", "--json", *methods)
    results = json.loads(out)
    assert code == 0 and [r["status"] for r in results] == ["ok"] * 4
    assert results[0]["size"] == "244,140,625 leaves" and results[0]["moment_error"] < 1e-9
    prices = np.reshape([r["price"] for r in results], (2, 2))
    assert abs(prices[:, 0] - prices[:, 1]).max() < 1e-10

    european = tmp_path / "european.toml"
    european.write_text((EXAMPLES / "rainbow.toml").read_text().replace('"american"', '"european"'))
    worse, better = (r["price"] for r in json.loads(command("price", european, "--json")[1]))
    assert worse + better == pytest.approx(6.46, abs=0.1)  # the paper's Europeans: 1.72 + 4.74
    assert prices[0, 0] > worse and prices[1, 0] == pytest.approx(better)  # its footnote 6


@pytest.mark.slow
def test_without_a_mean_the_forward_is_risk_neutral(price_deals):
    deal = {"right": "call", "strike": 0, "maturity": 2, "spot": 50, "std": 0.3, "periods": 4}
    (result,) = price_deals([deal | {"rate": "5%", "div_yield": 0.02, "skew": -0.2, "kurt": 4}])
    assert result["price"] == pytest.approx(50 * np.exp(-0.04), rel=1e-12)


def test_a_bad_line_fails_alone(price_deals):
    results = price_deals([DEAL, DEAL | {"maturity": -1}, DEAL | {"strik": 1}, 7, DEAL])
    assert [r["id"] for r in results] == [1, 2, 3, 4, 5]
    assert [r["status"] == "ok" for r in results] == [True, False, False, False, True]
    assert results[4]["price"] == pytest.approx(1.90942340, abs=1e-7)
    assert results[1]["status"].startswith("line 2: maturity is -1")


@pytest.mark.slow
@pytest.mark.heavy
def test_a_terminal_gets_a_progress_bar(command, tmp_path, monkeypatch):
    path = tmp_path / "deal.json"
    path.write_text(json.dumps(DEAL | {"periods": 14, "method": "full-tree"}))
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setattr("jaxtree.cli.console.SECONDS_BEFORE_A_BAR", 0)
    monkeypatch.setenv("TERM", "xterm")
    code, out, err = command("price", path)
    assert code == 0 and "100%" in err and "6,103,515,625 leaves" in out


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (None, "No such file"),
        ("{", "not valid JSON"),
        ("[]", "no deals"),
        ('{"strike": 1, "strike": 2}', "given twice"),
        (DEAL | {"strik": 1}, "did you mean 'strike'"),
        (DEAL | {"strike": "high"}, "strike is 'high'"),
        (DEAL | {"strike": None}, "strike is missing"),
        (DEAL | {"periods": 2.5}, "whole number"),
        (DEAL | {"rate": 5}, "5%"),
        (DEAL | {"weights": [1, 1]}, "weights does not apply"),
        (DEAL | {"version": 2}, "upgrade"),
        (DEAL | {"periods": 30, "method": "full-tree"}, "9.3e20 leaves would take hours"),
        (DEAL | {"periods": 2000, "method": "count-lattice"}, "--force"),
    ],
)
def test_a_bad_file_gets_one_line(command, tmp_path, text, message):
    path = tmp_path / "deal.json"
    if text is not None:
        path.write_text(text if isinstance(text, str) else json.dumps(text))
    code, out, err = command("price", path)
    assert (code, out, err.count("\n")) == (2, "", 1) and message in err


@pytest.mark.slow
def test_converge_prints_and_draws_each_scheme(command, tmp_path):
    deal, plot = tmp_path / "deal.toml", tmp_path / "plot.png"
    deal.write_text('right = "call"\nspot = 95\nstrike = 100\nmaturity = 1\nvol = 0.25\nrate = 0.1')
    schemes = "--scheme", "crr", "--scheme", "crr+smooth+extrapolate"
    out = command("converge", deal, "--steps", 50, 52, 2, *schemes, "--json", "--plot", plot)[1]
    plain, cured = (
        abs(np.array(p) - 11.65735029).max() for p in json.loads(out)["prices"].values()
    )
    assert cured < 1e-3 < plain and plot.read_bytes().startswith(b"\x89PNG")


CALL = {"right": "call", "strike": 100, "maturity": 1}


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"quote": 8}, "vol is missing"),
        ({"vol": 0.2, "barrier_level": 90}, "barrier_level does not apply"),
    ],
)
def test_converge_refuses_a_deal_that_it_would_misprice(command, tmp_path, keys, message):
    (path := tmp_path / "deal.json").write_text(json.dumps(CALL | {"spot": 100} | keys))
    code, out, err = command("converge", path)
    assert (code, out) == (2, "") and message in err


def test_converge_passes_over_the_deals_own_method_and_quote(command, tmp_path):
    own = {"spot": 100, "vol": 0.2, "quote": 9, "steps": 7, "scheme": "tian"}
    (path := tmp_path / "deal.json").write_text(json.dumps(CALL | own))
    out = command("converge", path, "--steps", 1, 1, 1, "--scheme", "crr", "--json")[1]
    assert json.loads(out)["prices"]["crr"] == pytest.approx([100 * np.tanh(0.1)])


def test_a_deal_of_assets_takes_one_rate(price_deals):
    flat, moments = ({"asset": [{"spot": 100, key: 0.2}]} for key in ("vol", "std"))
    two = {"rate": [0.01, 0.09]}
    good, *bad = price_deals(
        [CALL | flat | {"rate": 0.05}, CALL | flat | two, CALL | moments | two]
    )
    assert good["price"] == pytest.approx(10.450583572)
    assert [result["status"][8:] for result in bad] == ["rate has 2 values: give one"] * 2
