"""Pricing a list of deals in batches, so that a bad deal fails alone."""

import time
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from jax.sharding import Mesh

from jaxtree.cli.console import progress_bar
from jaxtree.core.rules import RuleError
from jaxtree.io.batch import Batch, group
from jaxtree.io.contracts import build_option
from jaxtree.io.deals import Deal
from jaxtree.io.markets import build_market
from jaxtree.io.methods import build_method
from jaxtree.io.vocabulary import Fields
from jaxtree.pricing.price import price

Result = dict[str, Any]
_LONG_WORK = 2e9
"""Node visits beyond which a progress bar is worth showing."""


@dataclass(frozen=True)
class Request:
    mesh: Mesh | None = None
    force: bool = False


def value_deals(deals: Sequence[Deal], request: Request) -> list[Result]:
    """One result for each deal, in order. The status is "ok", or says what is wrong."""
    results = {i: _failure(deal.error) for i, deal in enumerate(deals) if deal.error}
    pending = group((i, deal.fields) for i, deal in enumerate(deals) if not deal.error)
    while pending:
        indices = pending.pop(0)
        try:
            priced = _value_batch([deals[i].fields for i in indices], request)
            results.update(zip(indices, priced, strict=True))
        except ValueError as error:
            faults = _faults(error, len(indices))
            results.update({indices[k]: _failure(message) for k, message in faults.items()})
            if rest := [i for k, i in enumerate(indices) if k not in faults]:
                pending.append(rest)
    return [{"id": deal.id, **results[i]} for i, deal in enumerate(deals)]


def _failure(message: str) -> Result:
    return {"price": None, "error_estimate": None, "method": None, "status": message}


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
    market, moment_error = build_market(batch)
    option = build_option(batch, market.assets)
    method = build_method(batch, option, market, request.force)
    batch.check_all_read()
    method.check(option, market)
    size = method.size(option, market)

    start = time.perf_counter()
    with progress_bar(method.name, size.nodes * len(deals) > _LONG_WORK) as progress:
        prices = np.asarray(price(option, market, method, mesh=request.mesh, progress=progress))
    columns = {
        "price": prices,
        "error_estimate": np.zeros(1),
        "method": [method.name],
        "status": np.where(np.isfinite(prices), "ok", "the price is not finite: check the units"),
        "size": [size.summary],
        "seconds": [(time.perf_counter() - start) / len(deals)],
    }
    if moment_error is not None:
        columns["moment_error"] = moment_error
    lists = [np.broadcast_to(c, (len(deals), *np.shape(c)[1:])).tolist() for c in columns.values()]
    return [dict(zip(columns, row, strict=True)) for row in zip(*lists, strict=True)]
