"""Like positions, which are valued in one call. Their numbers are tiles of NumPy arrays."""

import dataclasses
from collections import defaultdict
from dataclasses import dataclass
from typing import Any, Self

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxtree.contracts.option import Option
from jaxtree.core.batches import map_numbers, take
from jaxtree.core.host import namespace
from jaxtree.core.rules import is_traced
from jaxtree.core.values import labelled_leaves, rebuilt, updated
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.curves import raised
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.market import Market
from jaxtree.methods.method import Method
from jaxtree.portfolio.positions.moving import income, shocked, without_dividends_until
from jaxtree.portfolio.positions.shocks import Shocks
from jaxtree.pricing.price import price


@dataclass(frozen=True)
class OptionGroup:
    """`assets` has the column of each one's underlyings in the scenarios."""

    rows: Int[np.ndarray, " options"]
    assets: Int[np.ndarray, "options assets"]
    price: Float[np.ndarray, " options"]
    option: Option
    market: Market
    method: Method | None = None
    smile_follows: bool = False

    def __len__(self) -> int:
        return len(self.rows)

    def part(self, chosen: np.ndarray) -> Self:
        option, market = take((self.option, self.market), chosen)
        arrays = {name: getattr(self, name)[chosen] for name in ("rows", "assets", "price")}
        return dataclasses.replace(self, option=option, market=market, **arrays)

    def shocked(self, moves: Any, shifts: Any, years: Any) -> tuple[Option, Market]:
        return shocked(self.option, self.market, moves, shifts, years, self.smile_follows)

    def repriced(self, moves: Any, shifts: Any, years: Any) -> Any:
        """Each option in its own scenario, with moves and shifts of shape (#options, assets)."""
        prices = price(*self.shocked(moves, shifts, years), self.method)
        return prices if is_traced(prices) else np.broadcast_to(prices, len(self))

    def pnl_at(self, options: np.ndarray, scenarios: np.ndarray, shocks: Shocks) -> Any:
        """By full revaluation, of the option `options[i]` in the scenario `scenarios[i]`."""
        own, years = self.part(options), shocks.years[scenarios]
        if not is_traced(years) and (years == years[0]).all():
            years = years[:1]
        where = scenarios[:, None], own.assets
        return own.repriced(shocks.spot[where], shocks.vol[where], years) - own.price


@dataclass(frozen=True)
class Outrights:
    """Stocks; or futures, with the years that each has left. The market has no volatility."""

    rows: Int[np.ndarray, " positions"]
    assets: Int[np.ndarray, "positions 1"]
    market: BlackScholes
    maturity: Any
    """Of shape (#positions,), and None for stocks."""

    @property
    def price(self) -> Float[np.ndarray, " positions"]:
        own = (
            self.market.spot if self.maturity is None else self.market.forward_price(self.maturity)
        )  # type: ignore[arg-type]
        return np.broadcast_to(own, self.rows.shape)

    def part(self, chosen: np.ndarray) -> "Outrights":
        maturity = self.maturity
        if maturity is not None:
            maturity = np.broadcast_to(maturity, self.rows.shape)[chosen]
        return Outrights(
            self.rows[chosen], self.assets[chosen], take(self.market, chosen), maturity
        )

    def with_rate_raised(self, by: float) -> "Outrights":
        rate = raised(self.market.rate, np.full(1, by))  # type: ignore[arg-type]
        return dataclasses.replace(self, market=updated(self.market, rate=rate))

    def pnl(self, shocks: Shocks) -> Float[np.ndarray, "positions scenarios"]:
        """Of one unit, with what a stock pays meanwhile."""
        return self.worth(shocks.spot[:, self.assets[:, 0]].T, shocks.years) - self.price[:, None]

    def worth(self, moves: Any, years: Any) -> Any:
        """For moves of shape (#positions, scenarios), and years of shape (#scenarios,)."""
        market, years = map_numbers(lambda numbers, _: numbers[:, None], self.market), years[None]
        spots = market.spot * (1 + moves)
        if self.maturity is None:
            return spots + income(market, spots, years)
        left = namespace(years).maximum(self.maturity[:, None] - years, 0)
        market = without_dividends_until(market, years).aged(years)  # type: ignore[attr-defined]
        return updated(market, spot=spots).forward_price(left)


def merged(groups: list[OptionGroup]) -> list[OptionGroup]:
    """Fewer and longer ones: those that differ only in their numbers become one."""
    alike = defaultdict(list)
    for index, group in enumerate(groups):
        market = rebuilt(
            group.market, lambda v: v.standard(True) if isinstance(v, Dividends) else v
        )
        leaves = list(labelled_leaves((group.option, market)))
        is_alone = group.method is not None or any(rank is None for _, _, rank in leaves)
        shapes = index if is_alone else tuple(leaf.shape[1:] for _, leaf, _ in leaves)
        key = jax.tree.structure((group.option, market)), shapes
        alike[key].append(dataclasses.replace(group, market=market))
    return [_joined(parts) if parts[1:] else parts[0] for parts in alike.values()]


def _joined(parts: list[OptionGroup]) -> OptionGroup:
    def stacked(*arrays: np.ndarray) -> np.ndarray:
        each = zip(parts, arrays, strict=True)
        return np.concatenate([np.broadcast_to(a, (len(p), *a.shape[1:])) for p, a in each])

    numbers = ((own.rows, own.assets, own.price, own.option, own.market) for own in parts)
    return OptionGroup(*jax.tree.map(stacked, *numbers), smile_follows=parts[0].smile_follows)
