"""The contract that a batch of deals describes."""

from jaxtree.contracts.exercise import American, Bermudan, European, Exercise
from jaxtree.contracts.option import Option
from jaxtree.contracts.payoffs import Call, DigitalCall, DigitalPut, Payoff, Put
from jaxtree.contracts.underlyings import Basket, Max, Min, Underlying
from jaxtree.io.batch import Batch


def build_option(batch: Batch, assets: int) -> Option:
    return Option(_payoff(batch, assets), batch.numbers("maturity"), _exercise(batch))


def _payoff(batch: Batch, assets: int) -> Payoff:
    kind, call = batch.setting("kind", "vanilla"), batch.setting("right") == "call"
    strike = batch.numbers("strike", 0.0) if kind == "exchange" else batch.numbers("strike")
    if kind == "digital":
        digital = DigitalCall if call else DigitalPut
        return digital(strike, batch.numbers("cash", 1.0), _underlying(batch, kind, assets))
    return (Call if call else Put)(strike, _underlying(batch, kind, assets))


def _underlying(batch: Batch, kind: str, assets: int) -> Underlying | None:
    if kind in ("max", "min"):
        return Max() if kind == "max" else Min()
    if kind == "basket":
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
    return American() if style == "american" else European()
