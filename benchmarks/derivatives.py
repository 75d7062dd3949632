"""First and second derivatives of each default, beside large bumps of a price by other means.

Each input has a unit over which a price bends: a deviation for a price or a forward, and else about
half its own size. In those units, an error counts as a share of the option's largest derivative of
that order, or of 0.1 if it is all but worthless. The second ones are those in each input, and along
a random mix of them all.

Name some sweeps to run only those. tests/pricing/test_derivatives.py runs a few cases of each.
"""

import itertools
import sys
from collections.abc import Callable
from types import SimpleNamespace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import QuantLib as ql

import jaxtree as jt

sys.path.append(__file__.rpartition("benchmarks")[0] or ".")
from benchmarks import references
from tests import finite_differences, quantlib
from tests.note_convolution import note_profile

BUMP = 0.12
"""In units. Richardson's rule on this and on half of it gives the true derivatives."""

RANGES = {
    "spot": (85, 125),
    "strike": (90, 110),
    "maturity": (0.1, 3),
    "vol": (0.1, 0.7),
    "rate": (0.02, 0.09),
    "div_yield": (0, 0.05),
    "other_spot": (85, 125),
    "other_vol": (0.15, 0.5),
    "corr": (0.15, 0.7),
    "level": (55, 72),
    "rebate": (0.5, 3),
    "date": (0.2, 0.55),
    "amount": (0.5, 3),
    "coupon": (0.01, 0.05),
}
"""A `date` is a share of the life."""

ONE_ASSET = "spot", "strike", "maturity", "vol", "rate", "div_yield"
SEVERAL = *ONE_ASSET, "other_spot", "other_vol", "corr"


class Sweep(NamedTuple):
    """`deal(x)` gives an option and a market, and `true(x)` its price. The shares are a promise."""

    inputs: tuple[str, ...]
    deal: Callable
    true: Callable
    first: float
    second: float
    ranges: dict = {}  # noqa: RUF012
    most: int = 6
    """Options, since some take minutes."""

    def named(self, numbers):
        others = {"div_yield": 0.0, "other_spot": 95.0, "other_vol": 0.3}
        return SimpleNamespace(**others | dict(zip(self.inputs, numbers, strict=True)))


def units(x):
    deviation = np.minimum(x["vol"] * x["maturity"] ** 0.5, 0.5)
    found = {name: value / 2 for name, value in x.items()}
    found |= {n: x[n] * deviation for n in ("spot", "strike", "level", "other_spot") if n in x}
    found |= dict.fromkeys(["rate", "div_yield"], np.minimum(deviation / x["maturity"], 0.05))
    return found | {"corr": 0.3 + 0 * deviation}


def in_one_year(x, spot=None):
    """QuantLib's market with the same variance and growth, since it takes whole days."""
    rates = x.rate * x.maturity, x.div_yield * x.maturity
    return tuple(map(float, (spot or x.spot, x.vol * x.maturity**0.5, *rates)))


def american_put(x):
    return quantlib.precise_american(False, x.strike, 1, *in_one_year(x))


def down_and_out_call(x):
    terms = ql.Barrier.DownOut, float(x.level), float(x.rebate), quantlib.payoff(True, x.strike)
    engine = ql.AnalyticBarrierEngine(quantlib.process(*in_one_year(x)))
    return quantlib.value(ql.BarrierOption(*terms, quantlib.european(1)), engine)


def lognormal(x, dividends=None):
    return jt.BlackScholes(x.spot, x.vol, x.rate, x.div_yield, dividends)


def on_curves(x):
    terms = (jt.Curve([1.0], jnp.stack([own])) for own in (x.vol, x.rate, x.div_yield))
    return jt.BlackScholes(x.spot, *terms)


def flat_smile(x):
    return jt.LocalVol(x.spot, [1.0], [70.0, 130.0], jnp.full((1, 2), x.vol), x.rate, x.div_yield)


def paying(x):
    return lognormal(x, jt.Dividends(jnp.stack([x.date * x.maturity]), jnp.stack([x.amount])))


