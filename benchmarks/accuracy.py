"""Each default on seeded, irregular inputs, beside a price by other means. Spots are near 100.

Name some sweeps to run only those. tests/pricing/test_accuracy.py runs a few cases of each.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np

import jaxtree as jt

sys.path.append(__file__.rpartition("benchmarks")[0] or ".")
from benchmarks import plain_notes, references
from tests import finite_differences
from tests.note_convolution import note_profile

SWEEPS = {}


def sweep(name, of_spot, of_price=0.0):
    """A sweep gives (option, market, true prices, their own errors). The shares are its promise."""

    def register(function):
        SWEEPS[name] = function, of_spot, of_price
        return function

    return register


def schedule(rng, life, dates):
    """Evenly spread, bunched early or late, or at random; in any order."""
    start, length = rng.choice([0, 0, 0.5, 0.9], len(life)), rng.choice([1, 1, 0.1], len(life))
    shares = np.where(
        rng.random((len(life), 1)) < 0.5,
        np.arange(1, dates + 1) / dates,
        rng.random((len(life), dates)),
    )
    return life[:, None] * (start[:, None] + (length * (1 - start))[:, None] * shares)


def one_asset(rng, count, dividends=None):
    life = rng.uniform(0.05, 3, count)
    if dividends:
        times = life[:, None] * rng.random((count, 3))
        dividends = jt.Dividends(times, rng.uniform(0, 3, (count, 3)), dividends)
    terms = (
        rng.uniform(0.1, 0.6, count),
        rng.uniform(-0.01, 0.08, count),
        rng.uniform(0, 0.04, count),
    )
    return life, jt.BlackScholes(100, *terms, dividends)


def vanilla(rng, count, on=None, floating=False):
    return jt.Vanilla(rng.uniform(75, 125, count) * (not floating), rng.random(count) < 0.5, on)


def sampled(option, market):
    return option, market, *jt.estimate(option, market, jt.MonteCarlo(2**19, key=1))


@sweep("American with cash dividends", 2e-5)
def _(rng, count):
    (life, market), payoff = one_asset(rng, count, "spot"), vanilla(rng, count)
    market = jt.BlackScholes(100, market.vol, market.rate, dividends=market.dividends)
    paid = np.stack([market.dividends.times, market.dividends.amounts], axis=-1)
    columns = payoff.is_call, 100 + 0 * life, payoff.strike, life, market.vol, market.rate
    rows = zip(*map(np.asarray, columns), paid.tolist(), strict=True)
    true = [finite_differences.american(*row)[0] for row in rows]
    return jt.Option(payoff, life, jt.American()), market, true, 3e-4


@sweep("European Asian", 5e-5)
def _(rng, count):
    life, market = one_asset(rng, count)
    past = rng.uniform(80, 120, (count, 3))
    average = jt.Average(schedule(rng, life, 13), past_fixings=past)
    return sampled(jt.Option(vanilla(rng, count, average), life), market)


@sweep("Asian with cash dividends, floating strike", 5e-5)
def _(rng, count):
    life, market = one_asset(rng, count, "spot")
    average = jt.Average(schedule(rng, life, 9), floating=True)
    return sampled(jt.Option(vanilla(rng, count, average, True), life), market)


@sweep("lookback on dates", 5e-5)
def _(rng, count):
    (life, market), strikes = one_asset(rng, count), rng.uniform(90, 130, count)
    times, past = schedule(rng, life, 40), rng.uniform(80, 115, count)
    true = []
    for i, (vol, rate, div_yield) in enumerate(
        np.transpose([market.vol, market.rate, market.div_yield])
    ):
        logs, chances = references.extreme_law(np.sort(times[i]), vol, rate - div_yield, 1)
        payoff = np.maximum(np.maximum(100 * np.exp(logs), past[i]) - strikes[i], 0)
        true.append(np.exp(-rate * life[i]) * chances @ payoff)
    highest = jt.RunningMax(times, past_fixings=past[:, None])
    return jt.Option(jt.Call(strikes, highest), life), market, true, 1e-5


@sweep("continuous lookback with cash dividends", 5e-5)
def _(rng, count):
    life, market = one_asset(rng, count, "escrowed")
    return sampled(jt.Option(jt.Put(rng.uniform(80, 110, count), jt.RunningMin()), life), market)


@sweep("Bermudan Asian", 2e-4)
def _(rng, count):
    life, market = one_asset(rng, count)
    times = np.sort(schedule(rng, life, 3))
    payoff, market = (
        vanilla(rng, count, jt.Average(times)),
        jt.BlackScholes(100, market.vol, market.rate),
    )
    rows = zip(
        *map(np.asarray, (payoff.is_call, payoff.strike, times, market.vol, market.rate)),
        strict=True,
    )
    true = [references.bermudan_asian(call, k, t, 100, vol, r, 1201) for call, k, t, vol, r in rows]
    return jt.Option(payoff, times[:, -1], jt.Bermudan(times)), market, true, 1e-4


@sweep("American lookback", 2e-4)
def _(rng, count):
    life, market = one_asset(rng, count)
    rows = np.transpose([life, market.vol, market.rate, market.div_yield])
    true = [references.american_floating_lookback_put(100, *row) for row in rows]
    return (
        jt.Option(jt.Put(0, jt.RunningMax(floating=True)), life, jt.American()),
        market,
        true,
        3e-4,
    )


def shifted(spot, vol):
    """A smile whose price plus 60 is lognormal. Its yield is its rate.

    Between fewer knots, the table would differ from that law by more than the grids err.
    """
    levels = np.geomspace(1, 2000, 4000)
    return jt.LocalVol(spot, [1.0], levels, [vol * (1 + 60 / levels)], 0.03, 0.03)


@sweep("barrier on a smile", 5e-5)
def _(rng, count):
    life, payoff = rng.uniform(0.05, 3, count), vanilla(rng, count)
    level, rebate = 100 * (1 + rng.uniform(0.05, 0.7, count) ** 2), rng.uniform(0, 3, count)

    def option(shift):
        barrier = jt.Barrier("up-out", level + shift, rebate=rebate)
        return jt.Option(jt.Vanilla(payoff.strike + shift, payoff.is_call), life, barriers=barrier)

    true = jt.price(option(60), jt.BlackScholes(160, 0.14, 0.03, 0.03))
    return option(0), shifted(100, 0.14), true, 0


@sweep("worst of two smiles", 5e-5, 5e-4)
def _(rng, count):
    life, payoff = rng.uniform(0.05, 3, count), vanilla(rng, count, jt.Min())
    spots, rho = rng.uniform(90, 115, (count, 2)), rng.uniform(-0.9, 0.95, (count, 1, 1))
    corr, vols = np.where(np.eye(2), 1, rho), [0.14, 0.08]
    moved = jt.Option(jt.Vanilla(payoff.strike + 60, payoff.is_call, jt.Min()), life)
    true = jt.price(moved, jt.MultiBlackScholes(spots + 60, vols, corr, 0.03, 0.03))
    return jt.Option(payoff, life), jt.Correlated(list(map(shifted, spots.T, vols)), corr), true, 0


def several_assets(rng, count, assets):
    """Uneven and correlated, with the one asset that their geometric mean is."""
    loadings = rng.normal(size=(count, assets, assets + 2))
    loadings += rng.uniform(0, 1.2, (count, 1, 1)) * rng.normal(size=(count, 1, assets + 2))
    loadings /= np.linalg.norm(loadings, axis=-1, keepdims=True)
    corr, vol = loadings @ loadings.mT, rng.uniform(0.15, 0.5, (count, assets))
    spot, div_yield = rng.uniform(85, 115, (count, assets)), rng.uniform(0, 0.06, (count, assets))
    rate, joint = (
        rng.uniform(0, 0.08, count),
        np.einsum("ci,cij,cj->c", vol, corr, vol) ** 0.5 / assets,
    )
    payout = (div_yield + vol**2 / 2).mean(1) - joint**2 / 2
    mean = jt.BlackScholes(np.exp(np.log(spot).mean(1)), joint, rate, payout)
    return (
        rng.uniform(0.2, 2.5, count),
        jt.MultiBlackScholes(spot, vol, corr, rate, div_yield),
        mean,
    )


def geometric_put(prices):
    return jnp.maximum(100 - jnp.exp(jnp.log(prices).mean()), 0)


def geometric(assets, exercise):
    def run(rng, count):
        life, market, mean = several_assets(rng, count, assets)
        rights = exercise(np.sort(schedule(rng, life, 7)))
        true = jt.estimate(jt.Option(jt.Put(100), life, rights), mean)
        return jt.Option(geometric_put, life, rights), market, *true

    return run


sweep("American on 2 assets", 5e-5, 3e-3)(geometric(2, lambda _: jt.American()))
sweep("European on 30 assets", 5e-5, 1e-3)(geometric(30, lambda _: jt.European()))
sweep("Bermudan on 12 assets", 5e-5, 3e-3)(geometric(12, jt.Bermudan))
sweep("American on 5 assets", 5e-5, 3e-3)(geometric(5, lambda _: jt.American()))


@sweep("barrier on one of 4 assets", 5e-5, 1e-3)
def _(rng, count):
    life, market, _ = several_assets(rng, count, 4)
    spot, vol, div_yield = (
        np.asarray(a)[:, 2] for a in (market.spot, market.vol, market.div_yield)
    )
    level, rebate = spot * (1 - rng.uniform(0.05, 0.5, count) ** 2), rng.uniform(0, 3, count)
    payoff, one = vanilla(rng, count), jt.BlackScholes(spot, vol, market.rate, div_yield)
    true = jt.price(jt.Option(payoff, life, barriers=jt.Barrier("down-out", level, 0, rebate)), one)
    payoff = jt.Vanilla(payoff.strike, payoff.is_call, jt.Basket([0, 0, 1, 0]))
    return (
        jt.Option(payoff, life, barriers=jt.Barrier("down-out", level, 2, rebate)),
        market,
        true,
        0,
    )


def note_terms(rng, life, assets):
    """Those that the notes share, and their own."""
    alike = {"notional": 100, "reference": [100] * assets, "memory": True}
    return alike, {
        "fixings": np.sort(schedule(rng, life, 6)),
        "autocall_level": rng.uniform(0.85, 1.1, (len(life), 6)),
        "coupon": rng.uniform(0, 0.05, len(life)),
        "coupon_level": rng.uniform(0.6, 1, len(life)),
        "protection_level": rng.uniform(0.5, 0.85, len(life)),
    }


def notes_on_one_asset(rng, count):
    """With each one's true price, delta and gamma. The spots are anywhere among the levels."""
    life, market = one_asset(rng, count)
    alike, terms = note_terms(rng, life, 1)
    terms |= {"maturity": life, "protection_times": schedule(rng, life, 12)}
    numbers = (
        rng.uniform(55, 115, count),
        *map(np.array, (market.vol, market.rate, market.div_yield)),
    )
    true = [
        note_profile(alike | {k: v[i] for k, v in terms.items()}, *(x[i] for x in numbers), 1e-4)
        for i in range(count)
    ]
    return jt.Autocallable(**alike | terms), jt.BlackScholes(*numbers), np.transpose(true)


