"""All that is fixed in a portfolio: its rows, their markets and their prices today."""

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.core import eval_context

from jaxtree.calibration.moments.history import History
from jaxtree.core.slices import Progress
from jaxtree.core.threads import cores, side_by_side
from jaxtree.core.times_of_day import When
from jaxtree.io.files import FileError
from jaxtree.io.positions.holdings import Holding, Holdings
from jaxtree.io.positions.instruments import CASH, FUTURE, OPTION, REMARK
from jaxtree.io.positions.markets import Quoted
from jaxtree.markets.market import as_market
from jaxtree.methods.tuning import TooLargeError
from jaxtree.portfolio.books.loading import BookFile
from jaxtree.portfolio.positions.forms import for_scenarios
from jaxtree.portfolio.positions.groups import OptionGroup, merged
from jaxtree.portfolio.positions.revaluation import Revalued, revalued
from jaxtree.portfolio.positions.shocks import Shocks
from jaxtree.portfolio.positions.valuing import valued

MOST_POSITIONS, MOST_SCENARIOS, MOST_CELLS = 200_000, 200_000, 2 * 10**8

_FAR_FROM_THE_MARK, _FAR_IN_SPOTS = 0.25, 0.01
"""A price is noted if it misses its mark by both these shares: of the mark, and of the spot."""


@contextlib.contextmanager
def on_the_host() -> Iterator[None]:
    """Concrete numbers in float64, even under `jit`."""
    with eval_context(), jax.enable_x64(True):
        yield


