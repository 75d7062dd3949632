"""What an option pays, as a function of the prices when it is exercised."""

import abc
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxtree.contracts.paths import Path
from jaxtree.contracts.underlyings import Prices, Underlying, level_of
from jaxtree.core.functions import NodeFunction, at_each_node
from jaxtree.core.host import unless_traced
from jaxtree.core.numerics import larger, leeway
from jaxtree.core.rules import Rule
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, as_numbers, assembled, updated


class Threshold(NamedTuple):
    """A payoff that is linear on one side of a strike and zero on the other.

    It pays `units * level + cash` where `side * (level - strike) >= 0`. Formulas and schemes
    that know nothing else of a payoff work from this.
    """

    strike: Array
    side: Array | float
    units: Array | float
    cash: Array
    jumps: bool
    on: Underlying | None

    def level(self, prices: Prices) -> Array:
        return level_of(self.on, prices)


class Payoff(Value):
    """An amount of money for any prices. A subclass gives `amount`, and perhaps `gain`.

    `prices` has one array for each asset. A field annotated `float` takes a number or a batch.
    """

    @abc.abstractmethod
    def amount(self, prices: Prices) -> Array:
        """The payment, broadcast over the arrays in `prices` and the payoff's own batch."""

    def gain(self, prices: Prices) -> Array:
        """What early exercise pays. It may be negative where `amount` is 0, to save a step."""
        return self.amount(prices)

    @property
    def threshold(self) -> Threshold | None:
        return None

    @property
    def path(self) -> Path | None:
        """What it needs to know of past prices. `amount` then takes that path's `view`."""
        return None

    def at_maturity_only(self) -> "Payoff":
        """The standard form where there is no early exercise, to which a side matters less."""
        return self

    def __call__(self, prices: Numbers) -> Array:
        """The payment for prices of shape (..., assets)."""
        return self.amount(jnp.unstack(as_numbers("prices", prices, 1), axis=-1))


class _Struck(Payoff):
    strike: Float[Array, "*batch"]
    on: Underlying | None

    def __init__(self, strike: Numbers, on: Underlying | None) -> None:
        if not (on is None or isinstance(on, Underlying)):
            raise TypeError(f"on is {on!r}: give Max(), Min(), Basket(weights) or None")
        self.strike = as_numbers("strike", strike)
        self.on = on

    def rules(self) -> Iterator[Rule]:
        if self.on is None:
            yield Rule("strike", self.strike, self.strike >= 0, "give a price of 0 or more")

    def level(self, prices: Prices) -> Array:
        return level_of(self.on, prices)

    @property
    def path(self) -> Path | None:
        return self.on if isinstance(self.on, Path) else None

    def _as_vanilla(self, is_call: int) -> "Vanilla":
        right = np.asarray(is_call, self.strike.dtype)
        return assembled(Vanilla, strike=self.strike, on=self.on, is_call=right)


class Call(_Struck):
    """Pays `level - strike` if positive, where the level is the price or what `on` makes of it."""

    def __init__(self, strike: Numbers, on: Underlying | None = None) -> None:
        super().__init__(strike, on)

    def amount(self, prices: Prices) -> Array:
        return larger(0.0, self.gain(prices))

    def gain(self, prices: Prices) -> Array:
        return self.level(prices) - self.strike

    @property
    def threshold(self) -> Threshold:
        return Threshold(self.strike, 1.0, 1.0, -unless_traced(self.strike), False, self.on)

    def standard(self, pad: bool) -> Payoff:
        return self._as_vanilla(1) if type(self) is Call else self


class Put(_Struck):
    """Pays `strike - level` if positive, where the level is the price or what `on` makes of it."""

    def __init__(self, strike: Numbers, on: Underlying | None = None) -> None:
        super().__init__(strike, on)

    def amount(self, prices: Prices) -> Array:
        return larger(0.0, self.gain(prices))

    def gain(self, prices: Prices) -> Array:
        return self.strike - self.level(prices)

    @property
    def threshold(self) -> Threshold:
        return Threshold(self.strike, -1.0, -1.0, self.strike, False, self.on)

    def standard(self, pad: bool) -> Payoff:
        return self._as_vanilla(0) if type(self) is Put else self


