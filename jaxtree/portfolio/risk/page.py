"""The report as one HTML file, which loads nothing else. Jinja escapes all of the users' text."""

# pandas has no types of its own, and those that are inferred for it are wrong.
# pyright: reportAttributeAccessIssue=false, reportArgumentType=false, reportCallIssue=false

import base64
import hashlib
import importlib.resources
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

_MOST_LADDERS, _MOST_WORST = 200, 10
"""The positions that get a ladder of their own, and the scenarios that are listed."""

_BINS, _WIDTH, _HEIGHT = 41, 720, 200

_TITLES = {
    "var": "value at risk",
    "es": "shortfall",
    "pnl": "profit",
    **{f"pnl_{part}": f"by {part}" for part in ("time", "spot", "vol", "rates")},
}
_EXACT = ("quantity", "multiplier", "mark", "price", "spot", "probability")


class _Histogram(NamedTuple):
    """In pixels: each bar's left and height with its caption, and the place of each label."""

    currency: str
    bars: list[tuple[float, float, str, bool]]
    ticks: list[tuple[float, str]]
    marks: list[tuple[float, str]]
    worst: pd.DataFrame


def page(summary: Mapping[str, Any], tables: Mapping[str, pd.DataFrame]) -> str:
    import jinja2

    folder = importlib.resources.files(__package__)
    template, style, script = (
        (folder / f"page.{kind}").read_text("utf-8") for kind in ("html", "css", "js")
    )
    environment = jinja2.Environment(autoescape=True, trim_blocks=True, lstrip_blocks=True)
    environment.filters |= {"money": _money, "cell": _cell, "key": _key, "title_of": _title}
    positions, losses = tables["positions"], tables["scenarios"]
    totals = tables["totals"].to_dict("records")
    text = environment.from_string(template).render(
        **summary,
        tables=tables,
        totals=totals,
        failed=positions.loc[positions["status"] != "ok", ["line", "name", "quantity", "status"]],
        ladders=_ladders(tables),
        histograms=[_histogram(own, losses) for own in totals if _has(losses, own["currency"])],
        size=(_WIDTH, _HEIGHT, _WIDTH / _BINS),
        style=style,
        script=script,
        script_hash=base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
    )
    return text.encode(errors="backslashreplace").decode()


def _has(losses: pd.DataFrame, currency: str) -> bool:
    return len(losses) > 0 and bool((losses["currency"] == currency).any())


def _title(column: str) -> str:
    return _TITLES.get(column, column)


def _money(amount: float) -> str:
    text = f"{abs(amount):,.0f}" if abs(amount) >= 100 or amount == 0 else f"{abs(amount):.2f}"
    return f"−{text}" if amount <= -0.005 else text


def _cell(value: object, column: str) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return "" if value is None else str(value)
    if math.isnan(value):
        return ""
    if column in (*_EXACT, "days"):
        return f"{value:,.6g}" if abs(value) < 1e5 else f"{value:,.0f}"
    return _money(value)


def _key(value: object) -> str | None:
    """What a number is sorted by."""
    is_number = isinstance(value, int | float) and not isinstance(value, bool)
    return f"{value:.12g}" if is_number and math.isfinite(value) else None  # type: ignore[arg-type]


def _ladders(tables: Mapping[str, pd.DataFrame]) -> dict[str, Any]:
    """The totals', the underlyings', and those of the positions that move most."""
    overall = tables["ladder"]
    moves = list(overall.columns[overall.columns.get_loc("vol") + 1 :])  # type: ignore[operator]
    days, shifts = (overall[key].unique().tolist() for key in ("days", "vol"))
    rows, choices = len(days) * len(shifts), []
    for name, group in (
        ("ladder", "In all"),
        ("ladder_by_underlying", "Underlyings"),
        ("ladder_by_position", "Positions"),
    ):
        heads = tables[name].iloc[::rows].to_dict("records")
        values = tables[name][moves].to_numpy().reshape(-1, len(days), len(shifts), len(moves))
        reach = np.nan_to_num(abs(values).max((1, 2, 3)))
        shown = np.flatnonzero(reach > 0) if choices or reach.any() else range(len(reach))
        if group == "Positions":
            shown = np.argsort(-reach, kind="stable")[: min(_MOST_LADDERS, len(shown))]
        for index in shown:
            own = heads[index]
            label = own.get("name", own.get("underlying", "Portfolio"))
            label += f" ({own['currency']})" * bool(own["currency"])
            label += ", incomplete" * (not own.get("complete", True))
            choices.append(
                {"group": group, "label": label, "values": values[index].round(2).tolist()}
            )
    return {"moves": moves, "days": days, "shifts": shifts, "choices": choices}


def _histogram(total: Mapping[Any, Any], losses: pd.DataFrame) -> _Histogram:
    own = losses.loc[losses["currency"] == total["currency"]]
    chances, edges = np.histogram(own["pnl"], _BINS, weights=own["probability"])

    def place(amount: float) -> float:
        return round(_WIDTH * (amount - edges[0]) / (edges[-1] - edges[0]), 1)

    bars = [
        (
            place(low),
            round(_HEIGHT * chance / chances.max(), 1),
            f"{_money(low)} to {_money(high)}: {chance:.1%}",
            (low + high) / 2 < -total["var"],
        )
        for chance, low, high in zip(chances, edges, edges[1:], strict=False)
    ]
    rough = (edges[-1] - edges[0]) / 8
    unit = 10 ** math.floor(math.log10(rough))
    step = unit * next(factor for factor in (1, 2, 5, 10) if unit * factor >= rough)
    ticks = step * np.arange(math.ceil(edges[0] / step), math.floor(edges[-1] / step) + 1)
    return _Histogram(
        total["currency"],
        bars,
        [(place(tick), _money(tick)) for tick in ticks],
        [(place(-total[key]), f"{_TITLES[key]} {_money(total[key])}") for key in ("es", "var")],
        own.nsmallest(_MOST_WORST, "pnl").loc[:, ["scenario", "pnl"]],
    )
