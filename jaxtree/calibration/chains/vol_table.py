"""A table of implied volatilities, which stands for a chain."""

import dataclasses
import datetime
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from jaxtree.calibration.chains.chain import Chain, Day
from jaxtree.core.precision import untraced
from jaxtree.core.rules import Rule, enforce, one_of
from jaxtree.core.times_of_day import SECONDS_IN_A_YEAR
from jaxtree.core.types import Numbers

BASES = ("price", "spot", "forward")


@dataclass(frozen=True, repr=False)
class VolTable(Chain):
    """Black's volatilities, as `read_chain` and `vol_table` give them, for `fit_surface`.

    `years` is NaN where the expiry tells it. `strike` is a price, or a share of the spot or of the
    forward, as `basis` says. With None it may be a price or per cent of the spot.
    """

    vol: np.ndarray = field(default_factory=lambda: np.zeros(0))
    years: np.ndarray = field(default_factory=lambda: np.zeros(0))
    basis: str | None = "price"

    @classmethod
    def of(
        cls,
        strike: np.ndarray,
        vol: np.ndarray,
        basis: str | None,
        notes: tuple[str, ...],
        **known: np.ndarray,
    ) -> Self:
        """`known` are any other columns."""
        unknown = {"expiry": np.datetime64("NaT", "D"), "date": np.datetime64("NaT", "D")}
        unknown |= dict.fromkeys(("bid", "ask", "spot", "years"), np.nan)
        unknown |= {"is_call": True, "root": "", "exercise": "european"}
        columns: dict[str, Any] = {
            name: np.resize(known.get(name, own), len(vol)) for name, own in unknown.items()
        }
        return cls(strike=strike, vol=vol, basis=basis, unread={}, notes=notes, **columns)

    def __repr__(self) -> str:
        return f"<VolTable of {len(self):,} volatilities>"

    def on_one_day(self, date: Day | None = None) -> Self:
        """Tenors need no date, and without one start today."""
        table = self.only(date=date)
        if np.isnat(table.date).all() and np.isfinite(self.years).all():
            today = datetime.date.today()
            note = f"took today, {today}, as the date (--date)"
            table = dataclasses.replace(table.only(date=today), notes=(*self.notes, note))
        assert isinstance(table, VolTable)
        has_tenor, years = np.isfinite(table.years), np.nan_to_num(table.years)
        days = np.ceil(365 * years - 1e-9)
        dated = dataclasses.replace(
            table,
            expiry=np.where(has_tenor, table.date + days.astype("timedelta64[D]"), table.expiry),
            lead=np.where(has_tenor, (days / 365 - years) * SECONDS_IN_A_YEAR, 0),
            clock=np.where(has_tenor.any(), np.nan, table.clock),
        )
        return Chain.on_one_day(dated)  # type: ignore[return-value]

    def select(self, *_: object, **__: object) -> None:  # type: ignore[override]
        raise ValueError("this is a table of volatilities: give it to fit_surface (--all)")


@untraced()
def vol_table(
    maturities: Numbers,
    strikes: Numbers,
    vols: Numbers,
    *,
    spot: float | None = None,
    basis: str = "price",
    date: Day | None = None,
) -> VolTable:
    """Implied volatilities from arrays, for `fit_surface`.

    Args:
        maturities: in years.
        strikes: prices; or shares of the "spot" or the "forward", as `basis` says.
        vols: fractions or per cent, with a row for each maturity and a column for each strike, or
            in a shape that the other two broadcast with. NaN marks a gap.

    Examples:
        >>> vols = [[24.1, 18.6, 17.0], [21.6, 19.6, 18.0]]
        >>> table = jt.vol_table([1 / 12, 1], [0.9, 1, 1.1], vols, spot=250, basis="spot")
        >>> print(f"{jt.fit_surface(table, rate=0.04).implied_vol(225, 1):.3f}")
        0.216
    """
    lives, levels, values = (np.asarray(array, float) for array in (maturities, strikes, vols))
    if lives.ndim == 1 and values.ndim == 2:
        lives = lives[:, None]
    try:
        lives, levels, values = np.broadcast_arrays(lives, levels, values)
    except ValueError:
        shapes = f"{np.shape(maturities)}, strikes {levels.shape} and vols {values.shape}"
        raise ValueError(f"maturities has shape {shapes}: give a row of vols for each") from None
    kept, positive = ~np.isnan(values), "give a number above 0"
    given = {"a maturity": lives, "a strike": levels, "a vol": values}
    enforce(Rule(n, a, ~kept | ((a > 0) & (a < np.inf)), positive) for n, a in given.items())
    if not kept.any():
        raise ValueError("vols has no number: give at least one")
    fractions, notes = as_fractions(values[kept])
    known = {"years": lives[kept], "spot": np.array(np.nan if spot is None else spot, float)}
    table = VolTable.of(levels[kept], fractions, one_of("basis", basis, BASES), notes, **known)
    return table.only(date=date)  # type: ignore[return-value]


def as_fractions(vols: np.ndarray) -> tuple[np.ndarray, tuple[str, ...]]:
    """With a note if they were per cent, as they are taken to be if most are above 3."""
    if np.median(vols) > 3:
        return vols / 100, ("took the volatilities as per cent",)
    return vols, ()
