"""What the bases of a user's own markets share."""

import dataclasses
import functools
import inspect
from collections.abc import Iterator
from typing import Any

import equinox as eqx
from jaxtyping import Array, Float

from jaxtree.core.rules import Rule
from jaxtree.core.values import as_numbers
from jaxtree.markets.curves import Curve, as_term
from jaxtree.markets.dividends import Dividends, as_dividends
from jaxtree.markets.one_asset import OneAsset


def _number(name: str, **settings: Any) -> Any:
    return eqx.field(converter=functools.partial(as_numbers, name), **settings)


def _term(name: str) -> Any:
    return eqx.field(converter=functools.partial(as_term, name), default=0.0, kw_only=True)


class OwnMarket(OneAsset):
    """A subclass's fields follow `spot` in the constructor, and the others are keywords."""

    spot: Float[Array, "*batch"] = _number("spot")
    rate: Float[Array, "*batch"] | Curve = _term("rate")
    div_yield: Float[Array, "*batch"] | Curve = _term("div_yield")
    dividends: Dividends | None = eqx.field(converter=as_dividends, default=None, kw_only=True)

    def __init_subclass__(cls, **settings: Any) -> None:
        """Lets an array field take a list, and refuses a name that the market needs."""
        super().__init_subclass__(**settings)
        fields = inspect.get_annotations(cls, eval_str=True)
        for name, kind in fields.items():
            taken = getattr(super(cls, cls), name, None)
            if callable(taken) or isinstance(taken, property):
                raise TypeError(f"{cls.__name__}.{name} would hide a market's own: rename it")
            default = vars(cls).get(name, dataclasses.MISSING)
            if isinstance(default, dataclasses.Field):
                continue
            if kind is Array or hasattr(kind, "dim_str"):
                setattr(cls, name, _number(name, default=default))
        cls.__annotations__ = fields

    def rules(self) -> Iterator[Rule]:
        yield Rule("spot", self.spot, self.spot > 0, "give a positive price")
