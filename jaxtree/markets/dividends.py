"""Cash dividends."""

from collections.abc import Iterator

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxtree.core.host import padded
from jaxtree.core.rules import Rule, one_of
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, updated

MODELS = ("spot", "escrowed")


class Dividends(Value):
    """Known cash amounts by which the price drops. Those after an option's maturity play no part.

    Args:
        times: ex-dividend times, shape (..., dividends), in years from now.
        amounts: in price units, of the same shape or one number for all.
        model: "spot" if the price itself is lognormal between dividends (and stops at zero), or
            "escrowed" if the price less the value of the dividends to maturity is.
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

    def standard(self, pad: bool) -> "Dividends":
        times, amounts = np.broadcast_arrays(self.times, self.amounts)
        return updated(self, times=padded(times), amounts=padded(amounts, 0)) if pad else self
