"""Users' own words: comparing them, and quoting them in messages."""

import functools
import re


@functools.lru_cache(1024)
def normal_key(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def camel_spaced(name: str) -> str:
    """With a space between the words of CamelCase: "BidIVPct" gives "Bid IV Pct"."""
    return re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", " ", name)


def brief(value: object) -> str:
    shown = repr(value)
    return shown if len(shown) <= 80 else shown[:77] + "..."