@sweep("autocallable on 1 asset", 5e-5)
def _(rng, count):
    note, market, true = notes_on_one_asset(rng, count)
    return note, market, true[0], 0


@sweep("autocallable on 2 assets", 5e-5, 2e-4)
def _(rng, count):
    return simulated_notes(rng, count, 2)


@sweep("autocallable on 3 assets", 5e-5, 1e-3)
def _(rng, count):
    return simulated_notes(rng, count, 3)


def simulated_notes(rng, count, assets, paths=2_000_000):
    life, market, _ = several_assets(rng, count, assets)
    alike, terms = note_terms(rng, life, assets)
    alike["protection"] = "fixings"
    true, doubt = np.zeros((2, count))
    for i in range(count):
        own, one = jax.tree.map(lambda array, i=i: array[i], (terms, market))
        paid, *_ = plain_notes.simulate(alike | own, one, plain_notes.flat(one), paths)
        true[i], doubt[i] = paid.mean(), 3 * paid.std() / paths**0.5
    return jt.Autocallable(**alike | terms), market, true, doubt


def measure(name, count, seed=0):
    """For each case: the error beyond the reference's own, the whole, its estimate, the promise."""
    function, of_spot, of_price = SWEEPS[name]
    option, market, true, doubt = function(np.random.default_rng(seed), count)
    price, estimate = map(np.asarray, jt.estimate(option, market))
    error, promise = abs(price - np.asarray(true)), np.maximum(100 * of_spot, of_price * price)
    return np.maximum(error - np.asarray(doubt), 0), error, estimate, promise


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jt.enable_cache()
    for name in sys.argv[1:] or SWEEPS:
        beyond, error, estimate, promise = measure(name, 20)
        print(
            f"{name:44} at worst {(beyond / promise).max():4.2f} of the promise; the estimate "
            f"covers {(estimate >= beyond).mean():4.0%}, and is "
            f"{np.median(estimate / error):.1f}× the error",
            flush=True,
        )
