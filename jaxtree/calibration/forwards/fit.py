"""From a whole chain to its forwards, before any smile is fitted.

1. The live two-sided quotes are listed (`chains/listing.py`), and stale ones set aside
   (`stale.py`).
2. Calls and puts give the spot, the rates and the yields (`regression.py`).
3. If the exercise is not known, that is done both ways, and the better fit tells (`exercise.py`).
4. The yield of American quotes is parted into dividends and a cost of borrowing (`american.py`).
5. What was found is checked (`checks.py`), and what the quotes left open is said.
"""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxtree.calibration.chains.chain import EXERCISES, Chain
from jaxtree.calibration.chains.listing import Listing, QuotedDay, quoted_day
from jaxtree.calibration.forwards.carry import USUAL_RATE, Carry, curve_of
from jaxtree.calibration.forwards.checks import implausibilities
from jaxtree.calibration.forwards.dividends import Payments, given_dividends, in_words
from jaxtree.calibration.forwards.exercise import below_exercise_value, by_loss
from jaxtree.calibration.forwards.regression import (
    CarryFit,
    Prior,
    from_parity,
)
from jaxtree.calibration.forwards.schedules import ExpiryCalendar
from jaxtree.calibration.forwards.stale import Screening, screen
from jaxtree.calibration.notes import as_warning
from jaxtree.core.rules import Rule, enforce, one_of
from jaxtree.markets.curves import Curve, as_term

if TYPE_CHECKING:
    from jaxtree.calibration.forwards.pairs import Pairs

_SPOT_STD, _NO_SPOT = 1e-3, 1.0
"""The standard deviation of a file's spot, as a share; and that of none."""

_STALE_SPOT, _ABSURD_YIELDS = 1e-3, (-0.05, 0.25)
"""A spot is stale if it is so far from the forwards, and only a yield beyond these explains it."""


class Forwards(NamedTuple):
    """What a chain's calls and puts imply. American quotes were judged by `pairs`."""

    day: QuotedDay
    screened: Screening
    exercise: str
    solution: CarryFit
    prior: Prior
    pairs: "Pairs | None"
    start: Carry
    calendar: ExpiryCalendar
    notes: list[str]

    @property
    def carry(self) -> Carry:
        return self.solution.carry

    @property
    def fresh(self) -> Listing:
        return self.day.listing.rows(self.screened.fresh)

    def noting(self, note: str) -> "Forwards":
        return self._replace(notes=[*self.notes, note])

    def findings(self) -> list[str]:
        """Notes and warnings on the carry as it now stands."""
        carry, spot = self.carry, self.day.spot
        notes, last = list(self.notes), self.fresh.maturity[-1]
        if spot is None or abs(carry.spot / spot - 1) > _STALE_SPOT / 4:
            instead = "" if spot is None else f", not the file's {spot:g}"
            notes.append(f"took the spot that the quotes imply, {carry.spot:g}{instead} (--spot)")
        days = self.calendar.days(carry)
        if self.prior.amounts and (due := days <= self.calendar.expiries[-1]).any():
            found = in_words(self.calendar, days[due], carry.parts[3][due])
            notes.append(f"found dividends: {found} (--dividends)")
        notes += self.solution.left_open(self.prior, last)
        return [*notes, *self.warnings()]

    def warnings(self) -> list[str]:
        terms = self.exercise == "american", self.day.spot, self.day.on_coins, not self.prior.rate
        return [as_warning(found) for found in implausibilities(self.fresh, self.carry, *terms)]


