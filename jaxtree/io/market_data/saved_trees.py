"""Fitted trees on disk."""

import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxtree.distributions.subtree import Subtree
from jaxtree.io.files import FileError, decode, read_bytes
from jaxtree.io.json_text import as_json, parse_json, write_text
from jaxtree.markets.scenario import ScenarioMarket

if TYPE_CHECKING:  # loading a tree needs none of the fitting
    from jaxtree.implied.fit import ChainFit

FORMAT, VERSION = "jaxtree-tree", 1


def save_tree(path: str | os.PathLike, fit: "ChainFit") -> None:
    """Write the fit's scenarios and state prices as JSON, for `load_tree` or a deal's `tree`."""
    content = {
        "format": FORMAT,
        "version": VERSION,
        "date": fit.date,
        "expiry": fit.expiry,
        "maturity": fit.maturity,
        "spot": fit.market.spot.item(),
        "scenarios": fit.scenarios.tolist(),
        "state_prices": fit.state_prices.tolist(),
    }
    write_text(Path(path), [as_json(content), "\n"])


def load_tree(path: str | os.PathLike) -> tuple[ScenarioMarket, float]:
    """The one-period market in a file of `save_tree`, and its maturity in years."""
    path = Path(path)
    content = parse_json(decode(read_bytes(path), path), path)
    try:
        if content["format"] != FORMAT or content["version"] != VERSION:
            raise ValueError(f"this jaxtree reads {FORMAT} version {VERSION}")
        spot, maturity = float(content["spot"]), float(content["maturity"])
        levels, prices = (np.array(content[key], float) for key in ("scenarios", "state_prices"))
        if not (spot > 0 and maturity > 0 and prices.sum() > 0):
            raise ValueError("its spot, maturity and state prices must be positive")
        subtree = Subtree(levels / spot - 1, prices / prices.sum())
        return ScenarioMarket(spot, subtree, 1, -np.log(prices.sum()) / maturity), maturity
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else error
        raise FileError(f"{path} is not a tree saved by `jaxtree imply`: {reason}") from None
