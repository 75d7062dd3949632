"""Several assets with their own smiles: the example's autocallable, and two assets on a grid."""

import tomllib

import jax
import numpy as np
from harness import HERE, all_devices, describe_machine, race, seconds
from plain_notes import euler, simulate

import jaxtree as jt

EXAMPLES, NAMES = HERE.parent / "examples", ("index", "bank", "chips")
TERMS = tomllib.loads((EXAMPLES / "autocallable.toml").read_text())
TERMS = {key: value for key, value in TERMS.items() if key not in ("id", "kind", "asset")}
PLAIN_PATHS, WEEKS = 200_000, 13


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
    fits = [jt.fit_surface(jt.read_chain(EXAMPLES / "market" / f"{name}.csv")) for name in NAMES]
    joined = jt.Correlated(fits, jt.read_history(EXAMPLES / "market" / "history.csv"))
    speed(joined)
    steadiness(joined)
    own_quotes(fits, joined)
    smile_and_flat(fits, joined)
    two_assets(fits)
