"""What markets of one diffusing asset share: rates, yields and dividends."""

import abc
from collections.abc import Iterator
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxtree.core.batches import map_numbers
from jaxtree.core.host import namespace, unless_traced
from jaxtree.core.numerics import divide, larger, root
from jaxtree.core.rules import Rule
from jaxtree.core.values import Value, batch_shape, rebuilt
from jaxtree.markets.curves import Curve, Term, integral
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.events import Events
from jaxtree.markets.jumps import RandomJumps
from jaxtree.markets.square_root import SquareRoot


class PriceMap(NamedTuple):
    """The price at one time as `exp(log_scale) * (level - offset)`.

    The *level* starts at the spot, is a martingale, and is not moved by a dividend. It follows
    d level = σ (level - floor) dW, and `level - floor` is the *net level*.
    """

    log_scale: Array
    offset: Array
    floor: Array
    log_discount: Array

    def prices(self, levels: Array) -> Array:
        """A price that cannot pay a dividend stays at 0."""
        return larger(0.0, jnp.exp(self.log_scale) * (levels - self.offset))

    def level(self, price: Array) -> Array:
        return price * jnp.exp(-self.log_scale) + self.offset

    def towards(self, other: "PriceMap", share: Array) -> "PriceMap":
        """The map between two that have no date of the market between them."""
        return self._replace(
            log_scale=self.log_scale + share * (other.log_scale - self.log_scale),
            log_discount=self.log_discount + share * (other.log_discount - self.log_discount),
        )


