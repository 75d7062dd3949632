"""Dividends on known dates."""

from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.host import namespace, padded
from jaxtree.core.rules import Rule, is_traced, one_of
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, updated

MODELS = ("spot", "escrowed", "proportional")


class Dividends(Value):
    """Known amounts by which the price drops. Those after maturity count only in a `LocalVol`.

    Args:
        times: ex-dividend times, shape (..., dividends), in years from now.
        amounts: in price units, of the same shape or one number for all.
        model: "spot" if the price itself is lognormal between dividends (and stops at zero), or
            "escrowed" if the price less the value of the dividends to maturity is. With
            "proportional", the amounts are fractions of the price just before each dividend.
    """

    times: Float[Array, "*batch dividends"]
    amounts: Float[Array, "*batch dividends"]
    model: str = eqx.field(static=True)

    def __init__(self, times: Numbers, amounts: Numbers, model: str = "spot") -> None:
        self.times = as_numbers("times", times, 1)
        self.amounts = as_numbers("amounts", amounts, 1)
        self.model = one_of("dividend model", model, MODELS)
        if self.amounts.shape[-1] not in (1, self.times.shape[-1]):
            raise ValueError(
                f"times has shape {self.times.shape} and amounts {self.amounts.shape}: "
                "give one amount for each time"
            )

    def rules(self) -> Iterator[Rule]:
        yield Rule("dividend time", self.times, self.times >= 0, "leave out past dividends")
        yield Rule("dividend amount", self.amounts, self.amounts >= 0, "give 0 or more")
        if self.model == "proportional":
            remedy = "in the proportional model it is a fraction of the price, below 1"
            yield Rule("dividend amount", self.amounts, self.amounts < 1, remedy)

    @property
    def shares_of_spot(self) -> Float[Array, "*batch dividends"]:
        """In the proportional model: each one's fraction of what the earlier ones have left."""
        xp = namespace(self)
        times, amounts = xp.broadcast_arrays(self.times, self.amounts)
        own, other = times[..., :, None], times[..., None, :]
        earlier = (other < own) | ((other == own) & np.tri(times.shape[-1], k=-1, dtype=bool))
        return amounts * xp.exp((earlier * xp.log1p(-amounts)[..., None, :]).sum(-1))

    def aged(self, elapsed: Array) -> "Dividends":
        """One that the time has overtaken is paid today."""
        left = self.times - elapsed[..., None]
        return updated(self, times=namespace(left).where(left < 0, 0.0, left))

    def standard(self, pad: bool) -> "Dividends":
        times, amounts = np.broadcast_arrays(self.times, self.amounts)
        return updated(self, times=padded(times), amounts=padded(amounts, 0)) if pad else self


def as_dividends(dividends: Dividends | None) -> Dividends | None:
    """None for those that pay nothing, which simpler methods can then take."""
    if not (dividends is None or isinstance(dividends, Dividends)):
        raise TypeError(
            f"dividends is {dividends!r}: give Dividends(times, amounts), or a div_yield"
        )
    if dividends is None or dividends.times.shape[-1] == 0:
        return None
    single = dividends.times.ndim == dividends.amounts.ndim == 1  # else the batch shape would go
    if single and not is_traced(dividends.amounts) and not np.asarray(dividends.amounts).any():
        return None
    return dividends
