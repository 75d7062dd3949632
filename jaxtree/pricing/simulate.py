"""The verb `simulate`."""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Call
from jaxtree.core.batches import each_element, flatten, map_numbers, promote
from jaxtree.core.compilation.programs import program
from jaxtree.core.functions import with_functions_recorded
from jaxtree.core.host import namespace, unless_traced
from jaxtree.core.rules import Rule, enforce, is_traced, on_host, satisfied, whole_number
from jaxtree.core.types import Numbers
from jaxtree.core.values import Value, all_rules, as_numbers, typed_key, updated
from jaxtree.markets.correlated import Correlated
from jaxtree.markets.curves import raised
from jaxtree.markets.diffusing import Diffusing
from jaxtree.markets.market import Fit, Market, as_market
from jaxtree.markets.multi_black_scholes import MultiBlackScholes
from jaxtree.markets.one_asset import OneAsset
from jaxtree.markets.scenario import ScenarioMarket
from jaxtree.methods.monte_carlo.jump_steps import jump_rules
from jaxtree.methods.monte_carlo.plan import steps_for
from jaxtree.methods.monte_carlo.sample_paths import SampledPaths, sample_paths
from jaxtree.methods.scenario_tree.stages import ON_STAGE
from jaxtree.pricing.evaluate import on_its_future

_MOST_JUMPS = 1e5


class _Journey(Value):
    times: Float[Array, "*batch times"]
    drift: Float[Array, "*batch assets"] | None

    def rules(self) -> Iterator[Rule]:
        yield Rule("a time", self.times, self.times >= 0, "give years from now")
        if self.drift is not None:
            yield Rule("drift", self.drift, abs(self.drift) < 5, "give a fraction, so 8% is 0.08")


def simulate(
    market: Market | Fit,
    times: Numbers,
    paths: int,
    *,
    key: PRNGKeyArray | int | None = None,
    drift: Numbers | None = None,
    steps: int | None = None,
) -> SampledPaths:
    """Independent paths of a market, from the samplers of `MonteCarlo`.

    With one key, the prices are smooth in the market's numbers, and every market of a batch gets
    the same shocks. The last of the times plays the part of an option's maturity: escrowed
    dividends count up to it, and the periods of a `ScenarioMarket` divide it.

    Args:
        times: shape (..., times), in years from now, in any order; 0 gives today.
        key: a `jax.random` key, or an integer. Without one, every run gives the same paths.
        drift: for the real world, the rate at which prices are expected to grow before cash
            dividends: one number, or one for each asset. None is the rate less the yield.
        steps: even steps besides the times; None suits the market.

    Examples:
        >>> heston = jt.Heston(100, v0=0.04, kappa=2, theta=0.04, sigma=0.5, rho=-0.7)
        >>> paths = jt.simulate(heston, [0.5, 1.0], 10_000, key=1)
        >>> paths.prices.shape
        (10000, 2, 1)
        >>> round(float(paths.prices[:, -1].mean()))
        100
    """
    market = as_market(market)
    rates = None if drift is None else as_numbers("drift", drift, 1)
    journey = _Journey(as_numbers("times", times, 1), rates)
    _check(market, journey, steps)
    life = as_numbers("times", unless_traced(journey.times).max(-1))
    market = on_its_future(Option(Call(0.0), life), market).until(life)
    count = _usual_steps(market, life) if steps is None else whole_number("steps", steps)
    inputs = promote(with_functions_recorded((market, journey), market.assets, _periods(market)))
    if not is_traced(inputs):
        flat = flatten(on_host(inputs))
        enforce(_rules(flat[0], flat[1], count))
    return _simulated(whole_number("paths", paths), count, inputs, jax.random.key_data(_key(key)))


def _key(given: PRNGKeyArray | int | None) -> PRNGKeyArray:
    if given is None or isinstance(given, int | np.integer):
        return jax.random.key(whole_number("key", given or 0, 0))
    if isinstance(given, jax.Array) and jnp.issubdtype(given.dtype, jnp.integer) and not given.ndim:
        return jax.random.key(given)
    if (key := typed_key(given)).ndim:
        raise ValueError("key is an array of keys: give one, or vmap over them")
    return key


def _usual_steps(market: Market, life: Array) -> int:
    """Doubled until a step expects one jump at most, if their intensity is known."""
    steps = steps_for(market)
    if isinstance(market, Diffusing) and market.has_random_variance and not is_traced(life):
        jumps = [leg.random_jumps for leg in on_host(market.each_asset)]
        rates = [own.intensity for own in jumps if own is not None and not is_traced(own.intensity)]
        most = max((np.max(rate * on_host(life)) for rate in rates), default=0)
        while steps < most < _MOST_JUMPS:
            steps *= 2
    return steps


def _periods(market: Market) -> int:
    return market.periods if isinstance(market, ScenarioMarket) else 0


def _check(market: Market, journey: _Journey, steps: int | None) -> None:
    if not (isinstance(market, Diffusing | ScenarioMarket) and market.has_paths):
        raise ValueError(f"a {type(market).__name__} has a law at each time, but no paths")
    if not journey.times.shape[-1]:
        raise ValueError("times is empty: give at least one, in years from now")
    if market.has_periods and not (steps is None and journey.drift is None):
        raise ValueError("a ScenarioMarket has its own periods and mean: leave out steps and drift")
    if journey.drift is not None and journey.drift.shape[-1] not in (1, market.assets):
        raise ValueError(f"drift has shape {journey.drift.shape}: give 1 or {market.assets} rates")


def _rules(market: Market, journey: _Journey, steps: int) -> Iterator[Rule]:
    yield from all_rules((market, journey))
    times, xp = journey.times, namespace(journey)
    life = times.max(-1)
    if isinstance(market, Diffusing):
        yield from market.dividend_rules(life)
        yield from jump_rules(market, life / steps)
    else:
        stages = _periods(market) * times / xp.maximum(life[:, None], 1e-30)
        remedy = f"give multiples of the last time over the market's {_periods(market)} periods"
        yield Rule("a time", times, abs(stages - stages.round()) <= ON_STAGE, remedy)


@program
def _simulated(paths: int, steps: int, inputs: tuple, words: Array) -> SampledPaths:
    def one(inputs: tuple) -> SampledPaths:
        market, journey = map_numbers(lambda array, _: array[None], inputs)
        is_valid, growth = satisfied(_rules(market, journey, steps)).all(), 1.0
        if journey.drift is not None:
            market, growth = _drifting(market, journey)
        key = jax.random.wrap_key_data(words)
        found = sample_paths(market, journey.times[0], paths, steps, key)
        found = found._replace(prices=growth * found.prices)
        return jax.tree.map(lambda array: jnp.where(is_valid, array, jnp.nan), found)

    return each_element(one, inputs)


def _drifting(market: Market, journey: _Journey) -> tuple[Market, Array | float]:
    """With the yields that give the drift. A future has none, so its prices get a factor."""
    drift = jnp.broadcast_to(journey.drift, (1, market.assets))  # type: ignore[arg-type]
    if isinstance(market, MultiBlackScholes):
        return updated(market, div_yield=market.rate[:, None] - drift), 1.0
    legs: list[OneAsset] = market.each_asset  # type: ignore[attr-defined]
    moved = [updated(leg, div_yield=raised(leg.rate, -drift[:, i])) for i, leg in enumerate(legs)]
    are_futures = np.array([leg.is_future for leg in legs])
    growth = jnp.exp(journey.times.T * drift * are_futures)
    is_joint = isinstance(market, Correlated)
    return updated(market, markets=tuple(moved)) if is_joint else moved[0], growth