class OneAsset(Diffusing):
    """A price that diffuses, grows at the rate less the yield, and drops at its dividends."""

    is_future: ClassVar[bool] = False
    """Whether the spot is a futures price, which has no drift."""

    spot: eqx.AbstractVar[Array]
    rate: eqx.AbstractVar[Term]
    div_yield: eqx.AbstractVar[Term]
    dividends: eqx.AbstractVar[Dividends | None]

    @property
    def assets(self) -> int:
        return 1

    @property
    def legs(self) -> list["OneAsset"]:
        return [self]

    @property
    def spots(self) -> Float[Array, "*batch 1"]:
        return unless_traced(self.spot)[..., None]

    @property
    def correlation(self) -> Float[Array, "*batch 1 1"]:
        return jnp.ones_like(self.spot)[..., None, None]

    @property
    def payout(self) -> Term:
        """By how much the price grows slower than money."""
        return self.rate if self.is_future else self.div_yield

    @property
    def event_jumps(self) -> Events | None:
        """They multiply the net level."""
        return None

    @property
    def has_events(self) -> bool:
        return self.event_jumps is not None

    @property
    def random_jumps(self) -> RandomJumps | None:
        """They multiply the net level too."""
        return None

    @property
    def variance_process(self) -> SquareRoot | None:
        """If there is one, `local_variance` is multiplied by it, over its mean."""
        return None

    @property
    def has_random_variance(self) -> bool:
        return self.random_jumps is not None or self.variance_process is not None

    @property
    def lognormal(self) -> bool:
        """Whether the price at maturity is lognormal."""
        return False

    @abc.abstractmethod
    def variance(self, time: Array) -> Array:
        """Of the log price up to `time`; a typical one, if the volatility depends on the price."""

    def jump_variance(self, time: Array) -> Array | float:
        """The part of `variance` that does not diffuse."""
        both = self.event_jumps, self.random_jumps
        return sum(jumps.variance(time) for jumps in both if jumps is not None)

    def variances(self, time: Array) -> Float[Array, "*batch 1"]:
        return self.variance(time)[..., None]

    def variance_by_date(self, times: Float[Array, "*batch dates"]) -> Float[Array, "*batch dates"]:
        def with_dates(array: Array, rank: int) -> Array:
            return namespace(array).expand_dims(array, array.ndim - rank)

        return map_numbers(with_dates, self).variance(times)

    def process_time(self, time: Array) -> Array:
        """How long the `variance_process` has run by then."""
        return time

    def local_variance(self, start: Array, end: Array, net_levels: Array) -> Array:
        """Volatility² × time at levels less their floor, between two neighbours among `dates`."""
        return self.variance(end) - self.variance(start)

    def reach(self, time: Array, deviations: float) -> Array:
        """How far the log price gets, up or down, by so many standard deviations."""
        variance = self.variance(time)
        return self._with_tails(deviations * root(variance), time, deviations) + variance / 2

    def _with_tails(self, reach: Array, time: Array, deviations: float) -> Array:
        """A random variance may be high for long, and jumps have tails of their own."""
        if (process := self.variance_process) is not None:
            lasting = root(divide(process.memory(time), time))
            reach *= 1 + deviations / 3 * lasting * process.spread(time)
        if (jumps := self.random_jumps) is not None:
            reach += jumps.reach(time, deviations)
        return reach

    @abc.abstractmethod
    def with_vol_raised(self, by: Array) -> Self: ...

    def aged(self, elapsed: Array) -> Self:
        """With every date nearer, and the spot as it is."""

        def nearer(part: Value) -> Value:
            return part.aged(elapsed) if isinstance(part, Curve | Dividends | Events) else part

        return rebuilt(self, nearer)

    @property
    def dates(self) -> list[Float[Array, "*batch dates"]]:
        """The times at which a parameter changes, or the price jumps."""
        curves = [term.times for term in vars(self).values() if isinstance(term, Curve)]
        return [*curves, *self.jump_dates]

    @property
    def jump_dates(self) -> list[Float[Array, "*batch dates"]]:
        """Those of the dividends and the events."""
        return [own.times for own in (self.dividends, self.event_jumps) if own is not None]

    @property
    def path_dates(self) -> list[Float[Array, "*batch dates"]]:
        return self.dates

    def carry(self, time: Array) -> Array:
        """The log of forward over spot, before dividends."""
        return integral(self.rate, time) - integral(self.payout, time)

    def log_discount(self, time: Array) -> Array:
        return -integral(self.rate, time)

    def price_map(self, time: Array, paid_before: Array | float, maturity: Array) -> PriceMap:
        """The map at `time`, once the dividends before `paid_before` are gone."""
        carry, log_discount, zero = self.carry(time), self.log_discount(time), jnp.zeros_like(time)
        if self.dividends is None:
            return PriceMap(carry, zero, zero, log_discount)
        values = self.dividend_values(maturity)
        gone = self.dividends.times < jnp.asarray(paid_before)[..., None]
        paid = jnp.where(gone, values, 0).sum(-1)
        if self.dividends.model == "proportional":
            return PriceMap(carry + jnp.log1p(-paid / self.spot), zero, zero, log_discount)
        floor = paid if self.dividends.model == "spot" else values.sum(-1)
        return PriceMap(carry, paid, floor, log_discount)

    def ex_dividend_map(self, time: Array, maturity: Array) -> PriceMap:
        """The map at `time`, once any dividend of that moment is gone too."""
        return self.price_map(time, time * (1 + 8 * jnp.finfo(time.dtype).eps) + 1e-30, maturity)

    def pays_between(self, start: Array, end: Array, maturity: Array) -> Array:
        if self.dividends is None:
            return jnp.zeros(start.shape, bool)
        times = self.dividends.times
        within = (times >= start[..., None]) & (times <= end[..., None])
        return (within & (self.dividend_values(maturity) > 0)).any(-1)

    def dividend_values(self, maturity: Array) -> Float[Array, "*batch dividends"]:
        """How much of today's spot pays each dividend; 0 for those after `maturity`."""
        assert self.dividends is not None
        xp, times = namespace(self, maturity), self.dividends.times
        due = times <= maturity[..., None] * (1 + 4 * jnp.finfo(times.dtype).eps)
        if self.dividends.model == "proportional":
            return xp.where(due, self.spot[..., None] * self.dividends.shares_of_spot, 0.0)
        batch = batch_shape((self.rate, self.payout, self.dividends))
        first = xp.moveaxis(xp.broadcast_to(times, (*batch, times.shape[-1])), -1, 0)
        carries = xp.moveaxis(self.carry(first), 0, -1)
        return xp.where(due, self.dividends.amounts * xp.exp(-carries), 0.0)

    def net_spot(self, maturity: Array) -> Array:
        """The spot less the value of the dividends up to `maturity`."""
        if self.dividends is None:
            return self.spot
        return self.spot - self.dividend_values(maturity).sum(-1)

    def forward_price(self, maturity: Array) -> Array:
        return namespace(self, maturity).exp(self.carry(maturity)) * self.net_spot(maturity)

    def dividend_rules(self, maturity: Array) -> Iterator[Rule]:
        if self.dividends is not None:
            net = self.net_spot(maturity)
            yield Rule("the spot less the dividends", net, net > 0, "check the dividends' units")
