"""How well a fitted surface prices the quotes."""

import datetime
from typing import Any, NamedTuple, TypedDict

import numpy as np

from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.chains.quotes import Statistics
from jaxtree.calibration.notes import warnings_among
from jaxtree.calibration.surface.bootstrap import Targets


class FittedQuote(TypedDict):
    expiry: datetime.date
    maturity: float
    root: str
    right: str
    strike: float
    bid: float
    ask: float
    model: float
    used: bool


class ImpliedEvent(TypedDict):
    """The terms of `Events`, with the mean size of the jump as a share of the price.

    `vol` is Black's at the money of the next `expiry`, and `ex_event_vol` that without any event.
    """

    date: datetime.date
    time: float
    move: float
    mean_move: float
    separation: float
    up_prob: float
    expiry: datetime.date
    vol: float
    ex_event_vol: float


class Arbitrage(TypedDict):
    """A point of a table that a "butterfly" or a "calendar" spread would exploit."""

    maturity: float
    strike: float
    vol: float
    kind: str


MODELS = ("local-vol", "heston", "bates", "merton", "kou", "lsv")


class FittedModel(TypedDict):
    """One of `MODELS`, as `CalibrationReport` has it, and the share of the quotes that the local
    volatility has inside."""

    name: str
    values: dict[str, float]
    standard_errors: dict[str, float]
    undetermined: list[str]
    local_vol_inside: float


class SurfaceReport(NamedTuple):
    """Every two-sided quote that has not expired, whether the fit used it or not.

    Attributes:
        model: each quote's price on the fitted market, with the quotes' `exercise`.
        dropped: counts the rows of the chain that are no such quote, by reason.
        notes: what was assumed and found. Those that begin with "warning: " are also in `warnings`.
        closed_weight: the variance of a closed day over that of a trading day; 1 with no clock.
        arbitrage: the points of a table of volatilities that were left out; None for a chain.
        fitted_model: the parameters; None for a local volatility.
    """

    listing: Listing
    model: np.ndarray
    targets: Targets
    exercise: str
    dropped: dict[str, int]
    notes: tuple[str, ...]
    events: tuple[ImpliedEvent, ...] = ()
    closed_weight: float = 1.0
    arbitrage: tuple[Arbitrage, ...] | None = None
    fitted_model: FittedModel | None = None

    def __repr__(self) -> str:
        head = f"{self.inside:.1%} of {len(self.model):,} quotes are inside the spread"
        return "\n".join([head, *self.notes])

    @property
    def warnings(self) -> tuple[str, ...]:
        """What may make the fit wrong, however many quotes are inside."""
        return warnings_among(self.notes)

    @property
    def overall(self) -> Statistics:
        return Statistics.of(self.model, self.listing.bid, self.listing.ask)

    @property
    def inside(self) -> float:
        """The share of the quotes whose model price is inside the spread."""
        return self.overall.inside

    @property
    def quotes(self) -> list[FittedQuote]:
        """A record for each: expiry, maturity, root, right, strike, bid, ask, model and used."""
        listing = self.listing
        columns = {
            **{name: getattr(listing, name) for name in ("expiry", "maturity", "root")},
            "right": np.where(listing.is_call, "call", "put"),
            **{name: getattr(listing, name) for name in ("strike", "bid", "ask")},
            "model": self.model,
            "used": self.targets.used,
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [FittedQuote(**dict(zip(columns, row, strict=True))) for row in rows]

    @property
    def parameters(self) -> list[dict[str, Any]]:
        """A record for each of a fitted model's: name, value, standard_error and undetermined."""
        if (model := self.fitted_model) is None:
            return []
        return [
            {"name": name, "value": value, "standard_error": model["standard_errors"][name]}
            | {"undetermined": name in model["undetermined"]}
            for name, value in model["values"].items()
        ]

    @property
    def misses(self) -> list[FittedQuote]:
        """Those of `quotes` whose model price is outside the spread, by expiry and strike."""
        inside = Statistics.within(self.model, self.listing.bid, self.listing.ask)
        missed = (quote for quote, fits in zip(self.quotes, inside, strict=True) if not fits)
        return sorted(missed, key=lambda quote: (quote["maturity"], quote["strike"]))