def american(x):
    return jt.Option(jt.Put(x.strike), x.maturity, jt.American())


def call(x):
    return jt.Option(jt.Call(x.strike), x.maturity)


def true_call(x):
    terms = x.spot, x.strike, x.maturity, x.vol, x.rate
    return references.call_with_a_dividend(*terms, x.date * x.maturity, x.amount)


def knock_out(x, on=None):
    barrier = jt.Barrier("down-out", x.level, rebate=x.rebate)
    return jt.Option(jt.Call(x.strike, on), x.maturity, barriers=barrier)


def with_a_dividend(x):
    paid = [(x.date * x.maturity, x.amount)]
    terms = x.spot, x.strike, x.maturity, x.vol, x.rate
    return finite_differences.american(False, *terms, paid, nodes=400)[0]


def shifted(x):
    """The price plus 60 is lognormal, with 0.6 of the volatility."""
    levels = np.geomspace(1, 4000, 500)
    vols = 0.6 * x.vol * (1 + 60 / levels)[None]
    return jt.LocalVol(x.spot, [1.0], levels, vols, x.rate, x.rate)


def shifted_call(x):
    terms = x.strike + 60, x.spot + 60, 0.6 * x.vol * x.maturity**0.5, np.exp(-x.rate * x.maturity)
    return ql.blackFormula(ql.Option.Call, *map(float, terms))


def fixings(x, xp=jnp):
    return x.maturity * xp.stack([x.date, 0.75 + 0 * x.date, 1 + 0 * x.date])


def asian(early):
    def deal(x):
        payoff = jt.Put(x.strike, jt.Average(fixings(x)))
        exercise = jt.Bermudan(fixings(x)) if early else jt.European()
        return jt.Option(payoff, x.maturity, exercise), lognormal(x)

    def true(x):
        terms = x.strike, fixings(x, np), x.spot, x.vol, x.rate
        return references.bermudan_asian(False, *terms, 801, early)

    return deal, true


def lookback(x):
    return jt.Option(jt.Call(x.strike, jt.RunningMax(fixings(x))), x.maturity), lognormal(x)


def true_lookback(x):
    logs, chances = references.extreme_law(fixings(x, np), x.vol, x.rate - x.div_yield, 1)
    return np.exp(-x.rate * x.maturity) * chances @ np.maximum(x.spot * np.exp(logs) - x.strike, 0)


def note_terms(x, xp=jnp):
    terms = {"notional": 100, "reference": x.strike, "memory": True, "coupon_level": 0.85}
    return terms | {
        "fixings": fixings(x, xp),
        "coupon": x.coupon,
        "protection_level": x.level / 100,
    }


def true_note(x):
    return note_profile(note_terms(x, np), x.spot, x.vol, x.rate, x.div_yield, 5e-4)[0]


def assets(x, count, xp=jnp):
    """Their spots and volatilities."""
    spots = [x.spot, x.other_spot, *(100.0 + 3 * i for i in range(count - 2))]
    return xp.asarray(spots), xp.asarray([x.vol, x.other_vol, *[0.25] * (count - 2)])


def several(x, count):
    return jt.MultiBlackScholes(*assets(x, count), x.corr, x.rate, x.div_yield)


def on_the_least(count, market=None):
    def deal(x):
        option = jt.Option(jt.Put(x.strike, jt.Min()), x.maturity)
        return option, market(x) if market else several(x, count)

    def true(x):
        terms = *assets(x, count, np), x.corr, x.rate, x.div_yield
        return references.put_on_the_least(x.strike, x.maturity, *terms)

    return SEVERAL, deal, true


def on_one_of_four(x):
    return knock_out(x, jt.Basket([1, 0, 0, 0])), several(x, 4)


def smile_beside_another(x):
    other = jt.BlackScholes(x.other_spot, x.other_vol, x.rate, x.div_yield)
    return jt.Correlated([flat_smile(x), other], x.corr)


