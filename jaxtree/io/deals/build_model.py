"""The stochastic volatility and the jumps that a deal, or one of its assets, may have."""

from collections.abc import Mapping
from typing import Any

from jaxtree.io.deals.vocabulary import flat_keys
from jaxtree.markets.black_scholes import Black, BlackScholes
from jaxtree.markets.heston import Heston
from jaxtree.markets.jump_diffusion import JumpDiffusion
from jaxtree.markets.jumps import KouJumps, MertonJumps, RandomJumps
from jaxtree.markets.one_asset import OneAsset

_HESTON, _JUMPS = flat_keys("heston"), flat_keys("jumps")
MODEL_KEYS = (*_HESTON, *_JUMPS)


def has_heston(numbers: Mapping[str, Any]) -> bool:
    return any(key in numbers for key in _HESTON)


def with_model(plain: BlackScholes, numbers: Mapping[str, Any]) -> OneAsset:
    """`numbers` has those of `MODEL_KEYS` that are given. Heston's take the place of the vol."""
    if not numbers:
        return plain
    if plain.events is not None or plain.clock is not None:
        raise ValueError("heston and jumps take no events or calendar: remove one or the other")
    if isinstance(plain, Black):
        raise ValueError("on_future applies to a vol alone: set div_yield to the rate")
    carry, jumps = (plain.rate, plain.div_yield, plain.dividends), _jumps(numbers)
    if has_heston(numbers):
        return Heston(plain.spot, *_all_of(_HESTON, numbers), *carry, jumps=jumps)  # type: ignore[call-arg]
    assert jumps is not None
    return JumpDiffusion(plain.spot, plain.vol, jumps, *carry)


def _jumps(numbers: Mapping[str, Any]) -> RandomJumps | None:
    intensity, merton, kou = _JUMPS[0], _JUMPS[1:3], _JUMPS[3:]
    is_merton, is_kou = (any(key in numbers for key in keys) for keys in (merton, kou))
    if is_merton and is_kou:
        raise ValueError("the jumps have Merton's keys and Kou's: give one kind")
    if is_kou:
        return KouJumps(*_all_of([intensity, *kou], numbers))
    if is_merton or intensity in numbers:
        return MertonJumps(*_all_of([intensity, *merton], numbers))
    return None


def _all_of(keys: list[str], numbers: Mapping[str, Any]) -> list[Any]:
    if missing := [key for key in keys if key not in numbers]:
        raise ValueError(f"{missing[0]} is missing")
    return [numbers[key] for key in keys]
