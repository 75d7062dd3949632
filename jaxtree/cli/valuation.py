"""Pricing a list of deals in batches, so that a bad deal fails alone."""

import dataclasses
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from jaxtree.cli.console import progress_bar, tell
from jaxtree.core.rules import RuleError
from jaxtree.io.deals.batch import Batch, group
from jaxtree.io.deals.build_market import build_market
from jaxtree.io.deals.build_method import build_method
from jaxtree.io.deals.build_option import build_option
from jaxtree.io.deals.deal_files import Deal
from jaxtree.io.deals.vocabulary import Fields
from jaxtree.markets.black_scholes import BlackScholes
from jaxtree.pricing.greeks import greeks
from jaxtree.pricing.implied_vol import implied_vol
from jaxtree.pricing.price import estimate
from jaxtree.pricing.price_range import price_range

Result = dict[str, Any]
_LONG_WORK = 2e9
"""Node visits beyond which a progress bar is worth showing."""


@dataclass(frozen=True)
class Request:
    mesh: Mesh | None = None
    force: bool = False
    greeks: bool = False
    range: bool = False


def value_deals(deals: Sequence[Deal], request: Request) -> list[Result]:
    """One result for each deal, in order. The status is "ok", or says what is wrong."""
    results = {i: _failure(deal, deal.error) for i, deal in enumerate(deals) if deal.error}
    pending = group((i, deal.fields) for i, deal in enumerate(deals) if not deal.error)
    if request.range:  # a search takes one deal at a time
        pending = [[index] for indices in pending for index in indices]
    while pending:
        indices = pending.pop(0)
        try:
            priced = _value_batch([deals[i].fields for i in indices], request)
            for i, result in zip(indices, priced, strict=True):
                ok = result["status"] == "ok"
                results[i] = result if ok else result | _failure(deals[i], result["status"])
        except ValueError as error:
            faults = _faults(error, len(indices))
            results.update(
                {indices[k]: _failure(deals[indices[k]], message) for k, message in faults.items()}
            )
            if rest := [i for k, i in enumerate(indices) if k not in faults]:
                pending.append(rest)
    return [{"id": deal.id, **results[i]} for i, deal in enumerate(deals)]


def _failure(deal: Deal, message: str) -> Result:
    status = f"line {deal.line}: {message}" if deal.line else message
    return {"price": None, "error_estimate": None, "method": None, "status": status}


def _faults(error: ValueError, deals: int) -> dict[int, str]:
    """The position in its batch of each deal that an error is about, with its own message."""
    if not isinstance(error, RuleError):
        return dict.fromkeys(range(deals), str(error))
    broken = [tuple(index) for index in np.argwhere(~np.asarray(error.rule.holds)).tolist()]
    if np.shape(error.rule.holds)[:1] != (deals,):
        return dict.fromkeys(range(deals), error.rule.explain(broken[0], locate=False))
    return {index[0]: error.rule.explain(index, locate=False) for index in reversed(broken)}


def _value_batch(deals: Sequence[Fields], request: Request) -> list[Result]:
    batch = Batch(deals)
    market, moment_error, maturity, notes = build_market(batch)
    for note in notes:
        tell(note)
    option = build_option(batch, market.assets, maturity)
    method = build_method(batch, option, market, request.force)
    quote = batch.numbers("quote", None) if isinstance(market, BlackScholes) else None
    batch.check_all_read()
    method.admit(option, market)
    size = method.size(option, market)

    def run(verb: Callable[..., Any], *leading: Any) -> Any:
        # A bar splits the work up, which hosts with and without a terminal would do differently.
        long = size.nodes * len(deals) > _LONG_WORK and jax.process_count() == 1
        with progress_bar(verb.__name__, long) as progress:
            return verb(*leading, option, market, method, mesh=request.mesh, progress=progress)

    start, implied, status = time.perf_counter(), {}, np.array(["ok"])
    if quote is not None:
        found = run(implied_vol, quote)
        implied = {"implied_vol": found.vol, "implied_vol_status": found.labels()}
        if "vol" not in batch:  # price at the implied volatility
            market = dataclasses.replace(market, vol=np.nan_to_num(found.vol))
            unsolved = np.char.add("no volatility gives the quote: ", found.labels())
            status = np.where(np.isnan(found.vol), unsolved, "ok")
    prices, errors = map(np.asarray, run(estimate))
    columns = {"price": prices, "error_estimate": errors}
    if request.greeks:
        for name, values in vars(run(greeks)).items():
            if name != "price" and values is not None:
                failed = np.expand_dims(status != "ok", tuple(range(1, values.ndim)))
                columns[name] = np.where(failed, np.nan, values)
    if request.range:
        found = price_range(option, market, method, key=jax.random.key(0))  # type: ignore[arg-type]
        columns |= {"low": found.low, "high": found.high}
    columns |= implied | {
        "method": [method.name],
        "status": np.where(np.isfinite(prices), status, "the price is not finite: check the units"),
        "size": [size.summary],
        "seconds": [(time.perf_counter() - start) / len(deals)],
    }
    if moment_error is not None:
        columns["moment_error"] = moment_error
    lists = [np.broadcast_to(c, (len(deals), *np.shape(c)[1:])).tolist() for c in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
