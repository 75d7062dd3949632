"""Which columns of a table say what is held, beside those of a deal's terms."""

import dataclasses
from typing import TYPE_CHECKING

from jaxtree.io.deals.book_headers import header_score
from jaxtree.io.tables.headers import Headed, named_columns
from jaxtree.io.tables.table import HeaderScore, Hints
from jaxtree.io.words import camel_spaced, normal_key

if TYPE_CHECKING:
    from jaxtree.io.tables.columns import ColumnTable

_NAMES = {
    "quantity": "quantity qty position pos contracts shares units net_quantity net_qty "
    "qty_quantity position_size size lots amount",
    "multiplier": "multiplier mult contract_size contract_multiplier lot_size point_value",
    "underlying": "underlying underlying_symbol underlying_ticker underlier und root",
    "mark": "mark mark_price quote market_price last last_price close_price close price",
    "market_value": "market_value mark_value current_value position_value mkt_val",
    "currency": "currency ccy currency_primary curr",
    "asset_class": "asset_class asset_category asset_type security_type sec_type instrument_type "
    "kind",
    "side": "side long_short buy_sell b_s direction",
    "type": "type right option_type",
    "detail": "level_of_detail data_discriminator",
    "report_date": "report_date",
}
"""For each role its headers, the surest first."""

_LABELS = [
    "symbol",
    "ticker",
    "financial_instrument",
    "instrument",
    "contract",
    "security",
    "description",
    "name",
]


SIDES = {
    **dict.fromkeys(("long", "buy", "bought", "b", "l", "bot"), 1),
    **dict.fromkeys(("short", "sell", "sold", "s", "sld", "written"), -1),
}


def position_hints(hints: Hints) -> tuple[Hints, Hints]:
    """Those that name the roles of a position, and those that name a deal's keys."""
    own = {role: name for role, name in hints.columns.items() if _is_role(role)}
    rest = {role: name for role, name in hints.columns.items() if role not in own}
    return dataclasses.replace(hints, columns=own), dataclasses.replace(hints, columns=rest)


def _is_role(name: str) -> bool:
    return normal_key(name) in _NAMES


def positions_score(hints: Hints) -> HeaderScore:
    of_deals, names = header_score(hints), {*" ".join(_NAMES.values()).split(), *_LABELS}
    return lambda header: of_deals(header) + sum(_key(name) in names for name in header)


def find_roles(table: "ColumnTable", hints: Hints) -> dict[str, int]:
    """`hints` has only roles. A column of words is no quantity, whatever its header."""
    roles, keys = named_columns(table, hints, list(_NAMES)), list(map(_key, table.header))

    def suits(role: str, index: int) -> bool:
        cells = [str(cell) for cell in table.columns[index].head(200).to_list() if cell]
        if role == "side":  # or is it of calls and puts?
            return any(cell.strip().lower() in SIDES for cell in cells)
        if role != "quantity" or keys[index] in ("quantity", "qty"):
            return True
        return any(not any(map(str.isalpha, cell)) for cell in cells)

    for role, names in _NAMES.items():
        found = (keys.index(name) for name in names.split() if name in keys)
        if (index := next((i for i in found if suits(role, i)), None)) is not None:
            roles.setdefault(role, index)
    labels = label_columns(table)
    for index, column in enumerate(table.columns[: len(keys)]):  # whatever its header says
        words = {str(cell).strip().lower() for cell in column.head(200).to_list() if cell}
        if (
            index not in labels
            and words
            and words <= SIDES.keys()
            and (len(words) > 1 or len(min(words)) > 1)
        ):
            roles.setdefault("side", index)
    return roles


def label_columns(table: Headed) -> list[int]:
    """Those that name an instrument, with tickers before descriptions."""
    keys = list(map(_key, table.header))
    return [keys.index(name) for name in _LABELS if name in keys]


def _key(header: str) -> str:
    return normal_key(camel_spaced(header[:200]))
