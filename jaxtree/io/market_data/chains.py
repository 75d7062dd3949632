"""Option chains as vendors export them.

1. Find the table in each file (`tables/reading.py`, or `chain_json.py`).
2. Find which column is which, and whether a row has one option or two (`chain_columns.py`).
3. Read the options of each row (`chain_rows.py`). What no column gives may be in a symbol
   (`symbols.py`) or in the lines above the header (`chain_titles.py`). Dates and times come from
   all of these (`chain_times.py`).
4. Let the prices settle what is still open, such as which side has the calls (`chain_checks.py`).
5. Convert prices in coins, and set adjusted contracts aside (`chain_contracts.py`).
"""

import dataclasses
import datetime
from collections import Counter
from collections.abc import Mapping
from typing import Unpack

import numpy as np

from jaxtree.calibration.chains.chain import Chain, Day
from jaxtree.calibration.chains.settlement import seconds_after
from jaxtree.calibration.chains.vol_table import VolTable
from jaxtree.calibration.fits import IN_THE_QUOTES
from jaxtree.core.precision import untraced
from jaxtree.core.times_of_day import from_iso, has_time, with_time
from jaxtree.io.files import FileError
from jaxtree.io.market_data import chain_checks as checks
from jaxtree.io.market_data import vol_tables
from jaxtree.io.market_data.chain_columns import ChainLayout, find_layout
from jaxtree.io.market_data.chain_contracts import adjusted_roots, without_adjusted
from jaxtree.io.market_data.chain_headers import header_score, with_whole_header
from jaxtree.io.market_data.chain_json import json_table
from jaxtree.io.market_data.chain_rows import ChainReader
from jaxtree.io.tables.headers import listed
from jaxtree.io.tables.reading import Sources, read_tables
from jaxtree.io.tables.table import FileHints, HeaderScore, Hints, Table

_MOST_BYTES = 64 * 2**20
"""A full day of SPX quotes is about 5 MB."""


@untraced(IN_THE_QUOTES)
def read_chain(
    paths: Sources,
    *,
    date: Day | None = None,
    expiry: Day | None = None,
    spot: float | None = None,
    root: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    settlement: str | None = None,
    **hints: Unpack[FileHints],
) -> Chain:
    """Read files or DataFrames of quotes: CSV, xlsx, Parquet or JSON, of up to 64 MB each.

    Columns are recognised by their meaning, in long and side-by-side layouts and inside symbols.
    Adjusted roots such as XYZ1 are left out unless `root` names one. A table that has implied
    volatilities and no prices gives a chain for `fit_surface` alone.

    Args:
        date, expiry, spot, root: supply what the file lacks, or keep only what matches. A time of
            day in `date` or `expiry` takes the place of the file's.
        columns: role to header or number from 1, for what is not recognised: strike, right, bid,
            ask, price, symbol, expiry, date, time, days, spot, root or exercise; or call_bid,
            put_strike and the like. For a table of volatilities: vol, maturity and moneyness too.
        settlement: the time of day at which the options end, such as "16:00" or "08:00 UTC".
        hints: `day_first`, `decimal`, `encoding` or `sheet`, where the file is ambiguous.

    Examples:
        >>> chain = jt.read_chain("examples/synthetic_chain.csv")
        >>> print(len(chain), chain.strike.min(), chain.strike.max())
        104 70.0 120.0
    """
    settings = Hints(columns={role: str(name) for role, name in (columns or {}).items()}, **hints)
    parts, unread, notes, header = [], Counter(), [], []
    tables = read_tables(
        vol_tables.with_its_index(paths), _either_score(settings), settings, _MOST_BYTES, json_table
    )
    for table in (with_whole_header(table, settings) for table in tables):
        if isinstance(layout := _layout_or_vols(table, settings), VolTable):
            if parts or next(tables, None) is not None:
                raise FileError(f"{table.source} is a table of volatilities: read it alone")
            layout = (
                layout
                if spot is None
                else dataclasses.replace(layout, spot=np.full(len(layout), spot))
            )
            return layout.only(date=date, root=root)
        reader = ChainReader(table, layout, settings, date)
        parts += reader.options(unread)
        notes, header = notes + reader.notes, table.header
    merged = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
    if not len(merged["strike"]):
        raise FileError(f"no row under {listed(header)} holds an option: see --columns")
    checks.undo_strike_scale(merged, notes)
    last_trades = merged.pop("last_trade")
    if date is None and np.isnat(merged["date"]).all() and not np.isnat(last_trades).all():
        merged["date"][:] = last_trades[~np.isnat(last_trades)].max()
        notes.append(f"took the latest trade's day, {merged['date'][0]}, as the date (--date)")
    if spot is not None:
        if not 0 < spot < np.inf:
            raise ValueError(f"spot is {spot}: give a positive price")
        merged["spot"][:] = spot
    forwards, adjusted = merged.pop("forward"), adjusted_roots(merged, merged.pop("adjusted"))
    chain = Chain(**merged, unread=dict(unread), notes=tuple(dict.fromkeys(notes)), adjusted=None)
    has_regular = not adjusted.issuperset(chain.root.tolist())
    chain = chain.in_strike_units(forwards).only(date=date, expiry=expiry)
    if root is None and has_regular and adjusted.issuperset(chain.root.tolist()):
        raise ValueError(
            f"only adjusted or non-standard contracts have that {'expiry' if expiry else 'date'}: "
            f"choose another, or give --root {chain.root[0]}"
        )
    if settlement is not None and not (expiry and has_time(from_iso("expiry", expiry))):
        chain = dataclasses.replace(chain, close=_closes(chain, settlement))
    return without_adjusted(chain, adjusted).only(root=root)


def _either_score(hints: Hints) -> HeaderScore:
    of_quotes = header_score(hints)
    return lambda names: max(own := of_quotes(names), vol_tables.header_score(names) or own)


def _layout_or_vols(table: Table, hints: Hints) -> ChainLayout | VolTable:
    """Volatilities are read if there are no prices, or if a column is named for them."""
    try:
        return find_layout(table, hints)
    except FileError:
        if (vols := vol_tables.read_vol_table(table, hints)) is None:
            raise
        return vols


def _closes(chain: Chain, settlement: str) -> np.ndarray:
    """Each expiry has its own, since zones change their clocks on different days."""
    days, kinds = np.unique(chain.expiry, return_inverse=True)
    closes = []
    for day in (day or datetime.date.today() for day in days.tolist()):
        when = with_time("settlement", settlement, day, settlement)
        if not isinstance(when, datetime.datetime):
            raise ValueError(f"settlement is {settlement!r}: give a time such as 16:00")
        closes.append(seconds_after(day, str(chain.zone[0]), when))
    return np.array(closes)[kinds]
