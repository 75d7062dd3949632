"""The contract that a batch of deals describes."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxtree.contracts.autocallable import Autocallable
from jaxtree.contracts.barriers import Barrier
from jaxtree.contracts.exercise import American, Bermudan, European, Exercise
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Call, DigitalCall, DigitalPut, Payoff, Put, Vanilla
from jaxtree.contracts.statistics import Average, RunningMax, RunningMin
from jaxtree.contracts.underlyings import Basket, Max, Min, Underlying
from jaxtree.io.deals.batch import Batch
from jaxtree.io.deals.later_keys import NOTE_NUMBERS, NOTE_SETTINGS, PLURALS


def build_option(batch: Batch, assets: int, maturity: float | None = None) -> Option:
    """`maturity` is the market's own, if it has one."""
    if batch.setting("kind", None) == "autocallable":
        return _note(batch, maturity or batch.numbers("maturity", None))
    payoff, life = _payoff(batch, assets), maturity or batch.numbers("maturity")
    return Option(payoff, life, _exercise(batch), _barriers(batch))


def _note(batch: Batch, maturity: np.ndarray | float | None) -> Autocallable:
    terms: dict[str, Any] = {
        key: batch.numbers(key) for key in (*NOTE_NUMBERS, *PLURALS) if key in batch
    }
    terms |= {key: batch.setting(key) for key in NOTE_SETTINGS if key in batch}
    if "protection" in batch and "protection_times" in batch:
        raise ValueError("the note has both protection and protection_times: give one of them")
    for plural, key in PLURALS.items():
        if key in batch:  # a deal is one note, so a list can only run over its fixings
            if plural in batch:
                raise ValueError(f"the note has both {key} and {plural}: give one of them")
            terms[plural] = batch.numbers(key)
    return Autocallable(batch.numbers("fixings"), maturity, **terms)


def _payoff(batch: Batch, assets: int) -> Payoff:
    kind, calls = batch.setting("kind", "vanilla"), batch.are_calls()
    call = bool(calls[0])  # of them all, for the kinds that do not mix calls and puts
    floating = kind in ("asian", "lookback") and batch.setting("floating", False)
    optional = kind == "exchange" or floating
    strike = batch.numbers("strike", 0.0) if optional else batch.numbers("strike")
    if kind in ("asian", "lookback"):
        statistic = _statistic(batch, kind, is_highest=call != floating)
        of = _underlying(batch, "basket" if "weights" in batch else kind, assets)
        fixings, past = batch.numbers("fixings", None), batch.numbers("past_fixings", None)
        return (Call if call else Put)(strike, statistic(fixings, of, floating, past_fixings=past))
    if kind == "digital":
        digital = DigitalCall if call else DigitalPut
        return digital(strike, batch.numbers("cash", 1.0), _underlying(batch, kind, assets))
    return Vanilla(strike, calls, _underlying(batch, kind, assets))


def _statistic(batch: Batch, kind: str, is_highest: bool) -> Callable[..., Underlying]:
    if kind == "asian":
        return functools.partial(Average, geometric=batch.setting("average", None) == "geometric")
    return RunningMax if is_highest else RunningMin


def _underlying(batch: Batch, kind: str, assets: int) -> Underlying | None:
    if kind in ("max", "min"):
        return Max() if kind == "max" else Min()
    if kind == "basket" or (kind == "digital" and "weights" in batch):
        return Basket(batch.numbers("weights"))
    if kind in ("spread", "exchange"):
        if assets != 2:
            raise ValueError(f"kind is {kind!r}, which needs two assets, and spot has {assets}")
        return Basket(batch.numbers("weights", (1.0, -1.0)))
    if assets != 1:
        raise ValueError(f"kind is {kind!r} with {assets} assets: give max, min, basket or spread")
    return None


def _exercise(batch: Batch) -> Exercise:
    style = batch.setting("exercise", "european")
    if style == "bermudan":
        return Bermudan(batch.numbers("exercise_times"))
    return American(batch.numbers("exercise_start", None)) if style == "american" else European()


def _barriers(batch: Batch) -> list[Barrier]:
    if "barrier_type" not in batch and batch.setting("kind", None) != "barrier":
        return []
    kinds, levels = batch.setting("barrier_type"), batch.numbers("barrier_level")
    rebates = batch.numbers("barrier_rebate", np.zeros((1, len(kinds))))
    assets = batch.setting("barrier_asset", (0,) * len(kinds))
    if not len(kinds) == levels.shape[1] == rebates.shape[1] == len(assets):
        raise ValueError("give each barrier one type and level, and one rebate or asset if any")
    times = batch.numbers("barrier_times", None)
    window = {key: batch.numbers(f"barrier_{key}", None) for key in ("start", "end")}
    on = _underlying(batch, batch.setting("barrier_on"), 0) if "barrier_on" in batch else None
    return [
        Barrier(kind, levels[:, i], assets[i], rebates[:, i], times, **window, on=on)
        for i, kind in enumerate(kinds)
    ]