class Vanilla(_Struck):
    """A call where `is_call` is true and a put elsewhere, so that one batch can hold both."""

    is_call: Float[Array, "*batch"]

    def __init__(self, strike: Numbers, is_call: Numbers, on: Underlying | None = None) -> None:
        super().__init__(strike, on)
        self.is_call = as_numbers("is_call", is_call)

    def rules(self) -> Iterator[Rule]:
        yield from super().rules()
        yield Rule("is_call", self.is_call, self.is_call**2 == self.is_call, "give True or False")

    def amount(self, prices: Prices) -> Array:
        return larger(0.0, self.gain(prices))

    def gain(self, prices: Prices) -> Array:
        side = 2 * self.is_call - 1
        return side * self.level(prices) - side * self.strike  # one fused operation for a node

    @property
    def threshold(self) -> Threshold:
        side = 2 * unless_traced(self.is_call) - 1
        cash = -side * unless_traced(self.strike)
        return Threshold(self.strike, side, side, cash, False, self.on)


class _CashOrNothing(_Struck):
    cash: Float[Array, "*batch"]

    def __init__(self, strike: Numbers, cash: Numbers, on: Underlying | None) -> None:
        super().__init__(strike, on)
        self.cash = as_numbers("cash", cash)

    def in_the_money(self, prices: Prices) -> Array:
        return self.level(prices) >= self.strike - leeway(self.strike)

    def at_maturity_only(self) -> Payoff:
        if type(self) not in (DigitalCall, DigitalPut):
            return self
        right = np.asarray(type(self) is DigitalCall, self.strike.dtype)
        return assembled(Digital, strike=self.strike, on=self.on, cash=self.cash, is_call=right)


class DigitalCall(_CashOrNothing):
    """Pays `cash` if the level is at or above the strike. With American exercise, a one-touch."""

    def __init__(self, strike: Numbers, cash: Numbers = 1.0, on: Underlying | None = None) -> None:
        super().__init__(strike, cash, on)

    def amount(self, prices: Prices) -> Array:
        return jnp.where(self.in_the_money(prices), self.cash, 0.0)

    @property
    def threshold(self) -> Threshold:
        return Threshold(self.strike, 1.0, 0.0, self.cash, True, self.on)


class DigitalPut(_CashOrNothing):
    """Pays `cash` if the level is below the strike. With American exercise, a one-touch."""

    def __init__(self, strike: Numbers, cash: Numbers = 1.0, on: Underlying | None = None) -> None:
        super().__init__(strike, cash, on)

    def amount(self, prices: Prices) -> Array:
        return jnp.where(self.in_the_money(prices), 0.0, self.cash)

    @property
    def threshold(self) -> Threshold:
        return Threshold(self.strike, -1.0, 0.0, self.cash, True, self.on)


class Digital(_CashOrNothing):
    """A digital call where `is_call` is 1 and a put elsewhere, for exercise at maturity alone."""

    is_call: Float[Array, "*batch"]

    def amount(self, prices: Prices) -> Array:
        return jnp.where(self.in_the_money(prices) == (self.is_call > 0), self.cash, 0.0)

    @property
    def threshold(self) -> Threshold:
        side = 2 * unless_traced(self.is_call) - 1
        return Threshold(self.strike, side, 0.0, self.cash, True, self.on)


class FunctionPayoff(Payoff):
    """A JAX function from one node's prices, of shape (assets,), to one number.

    `Option` wraps plain functions in this. If the function is a pytree, such as an Equinox
    module, its arrays are traced and can be differentiated.
    """

    function: NodeFunction

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = NodeFunction(function)

    def recorded(self, prices: jax.ShapeDtypeStruct, periods: int) -> "FunctionPayoff":
        return updated(self, function=self.function.recorded_for((prices,)))

    def amount(self, prices: Prices) -> Array:
        def at_node(prices: Array) -> Array:
            amount = jnp.asarray(self.function(prices), prices.dtype)
            if amount.size != 1:
                raise ValueError(
                    f"the payoff returned shape {amount.shape} for prices of shape "
                    f"{prices.shape}: return one number for one node"
                )
            return amount.reshape(())

        return at_each_node(at_node, prices)
