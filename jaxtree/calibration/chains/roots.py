"""What an option's root tells of its contract."""

import re

from jaxtree.calibration.chains.venues import INDIA, US, Venue

INDIAN_INDEX = re.compile(r"[A-Z]*NIFTY|NIFTYNXT50|SENSEX(?:50)?|BANKEX")
COINS = re.compile(r"BTC|ETH|SOL|XRP|BNB|DOGE|ADA|AVAX|LTC|TON|TRX|MNT|HYPE|PAXG|XAUT")
FUTURES = re.compile(
    r"(?:ES|NQ|YM|CL|LO|NG|GC|OG|SI|HG|O?Z[BCFNSTW])[FGHJKMNQUVXZ]\d|(?:EW|QN|LO|LN|OG|Z[BCFNSTW])\d"
)
"""A month's contract such as ESM5, or one of CME's weekly options: not an adjusted root."""

VOLATILITY_INDEX = re.compile(r"VIXW?|VX[FGHJKMNQUVXZ]\d|OVS2?|VOLQ|SPIKE")
"""Each expiry of their options is on a future of its own."""

OTHER_INDEX = re.compile(r"ODAX|OESX|ESTX50|SX5E|OSMI|UKX|AEX|CAC40|OMXS30|NKY|N225|HSCEI|XJO|K200")
"""European options elsewhere, under names that no US stock has."""

_US_INDEX = re.compile(
    r"SPX(?:W|O|PM|Q)?|XSP(?:AM)?|NANOS|SPESG|SPEQ[XW]|OEX|XEO|DJXW?|NDXP?|XND|NQX|MNX|RUTW?|MRUT"
    r"|RU[AI]|RL[GV]|VIXW?|VOLQ|SPIKE|MXE[AF]|MXACW|MXUSA|MXWLD|CBTXW?|MBTXW?|MGTNW?"
    r"|SOX|XAU|OSX|HGX|BKX|UTY"
)
"""Those of Cboe, Nasdaq and MIAX, which settle in cash. All but OEX are European."""

MORNINGS = re.compile(r"SPXO|XSPAM|VIXW?|BVZ|VOLQ|SPIKE")
MONTHLY_MORNINGS = re.compile(r"SPX|NDX|RUT|DJX|MNX|RU[AI]|RL[GV]|SOX|MGTN")
"""These settle at the open on the third Friday alone: files also name the weekly options so."""

OVERNIGHT = re.compile(r"SPX[WO]?|XSP|VIXW?")
"""Those that trade in Cboe's global hours."""

WEEKLY_ROOTS = {"SPX": "SPXW", "NDX": "NDXP", "RUT": "RUTW", "VIX": "VIXW", "DJX": "DJXW"}
"""The root of an index's weekly options, by that of its monthly ones."""

_ADJUSTED = re.compile(r"(?P<flex>[1-4])(?P<of>[A-Z]{1,5})|(?P<base>[A-Z][A-Z.]{0,5})[1-9]")


def known_venue(root: str) -> Venue | None:
    """That of an index's options. A stock's ticker does not tell where its options trade."""
    if _US_INDEX.fullmatch(root):
        return US
    return INDIA if INDIAN_INDEX.fullmatch(root) else None


def known_exercise(root: str) -> str | None:
    """That of an index's options, and None for any other root."""
    if root == "OEX":
        return "american"
    return "european" if known_venue(root) or OTHER_INDEX.fullmatch(root) else None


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


def underlying_of(root: str) -> str:
    """SPX for SPXW, and ES for ESM5. AM and PM only tell two settlements of a nameless one."""
    if root in ("AM", "PM"):
        return ""
    if FUTURES.fullmatch(root):
        return re.sub(r"[FGHJKMNQUVXZ]\d$", "", root) if len(root) > 3 else root[:-1]
    monthly = {weekly: own for own, weekly in WEEKLY_ROOTS.items()}
    return "SPX" if root in ("SPXO", "SPXPM", "SPXQ") else monthly.get(root, root)
