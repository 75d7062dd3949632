"""Notes on the grids; the example's autocallable on three smiles; two smiles on a grid."""

import functools
import itertools
import sys
import tomllib

import jax
import numpy as np
from harness import HERE, all_devices, describe_machine, race, seconds
from plain_notes import euler, simulate

import jaxtree as jt
from benchmarks.accuracy import notes_on_one_asset

EXAMPLES, NAMES = HERE.parent / "examples", ("index", "bank", "chips")
TERMS = tomllib.loads((EXAMPLES / "autocallable.toml").read_text())
TERMS = {key: value for key, value in TERMS.items() if key not in ("id", "kind", "asset")}
PLAIN_PATHS, WEEKS = 200_000, 13


def on_the_grids():
    """Two years, quarterly, with the protection watched in three ways."""
    terms = {"notional": 100, "coupon": 0.02, "coupon_level": 0.7, "protection_level": 0.6}
    watches = {
        "at maturity": {},
        "always": {"protection": "always"},
        "daily": {"protection_times": np.arange(1, 505) / 252},
    }
    markets = jt.BlackScholes(100, 0.25, 0.03), jt.MultiBlackScholes([100, 100], 0.25, 0.6, 0.03)
    for market, (name, watch) in itertools.product(markets, watches.items()):
        note = jt.Autocallable(np.arange(1, 9) / 4, memory=True, **terms | watch)
        verbs = {verb: functools.partial(verb, note, market) for verb in (jt.price, jt.greeks)}
        (price, *_), (greeks, compiling, _) = race(verbs, rounds=1).values()
        print(
            f"{market.assets} asset(s), {name:12}{price:7.3f} s; Greeks {greeks / price:4.1f} "
            f"prices, compile {compiling:.0f} s",
            flush=True,
        )
    note, market, true = notes_on_one_asset(np.random.default_rng(0), 60)
    found = jt.greeks(note, market)
    print(f"60 irregular notes: price within {abs(found.price - true[0]).max() / 100:.1e}")
    for name, want, floor in (("delta", true[1], 1e-2), ("gamma", true[2], 1e-3)):
        errors = abs(getattr(found, name) - want) / np.maximum(abs(want), floor)
        print(f"  {name} within {errors.max():.2%} of itself or of {floor}")


def speed(market):
    note, mesh = jt.Autocallable(**TERMS, reference=market.spots), all_devices()
    slopes = jax.jit(jax.grad(lambda market: jt.price(note, market, mesh=mesh)))
    results = race(
        {
            "price": lambda: jt.estimate(note, market, mesh=mesh),
            "first-order Greeks": lambda: slopes(market),
            "greeks, with gamma": lambda: jt.greeks(note, market, mesh=mesh),
        },
        rounds=2,
    )
    ours, _, found = results["price"]
    for name, (warm, compiling, _) in results.items():
        print(f"{name:20}{warm:6.2f} s{warm / ours:6.1f} prices, compile {compiling:.0f} s")

    # Both errors are standard deviations: ours over keys, and the plain one's from its sample.
    spread = np.std([jt.price(note, market, jt.MonteCarlo(key=k), mesh=mesh) for k in range(12)])
    plain, (paid, *_) = seconds(lambda: simulate(TERMS, market, euler(market), PLAIN_PATHS, WEEKS))
    noise = paid.std() / PLAIN_PATHS**0.5
    print(f"price {found.price:.3f} ± {found.error / found.price:.3%}, deviation {spread:.4f}")
    print(
        f"NumPy, weekly steps: {paid.mean():.3f}, deviation {noise:.4f}, in {plain:.1f} s; "
        f"{plain * (noise / spread) ** 2 / ours:.0f}× slower at equal error"
    )


def steadiness(market):
    """The deviation of each Greek over keys, as a share of its largest entry."""
    note = jt.Autocallable(**TERMS, reference=market.spots)
    found = [jt.greeks(note, market, jt.MonteCarlo(key=k), mesh=all_devices()) for k in range(8)]
    for name in ("delta", "vega", "gamma"):
        values = np.array([getattr(one, name) for one in found])
        print(f"{name} moves by {values.std(0, ddof=1).max() / abs(values.mean(0)).max():.1%}")


def own_quotes(fits, market):
    """Each asset's quotes, priced on paths of all three."""
    inside, method = [], jt.MonteCarlo(2**17)
    for fit, weights in zip(fits, np.eye(len(fits)), strict=True):
        quotes = fit.report.listing
        payoff = jt.Vanilla(quotes.strike, quotes.is_call, jt.Basket(weights))
        prices = jt.price(jt.Option(payoff, quotes.maturity), market, method, mesh=all_devices())
        own_money = fit.discount(quotes.maturity) / fits[0].discount(quotes.maturity)
        inside.extend(jt.Statistics.within(own_money * np.asarray(prices), quotes.bid, quotes.ask))
    print(f"{np.mean(inside):.1%} of the assets' own {len(inside)} quotes are inside the spread")


def smile_and_flat(fits, market):
    """The flat markets have each asset's volatility at the money, at the note's maturity."""
    life = TERMS["fixings"][-1]
    flat = [
        jt.BlackScholes(m.spot, fit.implied_vol(m.spot, life), m.rate, m.div_yield)
        for fit, m in zip(fits, market.markets, strict=True)
    ]
    for name, own in {"smiles": market, "flat": jt.Correlated(flat, market.corr)}.items():
        found = jt.outcomes(jt.Autocallable(**TERMS), own, mesh=all_devices())
        print(
            f"{name:8}price {found.price:.2f}, chance of a loss {found.loss_probability:.1%}, "
            f"fair coupon {found.fair_coupon:.2%}"
        )


def two_assets(fits):
    market = jt.Correlated(fits[:2], 0.7)
    option = jt.Option(jt.Put(1, jt.Basket(0.5 / market.spots)), 1, jt.American())
    warm, _, found = race({"": lambda: jt.price(option, market)}, rounds=3)[""]
    error = abs(found / jt.price(option, market, jt.PairGrid(448, 160)) - 1)
    print(f"an American basket put on two smiles: {warm:.2f} s, {error:.4%} from a finer grid")


if __name__ == "__main__":
    describe_machine()
    on_the_grids()
    if sys.argv[1:] == ["grids"]:
        sys.exit()
    fits = [jt.fit_surface(jt.read_chain(EXAMPLES / "market" / f"{name}.csv")) for name in NAMES]
    joined = jt.Correlated(fits, jt.read_history(EXAMPLES / "market" / "history.csv"))
    speed(joined)
    steadiness(joined)
    own_quotes(fits, joined)
    smile_and_flat(fits, joined)
    two_assets(fits)
