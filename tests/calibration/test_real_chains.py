"""Vendors' files, against the forwards in their manifest."""

import csv

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxtree as jt
from tests.shared import DATA, needs_data

pytestmark = needs_data
GOOD = ["cboe_old", "cboe_dat", "cboe_new", "optionmetrics", "deltaneutral", "barchart"]
OTHERS = ["yfinance", "nse", "deribit", "vixpaper", "optionsdx", "datashop"]


def load(vendor):
    with (DATA / "manifest.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["file"].startswith(f"chains/{vendor}")]
    date = rows[0]["quote_date"] if vendor in ("nse", "deribit") else None  # they hold none
    return jt.read_chain(
        [DATA / row["file"] for row in rows], date=date, expiry=rows[0]["expiry"]
    ), rows[0]


@pytest.mark.parametrize("vendor", GOOD + OTHERS)
@pytest.mark.slow
def test_every_chain_reads_and_fits(vendor):
    chain, known = load(vendor)
    fit = jt.fit_chain(chain)
    assert str(fit.date) == known["quote_date"]
    forward = float(known["parity_forward"])
    if vendor == "optionsdx":  # American calls escape the dividend, so plain parity is too high
        forward = 105.35 * np.exp(0.005 * fit.maturity) - 0.52
    assert fit.forward == pytest.approx(forward, rel=1e-3)
    accounted = len(fit.model) + sum(
        n for why, n in fit.report.dropped.items() if why.startswith(("no ", "bid"))
    )
    if vendor == "nse":  # the manifest does not count its empty cells
        accounted -= fit.report.dropped["no ask"]
    assert accounted == int(known["n_calls"]) + int(known["n_puts"])
    prices, levels = fit.state_prices, fit.scenarios
    assert prices.min() >= 0 and len(prices) == 400
    assert_allclose(
        [prices.sum(), prices @ levels],
        [fit.discount, fit.discount * fit.forward],
        rtol=0,
        atol=1e-9,
    )


@pytest.mark.slow
@pytest.mark.parametrize("vendor", GOOD)
def test_quality_in_and_out_of_sample(vendor):
    chain, _ = load(vendor)
    fit = jt.fit_chain(chain)
    assert fit.report.overall.inside >= 0.97 and fit.report.overall.median <= 0.004
    half = jt.fit_chain(chain, strikes=np.unique(fit.quotes.strike)[1::2])
    assert half.report.out_of_sample.inside >= 0.95
    for name, tolerance in (("std", 0.01), ("skew", 0.05), ("kurt", 0.1)):
        assert_allclose(getattr(half.moments, name), getattr(fit.moments, name), rtol=tolerance)


@pytest.mark.parametrize(
    ("name", "shape", "last"),
    [
        ("stooq_spx_monthly", (517, 1), 2663.42),
        ("yahoo_gspc_daily", (7688, 1), 3145.320068),
        ("multi_20stocks_daily", (6112, 20), 59.419998),
    ],
)
def test_histories(name, shape, last):
    history = jt.read_history(DATA / "histories" / f"{name}.csv")
    assert (history.prices.shape, history.prices[-1, -1]) == (shape, last)