class Ledger:
    """Arrays run over the positions, and so leave out a file's totals and footnotes."""

    @on_the_host()
    def __init__(
        self,
        file: BookFile,
        markets: object,
        date: When | None,
        history: History | None,
        progress: Progress | None = None,
    ) -> None:
        if len(file) > MOST_POSITIONS:
            raise TooLargeError(f"{len(file):,} positions are over the limit of {MOST_POSITIONS:,}")
        self.file, self.history, self.notes = file, history, []
        holdings = file.holdings()
        found = file.positions(holdings, markets, date, self.notes.append)
        if (remarks := holdings.column("kind") == REMARK).all():
            raise FileError(f"{file.path or 'the DataFrame'} holds no positions")
        if remarks.any():
            self.notes.append(f"passed over {remarks.sum():,} rows of totals, lots or footnotes")
            kept = np.flatnonzero(~remarks)
            rows = Holdings([holdings.rows[row] for row in kept])
            found = found._replace(deals=found.deals.part(kept), holdings=rows)
        today = valued(found, history, progress)
        self.date, self.markets, self.deals = found.date, found.markets, found.deals
        self.holdings, self.underlyings = Holdings(today.holdings), today.underlyings
        self.options, self.outrights = today.options, today.outrights
        self.prices, self.errors, self.failed = (
            today.prices,
            today.errors,
            today.errors.astype(bool),
        )
        self.kinds = self.holdings.column("kind")
        self.quantities = np.nan_to_num(self.holdings.column("quantity"))
        self.multipliers = np.where(self.failed, 0.0, self.holdings.column("multiplier"))
        self.currencies, assumed = _currencies(today.holdings)
        self.notes += [*sorted(holdings.notes), *today.notes, *assumed, *self._far_from_marks()]
        self._forms: dict[str, list[OptionGroup]] = {}

    def __len__(self) -> int:
        return len(self.prices)

    @property
    def incompleteness(self) -> str | None:
        if not (count := int(self.failed.sum())):
            return None
        return f"incomplete: {count:,} of {len(self):,} positions could not be valued"

    @property
    def names(self) -> list[str]:
        """A position's own, or else its terms."""
        return [own.name or self._described(row, own) for row, own in enumerate(self.holdings.rows)]

    def _described(self, row: int, own: Holding) -> str:
        fields = self.deals.fields
        terms = (fields[key].value(row) for key in ("kind", "strike", "right") if key in fields)
        words = [f"{term:.10g}" if isinstance(term, float) else term for term in terms if term]
        named = [word for word in words if word != "vanilla"] if own.kind == OPTION else [own.kind]
        return " ".join(["|".join(own.underlyings), *named]).strip()

    def columns(self, quantities: np.ndarray, worded: Callable[[str], str]) -> dict[str, object]:
        """A future is settled each day, so it has a price and no value."""
        sizes = np.where(self.kinds == FUTURE, 0.0, quantities * self.multipliers)
        is_known = ~np.isnan(self.holdings.column("quantity"))
        lines = np.arange(1, len(self) + 1) if self.deals.lines is None else self.deals.lines
        return {
            "line": lines,
            "name": self.names,
            "kind": self.kinds,
            "underlying": ["|".join(own.underlyings) for own in self.holdings.rows],
            "currency": self.currencies,
            "quantity": np.where(is_known, quantities, np.nan),
            "multiplier": self.holdings.column("multiplier"),
            "mark": np.where(self.kinds == CASH, np.nan, self.holdings.column("mark")),
            "price": self.prices,
            "value": sizes * self.prices + 0.0,
            "status": [worded(error) if error else "ok" for error in self.errors],
        }

    def on_another_day(self, markets: object, date: When | None) -> "Ledger":
        """The same positions, by default on the date of those markets."""
        return Ledger(self.file.undated(), markets, date, self.history)

    @functools.cached_property
    def _spots(self) -> dict[str, float]:
        spots = np.full(len(self.underlyings), np.nan)
        for group in (*self.outrights, *self.options):
            spots[group.assets] = group.market.spots
        return dict(zip(self.underlyings, spots.tolist(), strict=True))

    def spot_of(self, name: str) -> float:
        """Its market's, or else that of one of its positions; NaN for any other name."""
        quoted = self.markets.get(name)
        if quoted is not None and quoted.whole is not None:
            return np.asarray(as_market(quoted.whole).spots).item()
        keys: Any = (quoted and quoted.keys) or {}
        return keys["spot"][0] if "spot" in keys else self._spots.get(name, np.nan)

    def market_of(self, name: str) -> Quoted | None:
        """Its own, or else the one that has no name. None if that could not be read or fitted."""
        quoted = self.markets.get(name, self.markets.get(""))
        return None if quoted is None or quoted.error else quoted

    def source_of(self, name: str) -> str:
        quoted = self.markets.get(name, self.markets.get("") if name in self._spots else None)
        return quoted.source if quoted else "its own rows" if name in self._spots else ""

    def in_currency(self, currency: str | None) -> np.ndarray:
        """Which positions count. Cash has no profit, so its currency needs no choice."""
        at_risk = sorted(set(self.currencies[~self.failed & (self.kinds != CASH)]))
        if currency is None and len(at_risk) > 1:
            raise ValueError(
                f"the positions are in {' and '.join(map(repr, at_risk))}, which are never added: "
                "choose one with currency="
            )
        if currency is not None and currency.upper() not in self.currencies:
            raise ValueError(
                f"currency is {currency!r}: choose from {sorted(set(self.currencies))}"
            )
        return np.full(len(self), True) if currency is None else self.currencies == currency.upper()

    def check_size(self, scenarios: int) -> None:
        if scenarios > MOST_SCENARIOS or scenarios * len(self) > MOST_CELLS:
            raise TooLargeError(
                f"{len(self):,} positions in {scenarios:,} scenarios are over the limits of "
                f"{MOST_SCENARIOS:,} scenarios and {MOST_CELLS:,} of both: split the scenarios"
            )

    @on_the_host()
    def forms(self, smile: str) -> list[OptionGroup]:
        if smile not in self._forms:
            with side_by_side(lambda own: for_scenarios(own, smile), self.options, cores()) as each:
                self._forms[smile] = merged(list(each))
        return self._forms[smile]

    @on_the_host()
    def revalued(
        self, shocks: Shocks, quantities: np.ndarray, smile: str, progress: Progress | None = None
    ) -> Revalued:
        """Accurate for the total of these quantities in each currency."""
        self.check_size(len(shocks))
        each = np.unique(self.currencies)[:, None] == self.currencies
        sizes = each * quantities * self.multipliers
        return revalued(self.forms(smile), self.outrights, shocks, sizes, progress)

    def _far_from_marks(self) -> list[str]:
        spots = np.zeros(len(self))
        for group in (*self.options, *self.outrights):
            spots[group.rows] = np.asarray(group.market.spots).mean(-1)
        marks = np.where(self.kinds == CASH, np.nan, self.holdings.column("mark"))
        shares = np.where(self.kinds == OPTION, _FAR_FROM_THE_MARK, _FAR_FROM_THE_MARK / 5)
        allowed = np.maximum(shares * abs(marks), _FAR_IN_SPOTS * spots)
        if not len(far := np.flatnonzero(abs(self.prices - marks) > allowed)):
            return []
        first = (
            f"{self.names[far[0]]} is worth {self.prices[far[0]]:.6g} and marked {marks[far[0]]:g}"
        )
        more = f", and {len(far) - 1:,} more are far from their marks" if far[1:].size else ""
        return [f"{first}{more}: check the market and the date"]


def _currencies(holdings: list[Holding]) -> tuple[np.ndarray, list[str]]:
    """A row with none has that of its underlying's other rows, or else the only one there is."""
    stated = Counter(own.currency for own in holdings if own.currency)
    known: dict[tuple[str, ...], set[str]] = {}
    for own in (own for own in holdings if own.currency and own.underlyings):
        known.setdefault(own.underlyings, set()).add(own.currency)

    def currency(own: Holding) -> str:
        choices = [own.currency] if own.currency else known.get(own.underlyings) or stated
        return next(iter(choices)) if len(choices) == 1 else ""

    blank = sum(not own.currency for own in holdings)
    notes = [f"{blank:,} positions state no currency, and have their neighbours' if those agree"]
    return np.array(list(map(currency, holdings)), object), notes if stated and blank else []
