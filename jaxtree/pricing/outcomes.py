"""The verb `outcomes`."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.sharding import Mesh
from jaxtyping import Array, Float

from jaxtree.contracts.autocallable import Autocallable
from jaxtree.core.batches import length, map_numbers
from jaxtree.core.host import rearranged
from jaxtree.core.numerics import divide
from jaxtree.core.printing import shown
from jaxtree.core.slices import Progress, Runner
from jaxtree.core.values import updated
from jaxtree.markets.market import Fit, Market
from jaxtree.methods.method import Method
from jaxtree.pricing.evaluate import evaluate


class Outcomes(eqx.Module):
    """How a note may end, under the pricing measure.

    Attributes:
        call_probability: that it is called on each fixing.
        loss_probability: that it repays less than the notional.
        fair_coupon: the `coupon`, the same on every fixing, at which it is worth its notional;
            NaN if none can be paid.
    """

    price: Float[Array, "*batch"]
    call_probability: Float[Array, "*batch dates"]
    loss_probability: Float[Array, "*batch"]
    fair_coupon: Float[Array, "*batch"]

    def __repr__(self) -> str:
        return shown(self)


def outcomes(
    note: Autocallable,
    market: Market | Fit,
    method: Method | None = None,
    *,
    mesh: Mesh | None = None,
    progress: Progress | None = None,
) -> Outcomes:
    """The probabilities and the fair coupon of a batch of notes; the arguments are `price`'s.

    A price is linear in each payment, so one reverse pass gives what every one of them is worth.

    Examples:
        >>> note = jt.Autocallable([0.5, 1.0], coupon=0.04, protection_level=0.7)
        >>> found = jt.outcomes(note, jt.BlackScholes(100, 0.25, 0.05), jt.Grid(128, 32))
        >>> print(found.call_probability.round(2), f"{found.fair_coupon:.3f}")
        [0.52 0.13] 0.041
    """
    if not isinstance(note, Autocallable) or note.schedule is None:
        raise TypeError(f"note is a {type(note).__name__}: give an Autocallable")
    found = evaluate(_tile, method, Runner(mesh, progress), note, market)
    dates = note.schedule.times
    calls = rearranged(lambda _, padded: padded[..., : dates.shape[-1]], found.call_probability)
    return Outcomes(found.price, calls, found.loss_probability, found.fair_coupon)


def _tile(method: Method, runner: Runner, note: Any, market: Market) -> Outcomes:
    options, times = length((note, market)), note.schedule.times
    by_date = {name: getattr(note.schedule, name) + 0 * times for name in ("coupon", "end_amount")}
    note = updated(note, schedule=updated(note.schedule, **by_date))
    note = map_numbers(lambda array, _: jnp.broadcast_to(array, (options, *array.shape[1:])), note)

    def value(payments: tuple[Array, ...]) -> tuple[Array, Array]:
        coupon, end_amount, rebate, cap = payments
        parts = {
            "schedule": updated(note.schedule, coupon=coupon, end_amount=end_amount),
            "barriers": (updated(note.barriers[0], rebate=rebate),),
            "payoff": updated(note.payoff, cap=cap),
        }
        prices = method.value(updated(note, **parts), market, Runner(runner.mesh))
        return prices.sum(), prices

    schedule, notional = note.schedule, note.payoff.notional
    payments = schedule.coupon, schedule.end_amount, note.barriers[0].rebate, note.payoff.cap
    (coupons, ends, protected, recovered), price = jax.grad(value, has_aux=True)(payments)
    calls = ends / jnp.exp(market.log_discount(schedule.times.T).T)
    repaid = (protected + recovered / notional) / jnp.exp(market.log_discount(note.maturity))
    annuity = coupons.sum(-1)
    without_coupons = price - (coupons * schedule.coupon).sum(-1)
    fair = divide(notional - without_coupons, annuity) / notional
    loss = jnp.clip(1 - calls.sum(-1) - repaid, 0, 1)
    return Outcomes(price, jnp.clip(calls, 0, 1), loss, jnp.where(annuity > 1e-9, fair, jnp.nan))
