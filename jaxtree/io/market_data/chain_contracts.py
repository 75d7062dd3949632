"""The rows of a chain that are not the regular contract's own quotes."""

import dataclasses
from collections import Counter
from collections.abc import Sequence

import numpy as np

from jaxtree.calibration.chains.chain import Chain
from jaxtree.calibration.chains.roots import FUTURES, regular_root
from jaxtree.io.market_data.chain_checks import Columns
from jaxtree.io.market_data.symbols import Symbol

_REGULAR_SIZE = 100
_CBOE = "E"


def of_single_exchanges(symbols: Sequence[Symbol | None]) -> np.ndarray:
    """The rows whose contract also has a composite quote, or else has Cboe's own."""

    def rank(symbol: Symbol) -> tuple[bool, bool, str]:
        return symbol.exchange != "", symbol.exchange != _CBOE, symbol.exchange

    if len({symbol.exchange for symbol in symbols if symbol}) < 2:
        return np.zeros(len(symbols), bool)
    worst_first = sorted(filter(None, symbols), key=rank, reverse=True)
    best = {symbol._replace(exchange=""): symbol for symbol in worst_first}
    return np.array([bool(s) and s != best[s._replace(exchange="")] for s in symbols])


def of_odd_size(sizes: np.ndarray) -> np.ndarray:
    """The regular size is 100 shares, or else the roundest: adjusting 10,000 may give 10,265."""
    counts = Counter(sizes[sizes > 0].tolist())

    def oddness(size: float) -> tuple[bool, int, int]:
        return size != _REGULAR_SIZE, len(f"{size:f}".strip("0.")), -counts[size]

    return (sizes > 0) & (sizes != min(counts, key=oddness, default=np.nan))


def adjusted_roots(chain: Columns, flagged: np.ndarray) -> set[str]:
    """Flagged rows that share their root with regular ones are given their own, such as XYZ-NS."""
    roots = chain["root"]
    shared = flagged & np.isin(roots, roots[~flagged])
    chain["root"] = np.where(shared, np.char.lstrip(np.char.add(roots, "-NS"), "-"), roots)
    # With no symbol to tell, a last digit counts only beside the same root without it.
    names = set(roots.tolist())
    numbered = {r for r in names if regular_root(r) in names - {r} and not FUTURES.fullmatch(r)}
    return numbered | set(chain["root"][flagged].tolist())


def without_adjusted(chain: Chain, roots: set[str]) -> Chain:
    """They are kept in `adjusted`, for a later choice of root."""
    rows = np.isin(chain.root, list(roots))
    if not rows.any():
        return chain
    names = ", ".join(np.unique(chain.root[rows]))
    why = "adjusted or non-standard contracts, which may not deliver what the spot is the price of"
    adjusted = dataclasses.replace(chain.rows(rows), notes=(*chain.notes, f"{names}: {why}"))
    if rows.all():
        return adjusted
    return dataclasses.replace(
        chain.rows(~rows),
        unread=chain.unread | {"adjusted or non-standard contract": int(rows.sum())},
        notes=(*chain.notes, f"left out {names}: {why} (--root)"),
        adjusted=adjusted,
    )
