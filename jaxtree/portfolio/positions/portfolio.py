"""The verb `read_portfolio`, and the `Portfolio` that it gives."""

import contextlib
from collections.abc import Iterator, Mapping
from typing import Any, Unpack

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.calibration.moments.history import History
from jaxtree.core.host import on_device
from jaxtree.core.numerics import matmul
from jaxtree.core.precision import untraced
from jaxtree.core.printing import counted
from jaxtree.core.rules import is_traced, one_of, warn
from jaxtree.core.slices import Progress
from jaxtree.core.times_of_day import When
from jaxtree.core.types import Numbers
from jaxtree.io.market_data.histories import read_history
from jaxtree.io.tables.dates import read_date
from jaxtree.io.tables.table import FileHints, Hints
from jaxtree.portfolio.books.loading import BookFile
from jaxtree.portfolio.books.wording import in_python
from jaxtree.portfolio.positions.forms import SMILES
from jaxtree.portfolio.positions.ledger import Ledger
from jaxtree.portfolio.positions.revaluation import traced_pnl
from jaxtree.portfolio.positions.shocks import Shocks


class Portfolio(eqx.Module):
    """Positions and their markets, as `read_portfolio` gives them.

    It is a pytree of the `quantities`, of shape (positions,), so `jax.grad` of a function of it
    gives the derivative in each. Everything else in it is fixed.
    """

    quantities: Float[Array | np.ndarray, " positions"]
    ledger: Ledger = eqx.field(static=True)

    def __repr__(self) -> str:
        ledger = self.ledger
        missing = f", {count:,} not valued" if (count := ledger.failed.sum()) else ""
        held = (
            f"{counted(len(ledger), 'position')} on {counted(len(self.underlyings), 'underlying')}"
        )
        return f"<Portfolio: {held}{missing}>"

    @property
    def underlyings(self) -> tuple[str, ...]:
        """Their names, in the order of the scenarios' columns."""
        return self.ledger.underlyings

    @property
    def positions(self) -> Any:
        """A DataFrame with each one's size, price and value, and a `status`: "ok", or why not."""
        import pandas as pd

        return pd.DataFrame(self.ledger.columns(np.asarray(self.quantities), in_python))

    def pnl(
        self,
        spot: Numbers = 0.0,
        vol: Numbers = 0.0,
        days: Numbers = 0,
        *,
        quantities: Numbers | None = None,
        smile: str = "strike",
        currency: str | None = None,
        progress: Progress | None = None,
    ) -> Float[Array, "*scenarios"]:
        """The profit in each scenario, in money, to 0.1% of the largest profit or loss.

        Each of the first three is one number, or has shape (scenarios,). The first two may instead
        have shape (scenarios, underlyings), or be a dictionary or a DataFrame by underlying.
        Options that expire meanwhile pay at the scenario's spot, and stocks pay their dividends.
        It is differentiable in everything; but if the scenarios are traced, each is priced.

        Args:
            spot: relative moves, such as -0.1, of the price at the end of the `days`.
            vol: added to the volatilities, such as 0.05.
            days: of the calendar.
            quantities: in place of the portfolio's own.
            smile: on a surface, it sticks to the "strike", moves with the "spot", or is "local".
            currency: the one whose positions count. It is needed if there are several.
            progress: called with the fraction done.

        Examples:
            >>> book = jt.read_portfolio("examples/positions.csv", "examples/market")
            >>> book.pnl(spot=[-0.1, 0.1], vol=0.05, days=7).shape
            (2,)
        """
        held = self.quantities if quantities is None else quantities
        held = held if is_traced(held) else np.asarray(held, float)
        if np.shape(held) != (len(self.ledger),):
            raise ValueError(f"quantities has shape {np.shape(held)}: give {len(self.ledger)}")
        counted = self.ledger.in_currency(currency)
        units, shape = self._units(spot, vol, days, smile, progress, held)
        sizes = counted * self.ledger.multipliers * held
        if is_traced((sizes, units)):
            return matmul(jnp.asarray(sizes)[None], jnp.asarray(units)).reshape(shape)
        return on_device((sizes @ units).reshape(shape))

    def unit_pnl(
        self,
        spot: Numbers = 0.0,
        vol: Numbers = 0.0,
        days: Numbers = 0,
        *,
        smile: str = "strike",
        progress: Progress | None = None,
    ) -> Float[Array, "*scenarios positions"]:
        """As `pnl`, for a quantity of 1 of each position, in its own currency.

        `unit_pnl(...) @ quantities` is the profit, so a search for quantities revalues only once.
        """
        units, shape = self._units(spot, vol, days, smile, progress, self.quantities)
        units *= self.ledger.multipliers[:, None]
        units = units.T.reshape(*shape, -1)
        return units if is_traced(units) else on_device(units)

    def _units(
        self, spot: Any, vol: Any, days: Any, smile: str, progress: Progress | None, held: Any
    ) -> tuple[Any, tuple[int, ...]]:
        """The profit of one unit, of shape (positions, scenarios), and the scenarios' own shape."""
        ledger, smile = self.ledger, one_of("smile", smile, SMILES)
        if shortfall := ledger.incompleteness:
            warn(f"{shortfall}; see the status in portfolio.positions")
        shocks, shape = Shocks.of(spot, vol, days, ledger.underlyings)
        ledger.check_size(len(shocks))
        if is_traced(vars(shocks)):
            return traced_pnl(ledger.forms(smile), ledger.outrights, shocks, len(ledger)), shape
        known = ledger.quantities if is_traced(held) else held
        return ledger.revalued(shocks, known, smile, progress).pnl, shape


