"""Users' own words: comparing them, and quoting them in messages."""

import functools
import re
from typing import Any


@functools.lru_cache(1024)
def normal_key(name: str) -> str:
    return re.sub(r"[\W_]+", "_", name.lower()).strip("_")


def brief(value: Any) -> str:
    shown = repr(value)
    return shown if len(shown) <= 80 else shown[:77] + "..."
