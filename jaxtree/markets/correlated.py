"""Several assets, each with a market of its own."""

from collections.abc import Iterator, Sequence
from typing import Any, ClassVar, Self

import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.host import namespace, unless_traced
from jaxtree.core.rules import Rule
from jaxtree.core.values import Bounds, as_numbers, updated
from jaxtree.markets.correlation import as_correlation, correlation_rules
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.markets.one_asset import OneAsset


class Correlated(Diffusing):
    """One-asset markets whose Brownian motions are correlated. Each asset keeps its own law.

    Payments are discounted at the first market's rate. The others' rates set their own forwards.

    Args:
        markets: each a market of one asset, or its fit. Batches broadcast. Jumps are independent,
            and so is whatever moves a variance besides its own price.
        corr: shape (..., assets, assets), or one number for every pair; or a `History` with a
            column for each asset, whose weekly returns give it.
    """

    fit_bounds: ClassVar[Bounds] = {"corr": (-0.999, 0.999)}
    markets: tuple[OneAsset, ...]
    corr: Float[Array, "*batch assets assets"]

    def __init__(self, markets: Sequence[Market | Fit], corr: Any) -> None:
        if not isinstance(markets, Sequence) or hasattr(markets, "market") or not markets:
            raise TypeError("markets must be a list of one-asset markets")
        self.markets = tuple(map(as_market, markets))  # type: ignore[assignment]
        for market in self.markets:
            if not isinstance(market, OneAsset):
                raise TypeError(
                    f"markets has a {type(market).__name__}: give markets of one asset each"
                )
        given = corr.correlation() if hasattr(corr, "correlation") else corr
        self.corr = as_correlation(as_numbers("corr", given), len(self.markets))

    @property
    def assets(self) -> int:
        return len(self.markets)

    @property
    def has_smile(self) -> bool:  # type: ignore[override]
        return any(market.has_smile for market in self.markets)

    @property
    def has_events(self) -> bool:
        return any(market.has_events for market in self.markets)

    @property
    def has_paths(self) -> bool:  # type: ignore[override]
        return all(market.has_paths for market in self.markets)

    @property
    def has_random_variance(self) -> bool:
        return any(market.has_random_variance for market in self.markets)

    @property
    def legs(self) -> list[OneAsset]:
        return list(self.markets)

    @property
    def spots(self) -> Float[Array, "*batch assets"]:
        spots = [unless_traced(market.spot) for market in self.markets]
        xp = namespace(spots)
        return xp.stack(xp.broadcast_arrays(*spots), -1)

    @property
    def correlation(self) -> Float[Array, "*batch assets assets"]:
        return self.corr

    @property
    def path_dates(self) -> list[Float[Array, "*batch dates"]]:
        return [times for market in self.markets for times in market.path_dates]

    @property
    def smile_dates(self) -> list[Float[Array, "*batch dates"]]:
        return [times for market in self.markets for times in market.smile_dates]

    def until(self, maturity: Array) -> Self:
        return updated(self, markets=tuple(market.until(maturity) for market in self.markets))

    def log_discount(self, time: Array) -> Array:
        return self.markets[0].log_discount(time)

    def variances(self, time: Array) -> Float[Array, "*batch assets"]:
        return jnp.stack(jnp.broadcast_arrays(*(m.variance(time) for m in self.markets)), -1)

    def dividend_rules(self, maturity: Array) -> Iterator[Rule]:
        for market in self.markets:
            yield from market.dividend_rules(maturity)

    def rules(self) -> Iterator[Rule]:
        return correlation_rules(self.corr)
