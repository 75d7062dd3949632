"""Pricing all the deals of a book, batch beside batch, so that a bad deal fails alone."""

from collections.abc import Callable
from concurrent.futures import wait
from typing import TypeVar

import jax
import numpy as np

from jaxtree.core.rules import Rule, RuleError
from jaxtree.core.slices import Progress
from jaxtree.core.threads import cores
from jaxtree.io.deals.batch import Batch, batches
from jaxtree.io.deals.fields import Deals
from jaxtree.portfolio.books.results import Priced, Results
from jaxtree.portfolio.books.valuation import Request, Valuer
from jaxtree.portfolio.books.workers import Meter, Workers

Result = TypeVar("Result")

_MOST_THREADS = 4
_SECONDS_BETWEEN_REPORTS = 0.1


def price_deals(deals: Deals, request: Request, progress: Progress | None = None) -> Results:
    """The calling thread only waits and reports, so Ctrl-C, or an error in `progress`, ends it."""
    pending = batches(deals, 1) if request.range else batches(deals)  # a search takes one deal
    total, meter = sum(map(len, pending)), Meter()
    # Several hosts must all start the same programs in the same order.
    threads = min(_MOST_THREADS, cores() + 1) if jax.process_count() == 1 else 0
    # A batch waits for its verbs, so they cannot share a pool.
    with Workers(threads) as for_verbs, Workers(threads) as for_batches:
        valuer = Valuer(request, for_verbs)
        try:
            futures = [
                for_batches.submit(
                    _price, valuer, batch, meter.part(len(batch) / total) if threads else None
                )
                for batch in pending
            ]
            for future in futures:
                while wait([future], _SECONDS_BETWEEN_REPORTS).not_done:
                    if progress is not None:
                        progress(min(meter.done, 1.0))
                future.result()
        finally:
            meter.stopped = True
    if progress is not None:
        progress(1.0)
    return Results.gathered(deals, [part for future in futures for part in future.result()])


def _price(valuer: Valuer, batch: Batch, progress: Progress | None) -> list[Priced]:
    priced, failures = without_failures(lambda rest: valuer.value(rest, progress), batch)
    if progress is not None:
        progress(1.0)
    return [Priced(rows, {}, errors) for rows, errors in failures] + priced


def without_failures(
    work: Callable[[Batch], Result], batch: Batch
) -> tuple[list[Result], list[tuple[np.ndarray, np.ndarray]]]:
    """The result, unless all deals fail; and the rows that do, with their messages.

    The deals that an error is about fail, and the others are tried again.
    """
    failures = []
    while True:
        try:
            return [work(batch)], failures
        except ValueError as error:
            errors = _errors(error, len(batch))
        failed = errors.astype(bool)
        failures.append((batch.rows[failed], errors[failed]))
        if failed.all():
            return [], failures
        batch = batch.part(~failed)


def _errors(error: ValueError, deals: int) -> np.ndarray:
    """For each deal of a batch, its own message, or None if the error is not about it."""
    if not isinstance(error, RuleError):
        return np.full(deals, str(error), object)
    broken = np.argwhere(~np.asarray(error.rule.holds))
    if np.shape(error.rule.holds)[:1] != (deals,):
        return np.full(deals, error.rule.explain(tuple(broken[0].tolist()), locate=False), object)
    rows, first = np.unique(broken[:, 0], return_index=True)
    errors = np.full(deals, None, object)
    errors[rows] = _explain(error.rule, broken[first])
    return errors


def _explain(rule: Rule, indices: np.ndarray) -> np.ndarray:
    """The message for each index. With a fixed remedy, equal values share one."""
    values = np.broadcast_to(rule.value, np.shape(rule.holds))[tuple(indices.T)]
    if not isinstance(rule.remedy, str):
        on_host = Rule(rule.name, np.asarray(rule.value), np.asarray(rule.holds), rule.remedy)
        return np.array([on_host.explain(tuple(i), locate=False) for i in indices.tolist()], object)
    distinct, choices = np.unique(values, return_inverse=True)
    messages = [f"{rule.name} is {value:.6g}: {rule.remedy}" for value in distinct.tolist()]
    return np.array(messages, object)[choices]
