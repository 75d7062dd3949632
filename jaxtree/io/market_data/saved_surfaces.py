"""Fitted surfaces on disk."""

import datetime
import os
from pathlib import Path
from typing import Any

import numpy as np

from jaxtree.core.rules import on_host, one_of
from jaxtree.io.files import FileError, decode, read_bytes
from jaxtree.io.json_text import as_json, parse_json, write_text
from jaxtree.markets.curves import Curve
from jaxtree.markets.dividends import Dividends
from jaxtree.markets.local_vol import LocalVol
from jaxtree.surface.bootstrap import Targets
from jaxtree.surface.fit import SurfaceFit
from jaxtree.surface.listing import Listing
from jaxtree.surface.report import SurfaceReport

FORMAT, VERSION = "jaxtree-surface", 1

_TABLES = ("spot", "times", "levels", "vols", "vol_shift", "level_scale")
_KINDS = {"expiry": "datetime64[D]", "root": str, "is_call": bool, "used": bool}


def save_surface(path: str | os.PathLike, fit: SurfaceFit) -> None:
    """Write the market and its quotes as JSON, for `load_surface` or a deal's `surface`."""
    if not isinstance(fit, SurfaceFit):
        raise TypeError(f"fit is a {type(fit).__name__}: give what fit_surface returns")
    market, report = on_host(fit.market), fit.report
    columns = report.listing._asdict() | {"model": report.model} | report.targets._asdict()
    content = {
        "format": FORMAT,
        "version": VERSION,
        "date": fit.date,
        **{name: getattr(market, name).tolist() for name in _TABLES},
        **{name: _plain(getattr(market, name)) for name in ("rate", "div_yield", "dividends")},
        **{name: getattr(report, name) for name in ("exercise", "dropped", "notes")},
        "quotes": {name: column.tolist() for name, column in columns.items()},
    }
    write_text(Path(path), [as_json(content, None), "\n"])


def load_surface(path: str | os.PathLike) -> SurfaceFit:
    """The fit in a file of `save_surface`. It is priced on as it is, or by its `.market`."""
    path = Path(path)
    content = parse_json(decode(read_bytes(path), path), path)
    try:
        if content["format"] != FORMAT or content["version"] != VERSION:
            found = f"{str(content['format'])[:40]} version {str(content['version'])[:10]}"
            raise ValueError(f"it is {found}, and this jaxtree reads {FORMAT} version {VERSION}")
        market = LocalVol(
            **{name: content[name] for name in _TABLES},
            rate=Curve(**content["rate"]),
            div_yield=Curve(**content["div_yield"]),
            dividends=content["dividends"] and Dividends(**content["dividends"]),
        )
        if market.spot.ndim:
            raise ValueError("its spot must be one number")
        return SurfaceFit(market, datetime.date.fromisoformat(content["date"]), _report(content))
    except (ValueError, TypeError, KeyError, OverflowError) as error:
        reason = f"it lacks {error}" if isinstance(error, KeyError) else str(error)[:200]
        raise FileError(f"{path} is not a surface of `jaxtree imply --all`: {reason}") from None


def is_saved(path: Path) -> bool:
    """Whether a file claims to be one that jaxtree saved, and so is no chain."""
    return b'"jaxtree-' in read_bytes(path).replace(b"\0", b"")


def _plain(value: Curve | Dividends | Any) -> dict[str, Any] | None:
    return value and {name: np.asarray(field).tolist() for name, field in vars(value).items()}


def _report(content: dict[str, Any]) -> SurfaceReport:
    names = (*Listing._fields, "model", *Targets._fields)
    columns = {name: np.array(content["quotes"][name], _KINDS.get(name, float)) for name in names}
    if {column.shape for column in columns.values()} != {(columns["bid"].size,)}:
        raise ValueError("the columns of its quotes differ in length")
    return SurfaceReport(
        Listing(*(columns[name] for name in Listing._fields)),
        columns["model"],
        Targets(*(columns[name] for name in Targets._fields)),
        one_of("exercise", content["exercise"], ("european", "american")),
        dict(content["dropped"]),
        tuple(content["notes"]),
    )
