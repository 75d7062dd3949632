"""A million American options with their Greeks, from a DataFrame and back, on every core."""

import os

import jax
import numpy as np
import pandas as pd

import jaxtree as jt

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", os.cpu_count())

rng, count = np.random.default_rng(0), 1_000_000
book = pd.DataFrame(
    {
        "right": rng.choice(["call", "put"], count),
        "strike": rng.uniform(70, 130, count),
        "maturity": rng.uniform(0.1, 2, count),
        "vol": rng.uniform(0.1, 0.6, count),
    }
)

options = jt.Option(jt.Vanilla(book.strike, book.right == "call"), book.maturity, jt.American())
market = jt.BlackScholes(spot=100, vol=book.vol, rate=0.04, div_yield=0.02)
found = jt.greeks(options, market, mesh=jax.make_mesh((jax.device_count(),), ("devices",)))
book = book.assign(**{name: np.asarray(x) for name, x in vars(found).items() if x is not None})
print(book.head())

european = jt.price(jt.Option(options.payoff, book.maturity), market)
assert (book.price >= np.asarray(european) - 1e-6).all() and book.notna().all(axis=None)
assert (book.delta.abs() <= 1 + 1e-4).all() and (book.gamma >= -1e-6).all()