def fit_forwards(
    chain: Chain,
    *,
    spot: float | None = None,
    rate: float | Curve | None = None,
    dividends: Payments | None = None,
    div_yield: float | Curve | None = None,
    exercise: str | None = None,
) -> Forwards:
    """`chain` has one date. The other arguments are those of `fit_surface`."""
    if spot is not None and not 0 < spot < np.inf:
        raise ValueError(f"spot is {spot}: give a positive price")
    day = quoted_day(chain, spot)
    if (style := exercise or day.exercise) is not None:
        one_of("exercise", style, EXERCISES)
    screened = screen(day.listing, day.spot, style)
    fresh, calendar = day.listing.rows(screened.fresh), ExpiryCalendar.of(chain, day.listing)
    given = given_dividends(dividends, chain, calendar)
    notes = [*screened.notes, *given.notes]
    quoted, spot_std = (day.spot, _SPOT_STD) if screened.spot_agrees else (None, _NO_SPOT)
    level, spot_std = (quoted or screened.level, spot_std) if spot is None else (spot, 0.0)

    def as_european(rate: float | Curve | None, div_yield: float | Curve | None) -> Forwards:
        curves = (
            given_curve("rate", rate, USUAL_RATE, fresh),
            given_curve("div_yield", div_yield, 0, fresh),
        )
        start = Carry(np.array(level, float), *curves, given.dividends)
        _check_dividends(start, fresh.maturity[-1])
        prior = Prior(level, spot_std, rate=rate is None, div_yield=div_yield is None)
        solution = european_carry(fresh, start, prior)
        return Forwards(day, screened, "european", solution, prior, None, start, calendar, notes)

    european, is_free = as_european(rate, div_yield), rate is None and div_yield is None
    if not len(fresh.pairs()[0]):
        return _guessed(european, style)
    if style is None:  # a given rate that is a little off must not decide it
        found = _judged(european if is_free else as_european(None, None), given.known)
        if is_free:
            return found
        style, european = found.exercise, european._replace(notes=found.notes)
    elif style == "american" and below_exercise_value(fresh, european.carry):
        odd = "many quotes are below their exercise value, as European ones are (--exercise)"
        european = european.noting(as_warning(odd))
    return european if style == "european" else _as_american(european, given.known)


def _as_american(european: Forwards, dividends_known: bool) -> Forwards:
    from jaxtree.calibration.forwards.american import american_carry  # brings in every engine

    terms = european.start, european.prior, dividends_known, european.calendar
    solution, prior, pairs, _ = american_carry(european.fresh, *terms)
    return european._replace(exercise="american", solution=solution, prior=prior, pairs=pairs)


def _judged(european: Forwards, dividends_known: bool) -> Forwards:
    """With the exercise that the quotes show."""
    if below_exercise_value(european.fresh, european.carry):
        return european.noting(_on_exercise("european", sure=True))
    american = _as_american(european, dividends_known)
    assert american.pairs is not None
    style, sure = by_loss(american.pairs, european.carry, european.prior, american.solution)
    return (american if style == "american" else european).noting(_on_exercise(style, sure))


def _guessed(european: Forwards, style: str | None) -> Forwards:
    """With no pair, the prior stands. An asset with cash dividends is likely a stock."""
    if european.prior.spot_std == _NO_SPOT:
        raise ValueError("these quotes need the spot: pass it (spot= or --spot)")
    if european.prior.rate or european.prior.div_yield:
        guess = "no strike has both a call and a put, so the forwards are a guess (--rate)"
        european = european.noting(as_warning(guess))
    if style is None:
        style = "european" if european.start.dividends is None else "american"
        european = european.noting(_on_exercise(style, sure=False))
    return european._replace(exercise=style)


def european_carry(listing: Listing, start: Carry, prior: Prior) -> CarryFit:
    """A file's spot stands, unless only an absurd yield up to the first expiry would explain it."""
    listing = listing.with_worthless_partners()
    if prior.spot_std != _SPOT_STD:
        return from_parity(listing, start, prior)
    found = from_parity(listing, start, prior._replace(spot_std=0))
    yields, first = np.asarray(found.carry.div_yield.values), listing.maturities[0]
    excess = yields[0] - np.median(yields[1:] if len(yields) > 1 else 0)
    if abs(excess) * first > _STALE_SPOT and not _ABSURD_YIELDS[0] < excess < _ABSURD_YIELDS[1]:
        return from_parity(listing, start, prior._replace(spot_std=_NO_SPOT))
    return found


def _on_exercise(style: str, sure: bool) -> str:
    if sure:
        return f"took the quotes as {style.capitalize()} (--exercise)"
    return as_warning(
        f"took the quotes as {style.capitalize()}, on weak evidence: options on stocks and funds "
        "are mostly American, and those on indices European (--exercise)"
    )


def given_curve(name: str, given: float | Curve | None, usual: float, listing: Listing) -> Curve:
    term = as_term(name, usual if given is None else given)
    if (term.values.ndim - 1 if isinstance(term, Curve) else term.ndim) > 0:
        raise ValueError(f"{name} has batch axes: give one number or one Curve")
    curve = curve_of(term, listing.maturities)
    enforce([Rule(name, curve.values, abs(curve.values) < 2, "give a fraction, such as 0.05")])
    return curve


def _check_dividends(carry: Carry, last: float) -> None:
    if (paid := carry.dividends) is not None and paid.model != "proportional":
        due = np.sum(paid.amounts * (paid.times <= last))
        if due >= 2 * carry.spot or np.max(paid.amounts) >= carry.spot:
            raise ValueError(f"the dividends come to {due:g}, beyond the spot: check their units")
