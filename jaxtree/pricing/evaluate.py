"""What every verb does with its arguments: check them, and run a kernel over their batch."""

import warnings
from typing import Any

from jaxtree.contracts.option import Option
from jaxtree.core.batches import promote
from jaxtree.core.compilation.programs import under_transformation
from jaxtree.core.functions import with_functions_recorded
from jaxtree.core.slices import Runner
from jaxtree.core.values import batch_shape, updated
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.futures import FuturesStrip
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.methods.continuity import surveyed
from jaxtree.methods.method import Kernel, Method, admit
from jaxtree.pricing.defaults import default_method
from jaxtree.pricing.plain import PlainBatch
from jaxtree.pricing.traced.run import run_traced


def evaluate(
    kernel: Kernel,
    method: Method | None,
    runner: Runner,
    option: Option,
    market: Market | Fit,
    *extras: Any,
) -> Any:
    """The kernel's results in the shape of the batch. A bad traced element gets NaN, or -1."""
    if isinstance(market, Option):
        raise TypeError("market is an Option: give the option first, and then the market")
    market = on_its_future(option, as_market(market))
    method = admitted(method, option, market, *extras)
    struck = option if option.schedule is None else option.struck(market.spots)
    inputs = recorded((struck, market.until(option.maturity), *extras), market)
    if under_transformation():
        return run_traced(kernel, method, runner, promote(inputs))
    batch = PlainBatch(method, runner, inputs)
    return batch.shaped(batch.run(kernel))


def on_its_future(option: Option, market: Market) -> Market:
    """With each strip replaced by the future that the option is on."""
    if isinstance(market, Correlated):
        legs = tuple(on_its_future(option, leg) for leg in market.markets)
        return updated(market, markets=legs)
    if isinstance(market, FuturesStrip) and isinstance(option, Option):
        return market.future(option.maturity, option.first_observation)
    return market


def recorded(inputs: tuple, market: Market) -> tuple:
    """The inputs, with the user's functions in them as they are now. The first is the option."""
    option, *others = with_functions_recorded(inputs, market.assets, getattr(market, "periods", 0))
    return option if market.has_periods else surveyed(option, market.assets), *others


def admitted(method: Method | None, option: Option, market: Market, *extras: Any) -> Method:
    """The method to use, once it is known to take arguments of these kinds and shapes."""
    if not isinstance(option, Option):
        raise TypeError(f"option is a {type(option).__name__}: give Option(payoff, maturity)")
    if method is None:
        method = default_method(option, market)
        if reason := method.tuning(option, market).roughness:
            warnings.warn(
                f"the default price may be rough: {reason}; see jaxtree.estimate", stacklevel=4
            )
    if not isinstance(method, Method):
        raise TypeError(
            f"method is {method!r}: give None for the default, or such as Binomial(200)"
        )
    batch_shape((option, market, *extras))
    admit(method, option, market)
    return method