def on_the_geometric_mean(x):
    def payoff(prices):
        return jnp.maximum(x.strike - jnp.sqrt(prices.prod()), 0)

    return jt.Option(payoff, x.maturity, jt.American()), several(x, 2)


def true_on_the_geometric_mean(x):
    vol = (x.vol**2 + x.other_vol**2 + 2 * x.corr * x.vol * x.other_vol) ** 0.5 / 2
    div_yield = x.div_yield + (x.vol**2 + x.other_vol**2) / 4 - vol**2 / 2
    mean = {"spot": (x.spot * x.other_spot) ** 0.5, "vol": vol, "div_yield": div_yield}
    return american_put(SimpleNamespace(**vars(x) | mean))


PROBS = np.array([0.2, 0.45, 0.35])


def growth(x, periods, xp=jnp):
    moves = xp.exp(np.array([-1.6, 0.018, 1.018]) * x.vol * (x.maturity / periods) ** 0.5)
    return moves / (PROBS * moves).sum() * xp.exp((x.rate - x.div_yield) * x.maturity / periods)


def on_a_subtree(x, periods):
    return jt.ScenarioMarket(x.spot, jt.Subtree(growth(x, periods) - 1, PROBS), periods, x.rate)


def true_on_a_subtree(x):
    terms = np.exp(-x.rate * x.maturity / 60), growth(x, 60, np), PROBS, 60
    return references.american_put_on_a_subtree(x.spot, x.strike, *terms)


def asian_on_a_subtree(x):
    average = jt.Average(x.maturity * np.arange(1, 11) / 10)
    return jt.Option(jt.Put(x.strike, average), x.maturity), on_a_subtree(x, 10)


def true_asian_on_a_subtree(x, paths=np.array(list(itertools.product(range(3), repeat=10)))):  # noqa: B008
    payoffs = np.maximum(x.strike - x.spot * growth(x, 10, np)[paths].cumprod(1).mean(1), 0)
    return np.exp(-x.rate * x.maturity) * PROBS[paths].prod(1) @ payoffs


BARRIER, DATED = (*ONE_ASSET, "level", "rebate"), (*ONE_ASSET[:5], "date")
NOTE = *ONE_ASSET, "date", "coupon", "level"
WILD, MILD = {"vol": (1.8, 3), "maturity": (3, 7)}, {"vol": (0.1, 0.3), "maturity": (0.1, 2)}
HELD = {"spot": (103, 135), "other_spot": (103, 125), "strike": (90, 102)}
"""A bump must not reach an American's exercise boundary, where second derivatives jump."""

SWEEPS = {
    "barrier": Sweep(
        BARRIER, lambda x: (knock_out(x), lognormal(x)), down_and_out_call, 1e-4, 1e-4
    ),
    "American": Sweep(
        ONE_ASSET, lambda x: (american(x), lognormal(x)), american_put, 1e-4, 1e-3, HELD
    ),
    "American on curves": Sweep(
        ONE_ASSET, lambda x: (american(x), on_curves(x)), american_put, 2e-3, 0.02, HELD
    ),
    "American on a smile": Sweep(
        ONE_ASSET, lambda x: (american(x), flat_smile(x)), american_put, 1e-3, 0.02, HELD
    ),
    "American with a dividend": Sweep(
        (*DATED, "amount"), lambda x: (american(x), paying(x)), with_a_dividend, 1e-3, 0.02, HELD, 3
    ),
    "a dividend at a variance of 10 to 60": Sweep(
        (*DATED, "amount"), lambda x: (call(x), paying(x)), true_call, 2e-3, 0.05, WILD
    ),
    "barrier on curves": Sweep(
        BARRIER, lambda x: (knock_out(x), on_curves(x)), down_and_out_call, 1e-3, 0.03, most=3
    ),
    "European on a smile": Sweep(
        ONE_ASSET[:5], lambda x: (call(x), shifted(x)), shifted_call, 5e-3, 0.02, MILD
    ),
    "autocallable": Sweep(
        NOTE,
        lambda x: (jt.Autocallable(**note_terms(x)), lognormal(x)),
        true_note,
        5e-3,
        0.03,
        most=3,
    ),
    "European Asian": Sweep(DATED, *asian(early=False), 1e-3, 0.02),
    "Bermudan Asian": Sweep(DATED, *asian(early=True), 5e-3, 0.03, most=2),
    "lookback on dates": Sweep((*ONE_ASSET, "date"), lookback, true_lookback, 1e-3, 0.02, most=2),
    "least of 2 assets": Sweep(*on_the_least(2), 1e-4, 1e-3),
    "least of a smile and another": Sweep(
        *on_the_least(2, smile_beside_another), 1e-3, 0.02, most=1
    ),
    "least of 3 assets": Sweep(*on_the_least(3), 2e-3, 0.03),
    "least of 5 assets": Sweep(*on_the_least(5), 2e-3, 0.03, most=2),
    "American on 2 assets": Sweep(
        SEVERAL, on_the_geometric_mean, true_on_the_geometric_mean, 5e-3, 0.02, HELD, 2
    ),
    "barrier on one of 4 assets": Sweep(
        (*BARRIER, "corr"), on_one_of_four, down_and_out_call, 0.01, 0.05, most=1
    ),
    "American on a subtree": Sweep(
        ONE_ASSET, lambda x: (american(x), on_a_subtree(x, 60)), true_on_a_subtree, 0.02, 0.25, HELD
    ),
    "Asian on a subtree": Sweep(ONE_ASSET, asian_on_a_subtree, true_asian_on_a_subtree, 1e-3, 0.3),
}


