"""Fitted surfaces on disk.

Version 2 adds events, a clock, futures and tables. A surface with none is saved as version 1.
"""

import datetime
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.calibration.chains.chain import EXERCISES
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.surface.bootstrap import Targets
from jaxtree.calibration.surface.fit import SurfaceFit
from jaxtree.calibration.surface.report import ImpliedEvent, SurfaceReport
from jaxtree.core.precision import untraced
from jaxtree.core.rules import on_host, one_of
from jaxtree.core.values import as_numbers, assembled
from jaxtree.io.json_text import Json
from jaxtree.io.market_data import saved_models
from jaxtree.io.market_data.saved_fits import Format
from jaxtree.markets.clock import Clock
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.events import Events
from jaxtree.markets.futures import FuturesStrip
from jaxtree.markets.local_vol import LocalVol

_FORMAT = Format("jaxtree-surface", 2, "a surface of `jaxtree imply --all`")

_TABLES = ("spot", "times", "levels", "vols", "vol_shift", "level_scale")
_STRIP = ("futures", "expiries")
_KINDS = {"expiry": "datetime64[D]", "root": str, "is_call": bool, "used": bool}


@untraced()
def save_surface(path: str | os.PathLike, fit: SurfaceFit) -> None:
    """Write the market and its quotes as JSON, for `load_surface` or a deal's `surface`.

    Examples:
        >>> import tempfile
        >>> path = f"{tempfile.mkdtemp()}/index.json"
        >>> jt.save_surface(path, jt.fit_surface(jt.read_chain("examples/market/index.csv")))
    """
    if not isinstance(fit, SurfaceFit):
        raise TypeError(f"fit is a {type(fit).__name__}: give what fit_surface returns")
    market, report = on_host(fit.market), fit.report
    columns = report.listing._asdict() | {"model": report.model} | report.targets._asdict()
    numbers = _TABLES if isinstance(market, LocalVol) else ("spot",)
    content = {
        "date": fit.date,
        **{name: getattr(market, name).tolist() for name in numbers},
        **{name: _plain(getattr(market, name)) for name in ("rate", "div_yield", "dividends")},
        **{name: getattr(report, name) for name in ("exercise", "dropped", "notes")},
        "quotes": {name: column.tolist() for name, column in columns.items()},
    }
    added = _additions(market, report)
    if report.fitted_model is None:
        _FORMAT._replace(version=2 if added else 1).write(Path(path), content | added, indent=None)
    else:
        added |= saved_models.content_of(market, report.fitted_model)
        saved_models.FORMAT.write(Path(path), content | added, indent=None)


def _additions(market: Any, report: SurfaceReport) -> dict[str, object]:
    added: dict[str, object] = {}
    if market.has_events:
        added |= {"events": _plain(market.events), "implied_events": report.events}
    if (clock := getattr(market, "clock", None)) is not None:
        added["clock"] = {"speed": _plain(clock.speed), "next_day": clock.next_day.tolist()}
        added["closed_weight"] = report.closed_weight
    if isinstance(market, FuturesStrip):
        added |= {name: getattr(market, name).tolist() for name in _STRIP}
    if report.arbitrage is not None:
        added["arbitrage"] = report.arbitrage
    return added


def load_surface(path: str | os.PathLike) -> SurfaceFit:
    """The fit in a file of `save_surface`. It is priced on as it is, or by its `.market`.

    Examples:
        >>> import tempfile
        >>> path = f"{tempfile.mkdtemp()}/index.json"
        >>> jt.save_surface(path, jt.fit_surface(jt.read_chain("examples/market/index.csv")))
        >>> jt.load_surface(path)
        <SurfaceFit of 2026-01-05: 287 European quotes at 6 maturities, 100.0% inside>
    """
    with _FORMAT.reading(Path(path), saved_models.FORMAT) as content:
        carry = {
            "rate": Curve(**content["rate"]),
            "div_yield": Curve(**content["div_yield"]),
            "dividends": content["dividends"] and Dividends(**content["dividends"]),
        }
        is_a_model = content["format"] == saved_models.FORMAT.name
        market: Any = _local_vol(content, carry) if "vols" in content or not is_a_model else None
        if is_a_model:
            market = saved_models.market_in(content, carry, market)
        if "futures" in content:
            market = _as_strip(market, content)
        if market.spot.ndim:
            raise ValueError("its spot must be one number")
        return SurfaceFit(market, datetime.date.fromisoformat(content["date"]), _report(content))


def _local_vol(content: dict[str, Any], carry: dict[str, Any]) -> LocalVol:
    clock = content.get("clock")
    return LocalVol(
        **{name: content[name] for name in _TABLES},
        **carry,
        events=Events(**content["events"]) if "events" in content else None,
        clock=None if clock is None else Clock(Curve(**clock["speed"]), clock["next_day"]),
    )


def _as_strip(market: LocalVol, content: dict[str, Any]) -> FuturesStrip:
    futures, expiries = (as_numbers(name, content[name]) for name in _STRIP)
    if (futures.shape, expiries.shape) != (market.times.shape, (*market.times.shape, 2)):
        raise ValueError("it must have a future and its expiries for each of its times")
    return assembled(FuturesStrip, **vars(market), futures=futures, expiries=expiries)


def _event(record: dict[str, Any]) -> ImpliedEvent:
    days: dict[str, Any] = {
        name: datetime.date.fromisoformat(record[name]) for name in ("date", "expiry")
    }
    return ImpliedEvent(**record | days)


def _plain(value: Curve | Dividends | Events | None) -> dict[str, Json] | None:
    if value is None:
        return None
    return {name: np.asarray(field).tolist() for name, field in vars(value).items()}


def _report(content: dict[str, Any]) -> SurfaceReport:
    names = (*Listing._fields, "model", *Targets._fields)
    columns = {name: np.array(content["quotes"][name], _KINDS.get(name, float)) for name in names}
    if {column.shape for column in columns.values()} != {(columns["bid"].size,)}:
        raise ValueError("the columns of its quotes differ in length")
    return SurfaceReport(
        Listing(*(columns[name] for name in Listing._fields)),
        columns["model"],
        Targets(*(columns[name] for name in Targets._fields)),
        one_of("exercise", content["exercise"], EXERCISES),
        dict(content["dropped"]),
        tuple(content["notes"]),
        tuple(map(_event, content.get("implied_events", ()))),
        float(content.get("closed_weight", 1)),
        tuple(content["arbitrage"]) if "arbitrage" in content else None,
        saved_models.report_in(content),
    )
