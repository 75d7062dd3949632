from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import QuantLib as ql
from numpy.testing import assert_allclose

import jaxtree as jt
from jaxtree.markets.curves import integral

TREASURY = Path(__file__).parent / "faults" / "rates_treasury.csv"


def zero_rates(curve, years):
    return np.array([integral(curve, year) / year for year in years])


def read(tmp_path, text, **settings):
    (path := tmp_path / "rates.csv").write_text(text)
    return jt.read_rates(path, **settings)


def test_par_yields_are_bootstrapped_as_quantlib_does():
    yields = {6: 5.3, 12: 4.8, 24: 4.3, 36: 4.1, 60: 3.9, 120: 4.2, 360: 4.6}
    today, count = ql.Date(15, 1, 2025), ql.Thirty360(ql.Thirty360.BondBasis)
    ql.Settings.instance().evaluationDate = today
    bonds = []
    for months, coupon in yields.items():
        dates = ql.MakeSchedule(today, today + ql.Period(months, ql.Months), ql.Period("6M"))
        price = ql.QuoteHandle(ql.SimpleQuote(100))
        bonds.append(ql.FixedRateBondHelper(price, 0, 100, dates, [coupon / 100], count))
    theirs, years = ql.PiecewiseLogLinearDiscount(today, bonds, count), np.array([0.3, 1.7, 8, 29])
    row = {"Date": "2025-01-15"} | {f"{months} Mo": value for months, value in yields.items()}
    ours = np.exp(-years * zero_rates(jt.read_rates(pd.DataFrame([row])), years))
    assert_allclose(ours, [theirs.discount(year) for year in years], atol=1e-9)


def test_the_treasurys_row_is_that_of_the_date():
    for date, month in ((None, 0.0451), ("2025-03-03 15:00", 0.0451), ("2025-02-28", 0.045)):
        curve = jt.read_rates(TREASURY, date=date)
        assert_allclose(zero_rates(curve, [1 / 12]), 12 * np.log1p(month / 12))
    with pytest.warns(jt.FitWarning, match="took 2025-02-28"):
        jt.read_rates(TREASURY, date="2025-03-02")
    for date in ("2025-02-27", "2025-04-01"):
        with pytest.raises(ValueError, match=f"none of {date}"):
            jt.read_rates(TREASURY, date=date)


def test_the_treasurys_low_yields_are_in_per_cent_too(tmp_path):
    text = (
        "Date,1 Mo,1.5 Month,3 Mo,1 Yr\n01/05/2021,0.08,,0.09,0.10\n01/04/2021,0.09,N/A,0.09,0.10"
    )
    assert_allclose(zero_rates(read(tmp_path, text, date="2021-01-05"), [1]), 1e-3, rtol=1e-3)


@pytest.mark.parametrize(
    "text",
    [
        "years,rate\n0.2,0.04\n1,0.05",
        "0.2,0.04\n1,0.05",
        "tenor;zero rate\n73D;4,0\n1Y;5,0",
        "Maturity,Rate\n2025-05-15,4%\n2026-03-03,5%",
        "date,rate (%)\n2026-03-03,5\n2025-05-15,4",
        "date,days,rate\n20250228,73,1\n20250228,365,1\n20250303,73,4\n20250303,365,5",
        f"t,discount factor\n0,1\n0.2,{np.exp(-0.008)}\n1,{np.exp(-0.05)}",
        "term,rate_bp\n73,400\n365,500",
        "time,forward rate\n0.2,0.04\n1,0.0525",
    ],
)
def test_a_curve_by_maturity(tmp_path, text):
    assert_allclose(zero_rates(read(tmp_path, text, date="2025-03-03"), [0.2, 1]), [0.04, 0.05])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("years,rate\n1,0.04\n1,0.05", "two rates"),
        ("years,rate\n1,high", "line 2"),
        ("years,rate\n1,450", "check its unit"),
        ("years,bid rate,ask rate\n1,4,5", "no one column"),
        ("maturity,rate\n2026-03-03,4", "today's"),
        ("3M,6M,1Y\n0.989,0.978,0.956", "discount factors"),
        ("years,rate\n", "rates under its header"),
    ],
)
def test_a_file_that_is_no_curve_is_refused(tmp_path, text, words):
    with pytest.raises(ValueError, match=words):
        read(tmp_path, text)


@pytest.mark.parametrize(
    ("text", "want"),
    [
        ("observation_date,DGS3MO,DGS1\n2025-02-28,4,4\n2025-03-03,6,6", 0.0591),
        ("observation_date,DGS3MO,DGS1\n2025-03-03,1,6", 0.05936),
        ("3M,1Y\n-0.55,-0.5", -0.005),
        ("date,rate\n2025-02-28,4.2\n2025-03-03,4.3\n2025-03-04,4.4", 0.043),
    ],
)
def test_other_publishers_rates(tmp_path, text, want):
    assert_allclose(zero_rates(read(tmp_path, text, date="2025-03-03"), [1]), want, atol=2e-4)


def test_a_rate_that_may_be_in_per_cent_gets_a_warning(tmp_path):
    with pytest.warns(jt.FitWarning, match="write 0.14%"):
        read(tmp_path, "years,rate\n1,0.08\n2,0.14")
