"""A portfolio's risk as tables, and the files that hold them."""

import dataclasses
import datetime
import os
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd

from jaxtree.core.notebooks import Figure, drawn
from jaxtree.core.printing import counted
from jaxtree.io.files import FileError, check_target, replacing
from jaxtree.io.json_text import as_json, write_text
from jaxtree.io.tables import workbooks
from jaxtree.io.tables.writing import plain
from jaxtree.portfolio.risk.page import page

SUFFIXES = (".html", ".json", ".xlsx")
FORMAT = {"format": "jaxtree-risk", "version": 1}


@dataclass(frozen=True, repr=False)
class RiskReport:
    """What `risk` gives. The tables are DataFrames of money, and none adds two currencies.

    A sum is `complete` unless some position is `missing` from it, and then `warnings` says why.

    Attributes:
        totals, underlyings, positions: `value` and the Greeks; with scenarios, `var` and `es`,
            which are each row's share of its currency's; and with an earlier day, `pnl` and its
            parts `pnl_time`, `pnl_spot`, `pnl_vol` and `pnl_rates`.
        vega: by underlying and expiry.
        ladder, ladder_by_underlying, ladder_by_position: a row for each horizon and shift of the
            volatility, and a column for each move of the spot.
        scenarios: the profit in each.
        about: the settings, the Greeks' `units`, and the `miss` that repricing the worst scenarios
            showed, as a share of the largest profit or loss.
        notes: what was assumed.
    """

    date: datetime.date | None
    totals: pd.DataFrame
    underlyings: pd.DataFrame
    positions: pd.DataFrame
    vega: pd.DataFrame
    ladder: pd.DataFrame
    ladder_by_underlying: pd.DataFrame
    ladder_by_position: pd.DataFrame
    scenarios: pd.DataFrame
    about: dict[str, Any]
    warnings: tuple[str, ...]
    notes: tuple[str, ...]

    def __repr__(self) -> str:
        day = f" on {self.date}" if self.date else ""
        title = f"Risk of {counted(len(self.positions), 'position')}{day}"
        table = self.totals.to_string(index=False, float_format="{:,.2f}".format)
        return "\n".join(filter(None, [title, table, self.basis, *self.warnings]))

    @property
    def basis(self) -> str:
        """The level, horizon and scenarios of `var` and `es`, in words; empty if there are none."""
        if not len(self.scenarios):
            return ""
        level, days, source = (self.about[key] for key in ("level", "days", "scenarios"))
        horizon = "" if days is None else f" over {days:g} day{'s' * (days != 1)}"
        return f"var and es are at {100 * level:g}%{horizon}, from {source}"

    @property
    def tables(self) -> dict[str, pd.DataFrame]:
        """All of them, by name."""
        fields = (field.name for field in dataclasses.fields(self))
        return {
            name: own for name in fields if isinstance(own := getattr(self, name), pd.DataFrame)
        }

    def plot(self, title: str | None = None) -> Figure:
        """See `plots.risk`."""
        return drawn("risk", self, title)

    @property
    def complete(self) -> bool:
        return bool(self.totals["complete"].all())

    @property
    def summary(self) -> dict[str, Any]:
        """All but the tables."""
        words = {"warnings": self.warnings, "notes": self.notes, "about": self.about}
        return FORMAT | {"date": self.date, "complete": self.complete} | words

    def to_json(self) -> str:
        """Each table is a list of its rows. What is not known is null."""
        rows = {name: table.to_dict("records") for name, table in self.tables.items()}
        return as_json(self.summary | rows, None)

    def save(self, path: str | os.PathLike) -> None:
        """As `.html`, `.json` or `.xlsx`. The file is replaced whole or not at all."""
        check_target(target := Path(path), SUFFIXES)
        match target.suffix.lower():
            case ".html":
                write_text(target, [page(self.summary, self.tables)])
            case ".json":
                write_text(target, [self.to_json(), "\n"])
            case _:
                self._save_workbook(target)

    def _save_workbook(self, path: Path) -> None:
        if max(map(len, self.tables.values())) >= workbooks.MOST_ROWS:
            raise FileError(f"a worksheet holds {workbooks.MOST_ROWS:,} rows: write JSON instead")
        words = [["warning", text] for text in self.warnings] + [["note", n] for n in self.notes]
        about = [["date", self.date], *words, *([k, plain(v)] for k, v in self.about.items())]
        sheets = {
            name: [list(table), *([*map(plain, row)] for row in table.itertuples(index=False))]
            for name, table in self.tables.items()
            if len(table.columns)
        }
        with replacing(path) as draft:
            workbooks.write_sheets(draft, {"totals": sheets["totals"], "about": about} | sheets)