@untraced()
def read_portfolio(
    positions: Any,
    markets: Any = None,
    *,
    date: When | str | None = None,
    history: Any = None,
    columns: Mapping[str, str] | None = None,
    progress: Progress | None = None,
    **hints: Unpack[FileHints],
) -> Portfolio:
    """Read positions, find the market of each underlying, and value them. It computes in float64.

    A position that cannot be valued is kept with its reason, and every total warns of it. What was
    assumed is a warning too.

    Args:
        positions: a path, or a DataFrame of pandas or Polars: a book with the further columns
            `underlying`, `quantity`, `multiplier`, `mark` and `currency`, or a broker's export.
        markets: a folder, files or frames of chains, of saved fits, or of a row for each
            underlying; or a dictionary by underlying of those, of fits, or of markets. Without one,
            a position's own columns or its mark serve.
        date: of the valuation; by default that of the rows, else of the markets, else of the file.
        history: past prices, as `read_history` takes or gives them, for the correlations that an
            option on several underlyings does not state.
        columns: role or key to header, for what is not recognised, such as `{"quantity": "Lots"}`.
        progress: called with the fraction valued.
        hints: `day_first`, `decimal`, `encoding` or `sheet`, where a file is ambiguous.

    Examples:
        >>> book = jt.read_portfolio("examples/positions.csv", "examples/market")
        >>> book.underlyings
        ('index', 'bank', 'chips')
    """
    settings = Hints(columns=columns or {}, **hints)
    with speaking_python():
        past = None if history is None else as_history(history)
        day = read_date("date", date, settings)
        ledger = Ledger(BookFile(positions, settings, True), markets, day, past, progress)
    for note in (*ledger.notes, *filter(None, [ledger.incompleteness])):
        warn(in_python(note))
    return Portfolio(ledger.quantities, ledger)


def as_history(given: Any, **hints: Unpack[FileHints]) -> History:
    return given if isinstance(given, History) else read_history(given, **hints)


@contextlib.contextmanager
def speaking_python() -> Iterator[None]:
    """Errors name keywords, and not flags."""
    try:
        yield
    except ValueError as error:
        if (message := in_python(str(error))) == str(error):
            raise
        raise type(error)(message) from None
