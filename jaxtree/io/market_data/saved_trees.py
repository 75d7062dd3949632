"""Fitted trees on disk."""

import datetime
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxtree.core.precision import untraced
from jaxtree.io.market_data.saved_fits import Format
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.markets.subtree import Subtree

if TYPE_CHECKING:  # loading a tree needs none of the fitting
    from jaxtree.calibration.densities.fit import ChainFit

_FORMAT = Format("jaxtree-tree", 1, "a tree saved by `jaxtree imply`")


@untraced()
def save_tree(path: str | os.PathLike, fit: "ChainFit") -> None:
    """Write the fit's scenarios and state prices as JSON, for `load_tree` or a deal's `tree`.

    Examples:
        >>> import tempfile
        >>> path = f"{tempfile.mkdtemp()}/tree.json"
        >>> jt.save_tree(path, jt.fit_chain(jt.read_chain("examples/synthetic_chain.csv")))
    """
    content = {
        "date": fit.date,
        "expiry": fit.expiry,
        "maturity": fit.maturity,
        "spot": fit.market.spot.item(),
        "scenarios": fit.scenarios.tolist(),
        "state_prices": fit.state_prices.tolist(),
    }
    _FORMAT.write(Path(path), content, indent=2)


def load_tree(path: str | os.PathLike) -> tuple[ScenarioMarket, float]:
    """The one-period market in a file of `save_tree`, and its maturity in years.

    Examples:
        >>> import tempfile
        >>> path = f"{tempfile.mkdtemp()}/tree.json"
        >>> jt.save_tree(path, jt.fit_chain(jt.read_chain("examples/synthetic_chain.csv")))
        >>> market, maturity = jt.load_tree(path)
        >>> print(f"{jt.price(jt.Option(jt.Put(100), maturity), market):.2f}")
        2.03
    """
    with _FORMAT.reading(Path(path)) as content:
        spot, maturity = float(content["spot"]), float(content["maturity"])
        levels, prices = (np.array(content[key], float) for key in ("scenarios", "state_prices"))
        if not (spot > 0 and maturity > 0 and prices.sum() > 0):
            raise ValueError("its spot, maturity and state prices must be positive")
        subtree = Subtree(levels / spot - 1, prices / prices.sum())
        return ScenarioMarket(spot, subtree, 1, -np.log(prices.sum()) / maturity), maturity


def dates_of_tree(path: Path) -> tuple[datetime.date | None, datetime.date | None, float]:
    """The day of its quotes and its expiry, where the file has them, and its maturity."""
    with _FORMAT.reading(path) as content:
        days = (content.get(key) for key in ("date", "expiry"))
        date, expiry = (datetime.date.fromisoformat(day) if day else None for day in days)
        return date, expiry, float(content["maturity"])
