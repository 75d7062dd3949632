"""Telling an asset's open, high, low and close from four assets, by their names or contents."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from jaxtree.io.tables.headers import words_of

_BAR = {"open", "high", "low", "volume", "close", "adj", "adjusted", "settle"}
_CLOSES = ({"adj"}, {"adjusted"}, {"close"}, {"settle"}, {"last"}, {"price"})
_NOT_A_CLOSE = {"open", "high", "low", "volume", "prev", "previous", "time", "date"}
_CLOSE_ABROAD = re.compile(
    "schluss|letzt|cl[oô]ture|dernier|cierre|[uú]ltimo|chiusura|fechamento|slot|zamkni|st[aä]ng|"
    "kapan|закр|收盘|收盤|終値|종가",
    re.IGNORECASE,
)
_MOST_COLUMNS = 12
_WIDEST_RANGE = 12
"""A bar's range, in its usual moves from one close to the next."""


def named_closes(names: Sequence[str]) -> dict[int, str] | None:
    """Each close's column, and its asset if the header names one; None if there are no bars."""
    words = list(map(words_of, names))
    assets = [
        re.sub(
            r"(?i)(?<![a-z])(adj(usted)?|close|open|high|low|volume|settle)(?![a-z])", "", name
        ).strip(" ._-/")
        for name in names
    ]
    # LOW is a ticker too, so a header with that word does not show that there are bars.
    if any(own <= _BAR | {"price"} and own & _BAR and "low" not in own for own in words):
        assets = [""] * len(names)
    elif not any(
        asset in assets[:i] and own & _BAR
        for i, (asset, own) in enumerate(zip(assets, words, strict=True))
    ):
        return None
    closes = {}
    for asset in dict.fromkeys(assets):
        own = {i: words[i] - words_of(asset) for i in range(len(names)) if assets[i] == asset}
        fitting = (
            [i for i, w in own.items() if wanted <= w and not w & _NOT_A_CLOSE]
            for wanted in _CLOSES
        )
        if columns := next(filter(None, fitting), None):
            closes[columns[0]] = asset
    return closes


def close_by_contents(names: Sequence[str], prices: np.ndarray) -> int | None:
    """The close, if two columns always enclose two others. `prices` has a row for each date."""
    if not 4 <= len(names) <= _MOST_COLUMNS:
        return None
    for high, low in itertools.permutations(range(len(names)), 2):
        rows = prices[np.isfinite(prices[:, [high, low]]).all(1)]
        spans = rows[:, high] - rows[:, low]
        inside = ~((rows < rows[:, [low]]) | (rows > rows[:, [high]])) & np.isfinite(rows)
        if len(rows) < 5 or not (spans > 0).mean() > 0.5:
            continue
        between = [
            i for i in np.flatnonzero(inside.mean(0) > 0.97).tolist() if i not in (high, low)
        ]
        if len(between) < 2 or np.median(spans) > _WIDEST_RANGE * np.median(
            abs(np.diff(rows[:, high]))
        ):
            continue
        named = [i for i in between if _CLOSE_ABROAD.search(names[i])]
        places = (rows[spans > 0, between[0]] - rows[spans > 0, low]) / spans[spans > 0]
        has_volume = (
            np.nanmedian(abs(np.diff(rows, axis=0)) / (abs(rows[1:]) + 1), axis=0) > 0.15
        ).any()
        if not (named or has_volume or np.nanstd(places) > 0.15):
            continue  # such as futures of one strip, which keep their order
        # An open lies near the close before it. Where that does not tell, the close comes last.
        first, last = between[0], between[1]
        gaps = [
            np.nanmedian(abs(rows[1:, a] - rows[:-1, b])) for a, b in ((last, first), (first, last))
        ]
        return named[0] if named else first if gaps[0] < gaps[1] / 2 else last
    return None
