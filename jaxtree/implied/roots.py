"""What an option's root tells of its contract."""

import re

INDIAN_INDEX = re.compile(r"[A-Z]*NIFTY|NIFTYNXT50|SENSEX(?:50)?|BANKEX")
COINS = re.compile(r"BTC|ETH|SOL|XRP|BNB|DOGE|ADA|AVAX|LTC|TON|TRX|MNT|HYPE|PAXG|XAUT")

_EUROPEAN = re.compile(
    # Cboe's and Nasdaq's indices, which settle in cash
    r"SPX(?:W|O|PM|Q)?|XSP(?:AM)?|NANOS|SPESG|SPEQ[XW]|XEO|DJXW?|NDXP?|XND|NQX|MNX|RUTW?|MRUT"
    r"|RU[AI]|RL[GV]|VIXW?|VOLQ|SPIKE|MXE[AF]|MXACW|MXUSA|MXWLD|CBTXW?|MBTXW?|MGTNW?"
    r"|SOX|XAU|OSX|HGX|BKX|UTY"
    # indices elsewhere, under names that no US stock has
    r"|ODAX|OESX|ESTX50|SX5E|OSMI|UKX|AEX|CAC40|OMXS30|NKY|N225|HSCEI|XJO|K200|SXO"
    rf"|{INDIAN_INDEX.pattern}"
)
_ADJUSTED = re.compile(r"(?P<flex>[1-4])(?P<of>[A-Z]{1,5})|(?P<base>[A-Z][A-Z.]{0,5})[1-9]")


def known_exercise(root: str) -> str | None:
    """That of an index's options. A stock's ticker does not tell where its options trade."""
    if root == "OEX":
        return "american"
    return "european" if _EUROPEAN.fullmatch(root) else None


def us_exercise(root: str) -> str:
    """That of a root which is known to be listed in the US."""
    if (match := _ADJUSTED.fullmatch(root)) and match["flex"]:
        return "american" if match["flex"] in "13" else "european"
    return known_exercise(regular_root(root)) or "american"


def regular_root(root: str) -> str:
    """XYZ, for the US roots of its other contracts.

    The OCC adds a digit when a corporate action changes what is delivered, as in XYZ1. Mini options
    were XYZ7, and FLEX options are 1XYZ to 4XYZ.
    """
    match = _ADJUSTED.fullmatch(root)
    return match["of"] or match["base"] if match else root
