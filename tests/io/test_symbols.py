"""What symbols tell of their contracts."""

import pytest

from jaxtree.calibration.chains.venues import CRYPTO, DELTA, INDIA, US
from jaxtree.io.market_data.symbols import parse_symbol, symbol_readings


@pytest.mark.parametrize(
    ("text", "exercise", "adjusted", "venue"),
    [
        ("AAPL  280121P00300000", "american", False, US),
        (".SPY260204P601.5", "american", False, US),
        ("AAPL_012128P300", "american", False, US),
        ("AAPL 01/21/2028 300.00 P", "american", False, US),
        ("AAPL US 01/21/28 P300 Equity", "american", False, US),
        ("AAPL 21JAN28 300 P", "american", False, US),
        ("BTC   260116C00040000", "american", False, US),  # a fund
        ("OEX   260116C03000000", "american", False, US),
        ("XEO   260116C03000000", "european", False, US),
        ("SPXO  260116C06000000", "european", False, US),
        ("NANOS260116C00600000", "european", False, US),
        ("XYZ1  270115C00005000", "american", True, US),
        ("XYZ1270115C00005000", "american", True, US),
        ("AAPL7 140118C00500000", "american", True, US),
        ("2SPY  270115C00500010", "european", True, US),
        ("SX5E 12/19/25 C5000 Index", "european", False, None),
        ("SAP GY 12/19/25 C200 Equity", None, False, None),
        ("ESM5 20JUN25 5000 C", None, False, None),
        ("BTC-28MAR25-90000-C", "european", False, CRYPTO),
        ("XRP_USDC-28MAR25-1d6-C", "european", False, CRYPTO),
        ("BTC-28MAR25-90000-C-USDT", "european", False, CRYPTO),
        ("BTC-USD-250328-90000-C", "european", False, CRYPTO),
        ("ETH-250328-3000-P", "european", False, CRYPTO),
        ("C-BTC-90000-280325", "european", False, DELTA),
        ("RELIANCE 30DEC25 1500 CE", "european", False, INDIA),
    ],
)
def test_the_kind_of_contract(text, exercise, adjusted, venue):
    assert parse_symbol(text)[4:7] == (exercise, adjusted, venue)


@pytest.mark.parametrize(
    ("text", "expiry", "strike"),
    [
        ("NIFTY26DEC26500CE", "2026-12-29", 26500),
        ("BANKNIFTY26DEC59500CE", "2026-12-29", 59500),
        ("NSE:NIFTY25NOV25500PE", "2025-11-25", 25500),
        ("NIFTY25AUG24500CE", "2025-08-28", 24500),  # the last on a Thursday
        ("BANKNIFTY24DEC52000CE", "2024-12-24", 52000),  # the Wednesday is Christmas
        ("NIFTY26MAR24000CE", "2026-03-30", 24000),  # the Tuesday is a holiday
        ("NIFTY38JAN26000CE", "2038-01-25", 26000),  # Republic Day, in a year with no calendar
        ("SENSEX25OCT82000CE", "2025-10-30", 82000),
        ("M&M25DEC3600CE", "2025-12-30", 3600),
        ("NIFTY2610626000CE", "2026-01-06", 26000),
        ("NIFTY25O0724500PE", "2025-10-07", 24500),
        ("NIFTY26DEC2424000CE", "2024-12-26", 24000),
        ("RELIANCE26DEC241300CE", "2024-12-26", 1300),
    ],
)
def test_indian_symbols(text, expiry, strike):
    symbol = parse_symbol(text)
    assert (str(symbol.expiry), symbol.strike, symbol.exercise) == (expiry, strike, "european")


def test_a_symbol_with_two_readings_or_none():
    assert {symbol.strike for symbol in symbol_readings("SBIN25NOV25800CE")} == {800, 25800}
    assert parse_symbol("SBIN25NOV25800CE") is None
    assert symbol_readings("CRUDEOIL25DEC5800CE") == symbol_readings("XYZ260230C00005000") == []
