"""The verb `risk`."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
import pandas as pd

from jaxtree.core.precision import untraced
from jaxtree.core.rules import one_of, whole_number
from jaxtree.core.slices import Progress, Runner
from jaxtree.core.times_of_day import When
from jaxtree.core.types import Numbers
from jaxtree.io.deals.vocabulary import day_of
from jaxtree.io.positions.instruments import CASH
from jaxtree.io.positions.scenario_files import ScenarioSet, read_scenarios
from jaxtree.io.tables.dates import read_date
from jaxtree.io.tables.table import FileHints, Hints
from jaxtree.portfolio.books.wording import in_python
from jaxtree.portfolio.positions.forms import SMILES
from jaxtree.portfolio.positions.ledger import Ledger, on_the_host
from jaxtree.portfolio.positions.portfolio import Portfolio, as_history, speaking_python
from jaxtree.portfolio.positions.shocks import Shocks
from jaxtree.portfolio.risk import scenarios as sources
from jaxtree.portfolio.risk import totals
from jaxtree.portfolio.risk.attribution import PARTS, explained
from jaxtree.portfolio.risk.exposures import UNITS, exposures
from jaxtree.portfolio.risk.ladders import Rungs, ladders
from jaxtree.portfolio.risk.report import RiskReport
from jaxtree.portfolio.risk.shortfall import check_level, tail_weights

_FEWEST_IN_THE_TAIL = 5


@untraced("differentiate portfolio.pnl instead")
def risk(
    portfolio: Portfolio,
    *,
    history: Any = None,
    scenarios: Any = None,
    moments: str = "history",
    seed: int = 0,
    days: float | None = None,
    level: float = 0.975,
    spot_moves: Numbers = (-0.2, -0.1, -0.05, -0.02, 0, 0.02, 0.05, 0.1, 0.2),
    vol_shifts: Numbers = (-0.05, 0, 0.05, 0.1),
    ladder_days: Numbers = (0, 7, 30),
    smile: str = "strike",
    previous: Any = None,
    previous_date: When | str | None = None,
    progress: Progress | None = None,
    **hints: Unpack[FileHints],
) -> RiskReport:
    """What a portfolio holds and can lose, as `jaxtree risk` reports it. All of it is in money.

    Args:
        history: past prices, as `read_history` takes or gives them; by default the portfolio's.
            Their returns are the scenarios of the value at risk and the expected shortfall.
        scenarios: in their place, a table of your own, as a path or a DataFrame; or how many to
            make by moment matching (Høyland, Kaut and Wallace, 2003).
        moments: those that are matched: of the "history", or of the "chains" with the history's
            correlations. `seed` picks the sample.
        days: the horizon of the scenarios; by default the history's step, or else 1.
        level: of the value at risk and the expected shortfall.
        spot_moves, vol_shifts, ladder_days: the ladder's, as `Portfolio.pnl` takes them.
        smile: as in `Portfolio.pnl`. The Greeks follow it too.
        previous: an earlier day's markets, as `read_portfolio` takes them, to explain the profit
            since then. `previous_date` is needed if they have none.
        progress: called with the fraction done.
        hints: `day_first`, `decimal` or `encoding`, for the files of prices and scenarios.

    Examples:
        >>> book = jt.read_portfolio("examples/positions.csv", "examples/market")
        >>> report = jt.risk(book, history="examples/market/history.csv")
        >>> bool(report.totals.es[0] > report.totals["var"][0] > 0)
        True
    """
    if not isinstance(portfolio, Portfolio):
        raise TypeError(
            f"portfolio is a {type(portfolio).__name__}: give what read_portfolio gives"
        )
    settings = Hints(**hints)
    with speaking_python(), on_the_host():
        assessor = Assessor(portfolio.ledger, portfolio.quantities, smile, in_python, progress)
        rungs = Rungs.of(days=ladder_days, vol=vol_shifts, spot=spot_moves)
        past = portfolio.ledger.history if history is None else as_history(history, **hints)
        chosen = scenario_set(portfolio.ledger, past, scenarios, moments, seed, days, settings)
        then = read_date("previous_date", previous_date, settings)
        return assessor.report(rungs, chosen, level, previous, then)


def scenario_set(
    ledger: Ledger,
    history: Any,
    given: Any,
    moments: str,
    seed: int,
    days: float | None,
    hints: Hints,
) -> ScenarioSet | None:
    """The arguments are those of `risk`."""
    of_chains = one_of("moments", moments, ("history", "chains")) == "chains"
    is_a_count = isinstance(given, int | np.integer)
    if days is not None and not 0 <= days < 1e5:
        raise ValueError(f"days is {days}: give days from now")
    if of_chains and not is_a_count:
        raise ValueError("moments are for matched scenarios: give their number as the scenarios")
    if not ledger.underlyings or (given is None and history is None):
        return None
    if given is not None and not is_a_count:
        return read_scenarios(given, ledger.underlyings, 1 if days is None else days, hints)
    if days == 0:
        raise ValueError("days is 0: returns need a horizon above 0")
    days = days or (1 if history is None else sources.step_of(history))
    if given is None and history is not None:
        return sources.historical(ledger, history, days)
    ledger.check_size(count := whole_number("scenarios", given))
    return sources.matched(ledger, history, days, count, of_chains, seed)


class Assessor:
    """Adds columns to the table of positions, and notes what they lack. `worded` suits the user."""

    def __init__(
        self,
        ledger: Ledger,
        quantities: Any,
        smile: str,
        worded: Callable[[str], str],
        progress: Progress | None,
    ) -> None:
        self.ledger, self.smile, self.worded = ledger, one_of("smile", smile, SMILES), worded
        self.quantities, self.runner = np.asarray(quantities, float), Runner(progress=progress)
        self.sizes = np.where(ledger.failed, np.nan, self.quantities * ledger.multipliers)
        self.positions = pd.DataFrame(ledger.columns(self.quantities, worded))
        self.warnings = list(filter(None, [ledger.incompleteness]))
        self.notes, self.about = list(ledger.notes), {"smile": self.smile, "miss": 0.0}

    def report(
        self,
        rungs: Rungs,
        chosen: ScenarioSet | None,
        level: float,
        previous: Any,
        then: When | None,
    ) -> RiskReport:
        ledger, positions, grid = self.ledger, self.positions, rungs.shocks(self.ledger.underlyings)
        check_level(level)
        for count in (len(grid), 0 if chosen is None else len(chosen.names)):
            ledger.check_size(count)
        found = exposures(ledger, self.smile)
        for name, column in totals.greek_columns(found, self.sizes).items():
            positions[name] = np.where(ledger.failed, np.nan, column + 0.0)
        steps = ladders(self._pnl(grid, 0), positions, rungs)
        losses = pd.DataFrame() if chosen is None else self._losses(chosen, level)
        if previous is not None:
            self._explain(previous, then)
        if chosen is None:
            self.notes.append("there is no value at risk without --history or --scenarios")
        positions["status"] = positions.pop("status")

        amounts = list(positions.columns[positions.columns.get_loc("value") : -1])  # type: ignore[misc]
        legs = totals.legs_of(found, ledger, self.sizes)
        underlyings = totals.by_underlying(positions, legs, amounts, ledger)
        overall = totals.summed(positions, ["currency"], amounts)
        overall["complete"] &= not ledger.failed.any()  # whose currency may not be known
        return RiskReport(
            None if ledger.date is None else day_of(ledger.date),
            overall,
            underlyings,
            positions,
            totals.vega_by_expiry(legs, ledger, underlyings),
            *steps,
            losses,
            self.about | {"smile_rule": self._smile_rule(), "units": UNITS},
            tuple(map(self.worded, self.warnings)),
            tuple(map(self.worded, dict.fromkeys(self.notes))),
        )

    def _smile_rule(self) -> str:
        rule = f"{SMILES[self.smile]} A flat volatility stays with its option."
        if any(own.market.has_random_variance for own in self.ledger.options):
            rule += " The smile of Heston's model, or of jumps, moves with the spot."
        return rule

    def _pnl(self, shocks: Shocks, stage: int) -> np.ndarray:
        progress = self.runner.part(stage, 2).progress
        pnl, miss = self.ledger.revalued(shocks, self.quantities, self.smile, progress)
        self.about["miss"] = max(self.about["miss"], miss)
        pnl *= self.sizes[:, None]
        return pnl

    def _losses(self, chosen: ScenarioSet, level: float) -> pd.DataFrame:
        """Each currency's profit in each scenario. The positions get their shares of its tail."""
        ledger = self.ledger
        pnl = self._pnl(Shocks(chosen.spot, chosen.vol, chosen.days / 365), 1)
        absent = {
            name for name, has in zip(ledger.underlyings, chosen.covered, strict=True) if not has
        }
        rows = ledger.holdings.rows
        is_out = ledger.failed | np.array([bool(absent.intersection(r.underlyings)) for r in rows])
        pnl[is_out] = 0
        if absent:
            self.warnings.append(
                f"incomplete: the scenarios lack {', '.join(sorted(absent))}, so the value at risk "
                f"leaves out {(is_out & ~ledger.failed).sum():,} positions"
            )
        shares, tables = np.full((len(ledger), 2), np.nan), []
        for currency in dict.fromkeys(ledger.currencies):
            own = ledger.currencies == currency
            total = own @ pnl
            weights = np.stack(tail_weights(total, level, chosen.probs), 1)
            shares[own & ~is_out] = 0.0 - (pnl @ weights)[own & ~is_out]
            if (ledger.kinds[own] != CASH).any():
                columns = {
                    "scenario": chosen.names,
                    "probability": chosen.probs,
                    "days": chosen.days,
                }
                results = {"pnl": total, "complete": not is_out.any()}
                tables.append(pd.DataFrame({"currency": currency} | columns | results))
        self.positions["var"], self.positions["es"] = shares.T
        self.notes += chosen.notes
        if (1 - level) * (count := len(chosen.names)) < _FEWEST_IN_THE_TAIL:
            self.notes.append(
                f"{count:,} scenarios are few for a value at risk of {100 * level:g}%"
            )
        days = chosen.days[0].item() if np.ptp(chosen.days) == 0 else None
        self.about |= {"scenarios": chosen.source, "level": level, "days": days}
        return pd.concat(tables, ignore_index=True)

    def _explain(self, previous: Any, then: When | None) -> None:
        ledger = self.ledger
        before = ledger.on_another_day(previous, then)
        parts = explained(before, ledger, self.smile)
        sizes = self.quantities * np.maximum(ledger.multipliers, before.multipliers)
        for name, part in zip(PARTS, parts.T, strict=True):
            self.positions[f"pnl_{name}"] = part * sizes + 0.0
        self.positions["pnl"] = parts.sum(1) * sizes + 0.0
        self.about["previous_date"] = str(before.date)
        if count := (np.isnan(parts[:, 0]) & ~ledger.failed).sum():
            self.warnings.append(
                f"incomplete: the profit since {before.date} leaves out {count:,} positions, whose "
                "markets do not give a spot and a volatility on both days"
            )
