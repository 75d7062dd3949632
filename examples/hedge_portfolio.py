"""Choose listed options that cut a portfolio's expected shortfall, and pay their spreads."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd

import jaxtree as jt

HERE, DAYS, CONTRACT = Path(__file__).parent, 7, 100
COST_WEIGHT = 3.0  # a dollar of spread must take this many off the shortfall

# The candidates are the first two expiries' options out of the money, as positions of size 0.
names = ("index", "bank", "chips")
chains = (pd.read_csv(HERE / "market" / f"{name}.csv", comment="#") for name in names)
quotes = pd.concat(chains, keys=names, names=["underlying"]).reset_index(0)
out_of_the_money = (quotes.type == "call") == (quotes.strike > quotes.spot)
quotes = quotes[out_of_the_money & (quotes.expiry < "2026-05") & (quotes.bid > 0.1)]
listed = quotes.rename(columns={"type": "right", "style": "exercise"})
listed = listed[["underlying", "right", "exercise", "strike", "expiry"]]
own = pd.read_csv(HERE / "positions.csv", comment="#")
candidates = listed.assign(quantity=0, multiplier=CONTRACT, currency="USD")
portfolio = jt.read_portfolio(pd.concat([own, candidates]), HERE / "market")

# Buying costs the ask and selling earns the bid, where a contract is worth its price.
prices = portfolio.positions.price.to_numpy()[len(own) :]
to_buy, to_sell = CONTRACT * (quotes.ask.values - prices), CONTRACT * (prices - quotes.bid.values)

history = jt.read_history(HERE / "market" / "history.csv").select(*portfolio.underlyings)
week = history.moments(DAYS / 365)


def scenarios(seed):
    """With the history's moments. Volatilities rise as spots fall, and also move by themselves."""
    moves = np.asarray(jt.match_scenarios(week, 4000, key=jax.random.key(seed)).returns)
    noise = np.random.default_rng(seed).normal(0, 0.01, moves.shape)
    return {"spot": moves, "vol": noise - 0.3 * moves, "days": DAYS}


def spreads(trades):
    return jnp.maximum(trades * to_buy, -trades * to_sell).sum()


def after(trades):
    return jnp.concatenate([portfolio.quantities[: len(own)], trades])


units = portfolio.unit_pnl(**scenarios(0))  # one revaluation serves every step of the search
optimiser = optax.adam(optax.cosine_decay_schedule(0.3, 2000))


def loss(trades):
    return jt.expected_shortfall(units @ after(trades)) + COST_WEIGHT * spreads(trades)


def step(state, _):
    trades, moments = state
    updates, moments = optimiser.update(jax.grad(loss)(trades), moments)
    return (optax.apply_updates(trades, updates), moments), None


none = jnp.zeros(len(candidates))
trades = jax.lax.scan(step, (none, optimiser.init(none)), length=2000)[0][0].round()

fresh = scenarios(1)
before = jt.expected_shortfall(portfolio.pnl(**fresh))
hedged = jt.expected_shortfall(portfolio.pnl(**fresh, quantities=after(trades)) - spreads(trades))
print(listed.assign(contracts=trades).query("contracts != 0").to_string(index=False))
print(f"shortfall on fresh scenarios: {before:,.0f}, and {hedged:,.0f} hedged")
print(f"of which spreads: {spreads(trades):,.0f}")
assert hedged < 0.4 * before