def draw(sweep, count, seed):
    """Inputs and their units, (options, inputs), and directions, (options, inputs + 1, inputs)."""
    rng = np.random.default_rng(seed)
    x = {name: rng.uniform(*(RANGES | sweep.ranges)[name], count) for name in sweep.inputs}
    at, unit = (np.stack([own[name] for name in sweep.inputs], 1) for own in (x, units(x)))
    mix = rng.normal(size=(count, 1, len(x)))
    axes = np.broadcast_to(np.eye(len(x)), (count, len(x), len(x)))
    return at, unit, np.concatenate([axes, mix / np.linalg.norm(mix, axis=2, keepdims=True)], 1)


def by_bumps(sweep, at, unit, directions):
    def price(move):
        return sweep.true(sweep.named(at + move * unit))

    steps, here = BUMP * np.array([-1, -0.5, 0.5, 1]), price(0)
    changes = np.array([[price(step * own) - here for step in steps] for own in directions])
    return changes @ [1, -8, 8, -1] / (6 * BUMP), changes @ [-1, 16, 16, -1] / (3 * BUMP**2)


def by_jax(sweep, at, unit, directions):
    def along(at, unit, direction):
        def price(move):
            return jt.price(*sweep.deal(sweep.named(at + move * unit)))

        gradient, bend = jax.jvp(jax.grad(price), (0 * at,), (direction,))
        return gradient @ direction, bend @ direction

    return jax.jit(jax.vmap(jax.vmap(along, (None, None, 0))))(at, unit, directions)


def measure(name, count, seed=0, precisions=(64, 32)):
    """The errors, with shape (precisions, orders, options, directions)."""
    sweep = SWEEPS[name]
    drawn = draw(sweep, min(count, sweep.most), seed)
    true = np.stack([by_bumps(sweep, *one) for one in zip(*drawn, strict=True)], 1)
    found = []
    for bits in precisions:
        with jax.enable_x64(bits == 64):
            found.append(jax.device_get(by_jax(sweep, *drawn)))
    return abs(np.array(found) - true) / abs(true).max(-1, keepdims=True, initial=0.1)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    print(f"{'worst error, and where':38}{'float64: first, second':40}float32: first, second")
    for name in sys.argv[1:] or SWEEPS:
        errors, inputs = measure(name, 6).max(2).reshape(4, -1), [*SWEEPS[name].inputs, "a mix"]
        cells = (f"{own.max():7.2%} {inputs[own.argmax()]:12}" for own in errors)
        print(f"{name:38}", *cells, sep="", flush=True)
