"""Sums of positions: by underlying, by expiry and in all. No sum spans two currencies."""

# pandas has no types of its own, and those that are inferred for it are wrong.
# pyright: reportAttributeAccessIssue=false, reportArgumentType=false, reportCallIssue=false

import datetime
from collections.abc import Sequence

import numpy as np
import pandas as pd

from jaxtree.io.deals.vocabulary import day_of
from jaxtree.io.positions.instruments import CASH
from jaxtree.portfolio.positions.ledger import Ledger
from jaxtree.portfolio.risk.exposures import UNITS, Exposures

BY_ASSET = ("delta", "gamma", "vega")


def greek_columns(found: list[Exposures], sizes: np.ndarray) -> dict[str, np.ndarray]:
    columns = {name: np.zeros(len(sizes)) for name in UNITS}
    for own in found:
        for name, column in columns.items():
            column[own.rows] = (
                getattr(own, name).reshape(len(own.rows), -1).sum(1) * sizes[own.rows]
            )
    return columns


def legs_of(found: list[Exposures], ledger: Ledger, sizes: np.ndarray) -> pd.DataFrame:
    """A row for each position and each of its underlyings."""
    names, parts = np.array(ledger.underlyings, object), []
    for own in found:
        rows = own.rows.repeat(own.assets.shape[1])
        lives = np.full(len(own.rows), np.nan) if own.maturity is None else own.maturity
        parts.append(
            {"currency": ledger.currencies[rows], "underlying": names[own.assets.ravel()]}
            | {"days": np.round(365 * lives, 6).repeat(own.assets.shape[1])}
            | {name: getattr(own, name).ravel() * sizes[rows] for name in BY_ASSET}
        )
    columns = ["currency", "underlying", "days", *BY_ASSET]
    return pd.concat(map(pd.DataFrame, parts)) if parts else pd.DataFrame(columns=columns)


def group_names(positions: pd.DataFrame) -> pd.Series:
    """Each position's row among the underlyings."""
    others = np.where(positions["kind"] == CASH, "(cash)", "(other)")
    return positions.underlying.where(positions.underlying != "", others)


def summed(positions: pd.DataFrame, by: list[str], columns: Sequence[str]) -> pd.DataFrame:
    """A position is `missing` if it lacks any of the columns, and a sum is then not `complete`."""
    counted = positions.assign(positions=1, missing=positions[list(columns)].isna().any(axis=1))
    sums = counted.groupby(by, sort=False)[["positions", "missing", *columns]].sum().reset_index()
    sums.insert(len(by), "complete", sums["missing"] == 0)
    return sums


def by_underlying(
    positions: pd.DataFrame, legs: pd.DataFrame, columns: Sequence[str], ledger: Ledger
) -> pd.DataFrame:
    """A position on several has a row of its own, but its delta, gamma and vega are theirs."""
    keys = ["currency", "underlying"]
    sums = summed(positions.assign(underlying=group_names(positions)), keys, columns).set_index(
        keys
    )
    spread = legs.groupby(keys, sort=False)[list(BY_ASSET)].sum()
    sums = sums.reindex(sums.index.append(spread.index).unique())
    sums[list(BY_ASSET)] = spread.reindex(sums.index).astype(float)
    sums = sums.fillna(0).astype({"positions": int, "missing": int}).reset_index()
    failed = (
        own for own, is_out in zip(ledger.holdings.rows, ledger.failed, strict=True) if is_out
    )
    lacking = {name for own in failed for name in own.underlyings}
    sums["complete"] = (sums["missing"] == 0) & ~sums["underlying"].isin(list(lacking))
    sums.insert(2, "market", list(map(ledger.source_of, sums["underlying"])))
    sums.insert(3, "spot", list(map(ledger.spot_of, sums["underlying"])))
    return sums


def vega_by_expiry(legs: pd.DataFrame, ledger: Ledger, underlyings: pd.DataFrame) -> pd.DataFrame:
    keys = ["currency", "underlying"]
    options = legs.dropna(subset="days").assign(days=lambda own: own["days"].astype(float).round())
    table = options.groupby([*keys, "days"])["vega"].sum().reset_index().astype({"days": int})
    today = ledger.date and day_of(ledger.date)
    dates = [today and str(today + datetime.timedelta(int(days))) for days in table["days"]]
    table.insert(2, "expiry", dates)
    return table.merge(underlyings[[*keys, "complete"]], on=keys, how="left")
