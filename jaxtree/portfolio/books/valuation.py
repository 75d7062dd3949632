"""The results of one batch of like deals."""

import contextlib
import threading
import time
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.contracts.autocallable import Autocallable
from jaxtree.contracts.option import Option
from jaxtree.core.devices import device_memory
from jaxtree.core.slices import Progress
from jaxtree.core.values import as_numbers, updated
from jaxtree.io.deals.batch import Batch
from jaxtree.io.deals.build_market import build_market
from jaxtree.io.deals.build_method import build_method
from jaxtree.io.deals.build_option import build_option
from jaxtree.io.deals.fits import Fits
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.markets.market import Market
from jaxtree.methods.method import Method, admit
from jaxtree.portfolio.books.results import Priced
from jaxtree.portfolio.books.workers import Workers
from jaxtree.pricing.greeks import Greeks, greeks_and_error
from jaxtree.pricing.implied_vol import ImpliedVol, implied_vol
from jaxtree.pricing.outcomes import outcomes
from jaxtree.pricing.price import estimate
from jaxtree.pricing.time_decay import time_decay

_CROWDED = 1 / 8
"""Trees that take more than this share of the memory run one at a time."""

_ROUGH_OF_PRICE, _ROUGH_OF_SPOT = 5e-3, 1e-4
"""A price is rough if its error estimate exceeds both these shares."""


@dataclass(frozen=True)
class Request:
    """What a run is asked for, as in `price_book`. `fits` keeps what its batches have fitted."""

    greeks: bool = False
    range: bool = False
    force: bool = False
    mesh: Mesh | None = None
    fits: Fits = field(default_factory=Fits)


@dataclass(frozen=True)
class Valuer:
    """What the batches of one run share. `workers` run the verbs."""

    request: Request
    workers: Workers
    large_tree: threading.Lock = field(default_factory=threading.Lock)

    def value(self, batch: Batch, progress: Progress | None) -> Priced:
        """Raises `ValueError` if any of the deals cannot be priced."""
        market, moment_error, maturity, notes, _ = build_market(batch, self.request.fits)
        option = build_option(batch, market.assets, maturity)
        method = build_method(batch, option, market, self.request.force)
        quote = batch.numbers("quote", None) if isinstance(market, BlackScholes) else None
        batch.check_all_read()
        admit(method, option, market)
        size = method.size(option, market)
        decays = self.request.greeks and getattr(market, "clock", None) is not None
        decays &= not option.averages_continuously
        verbs = 1 + (quote is not None) + isinstance(option, Autocallable) + decays
        start = self._starter(size.memory > _CROWDED * device_memory(), progress, verbs)

        began, errors = time.perf_counter(), np.full(len(batch), None, object)
        inverted = None if quote is None else start(implied_vol, quote, option, market, method)
        if inverted is not None and "vol" not in batch:  # price at the implied volatility
            found = inverted.result()
            unsolved = np.isnan(found.vol)
            errors[unsolved] = "no volatility gives the quote: " + found.labels()[unsolved]
            market = updated(market, vol=as_numbers("vol", np.nan_to_num(found.vol)))
        valued = start(
            greeks_and_error if self.request.greeks else estimate, option, market, method
        )
        ends = start(outcomes, option, market, method) if isinstance(option, Autocallable) else None
        decay = start(time_decay, option, market, method) if decays else None

        implied = {} if inverted is None else _implied_columns(inverted.result())
        found, error = valued.result()
        columns = {"price": found.price if self.request.greeks else found, "error_estimate": error}
        if self.request.greeks:
            columns |= _greek_columns(found, errors.astype(bool))
        if decay is not None:
            columns["theta_day"] = np.where(errors.astype(bool), np.nan, decay.result())
        if ends is not None:
            columns |= {name: v for name, v in vars(ends.result()).items() if name != "price"}
        if self.request.range:
            columns |= _range_columns(option, market, method)
        columns |= implied | {
            "method": [method.name],
            "size": [size.summary],
            "seconds": [(time.perf_counter() - began) / len(batch)],
        }
        if moment_error is not None:
            columns["moment_error"] = moment_error
        if (
            rough := _roughness(columns, market, method.tuning(option, market).refinement)
        ) is not None:
            columns["warning"] = rough
        infinite = np.broadcast_to(~np.isfinite(columns["price"]), len(batch))
        errors[infinite] = "the price is not finite: check the units"
        return Priced(batch.rows, columns, errors, notes)

    def _starter(self, large: bool, progress: Progress | None, verbs: int) -> Callable[..., Future]:
        """A function that starts a verb, whose results come as NumPy arrays."""
        done: dict[Callable[..., object], float] = {}

        def run(verb: Callable[..., object], *arguments: object) -> object:
            def report(fraction: float) -> None:
                done[verb] = fraction
                if progress is not None:
                    progress(sum(done.copy().values()) / verbs)

            with self.large_tree if large else contextlib.nullcontext():
                report(0.0)  # the run may have been stopped meanwhile
                heard = None if progress is None else report
                results = verb(*arguments, mesh=self.request.mesh, progress=heard)
                return jax.tree.map(np.asarray, results)

        return lambda verb, *arguments: self.workers.submit(run, verb, *arguments)


def _roughness(columns: Mapping[str, np.ndarray], market: Market, remedy: str) -> np.ndarray | None:
    """A warning for each price whose error may matter, if there is any."""
    spots = np.asarray(market.spots)
    least = np.maximum(_ROUGH_OF_PRICE * abs(columns["price"]), _ROUGH_OF_SPOT * spots.mean(-1))
    rough = columns["error_estimate"] > least
    warning = np.array(f"rough: refine it by {remedy}", object)
    return np.where(rough, warning, np.array(None)) if rough.any() else None


def _implied_columns(found: ImpliedVol) -> dict[str, np.ndarray]:
    return {
        "implied_vol": np.asarray(found.vol),
        "implied_vol_status": found.labels(),
        "quote_bound": np.asarray(found.bound),
    }


def _greek_columns(greeks: Greeks, failed: np.ndarray) -> dict[str, np.ndarray]:
    return {
        name: np.where(np.expand_dims(failed, tuple(range(1, values.ndim))), np.nan, values)
        for name, values in vars(greeks).items()
        if name != "price" and values is not None
    }


def _range_columns(option: Option, market: Any, method: Method) -> dict[str, np.ndarray]:
    from jaxtree.calibration.moments.price_range import price_range  # brings in an optimiser

    found = price_range(option, market, method, key=jax.random.key(0))
    return {"low": np.asarray(found.low), "high": np.asarray(found.high)}
