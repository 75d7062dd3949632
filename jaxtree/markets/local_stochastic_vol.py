"""One asset with a local volatility and a stochastic variance at once."""

from collections.abc import Iterator
from typing import ClassVar

import equinox as eqx
from jaxtyping import Array, Float

from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Bounds, as_numbers
from jaxtree.markets.heston import Heston
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.square_root import SquareRoot


class LocalStochasticVol(LocalVol):
    """A local-stochastic volatility, as `fit_leverage` gives it. Its net level X follows

        dX / X = vol(t, X) √(v / E v) dW,

    where v is Heston's variance. So the table `vols` is the leverage function times √(E v). The
    Greeks hold that table fixed, as in a `LocalVol`, and vega adds to it.
    With a clock, v runs on that.

    Args:
        table: gives the spot, the table, the rates, the dividends, and any events and clock.
        v0, kappa, theta, sigma, rho: as in `Heston`.
    """

    fit_bounds: ClassVar[Bounds] = {name: Heston.fit_bounds[name] for name in ("sigma", "rho")}
    v0: Float[Array, "*batch"] = eqx.field(kw_only=True)
    kappa: Float[Array, "*batch"] = eqx.field(kw_only=True)
    theta: Float[Array, "*batch"] = eqx.field(kw_only=True)
    sigma: Float[Array, "*batch"] = eqx.field(kw_only=True)
    rho: Float[Array, "*batch"] = eqx.field(kw_only=True)

    def __init__(
        self,
        table: LocalVol,
        v0: Numbers,
        kappa: Numbers,
        theta: Numbers,
        sigma: Numbers,
        rho: Numbers,
    ) -> None:
        if type(table) is not LocalVol:
            raise TypeError(f"table is a {type(table).__name__}: give a LocalVol")
        process = SquareRoot._fields, (v0, kappa, theta, sigma, rho)
        numbers = {name: as_numbers(name, given) for name, given in zip(*process, strict=True)}
        for name, field in (vars(table) | numbers).items():
            setattr(self, name, field)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield from self.variance_process.rules()
        yield Rule("v0", self.v0, self.v0 > 0, "give a variance above 0")

    @property
    def variance_process(self) -> SquareRoot:
        return SquareRoot(self.v0, self.kappa, self.theta, self.sigma, self.rho)

    def process_time(self, time: Array) -> Array:
        return time if self.clock is None else self.clock.at(time)

    @property
    def path_dates(self) -> list[Float[Array, "*batch dates"]]:
        return [self.times, *super().path_dates]
