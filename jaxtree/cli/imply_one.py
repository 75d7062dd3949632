"""`jaxtree imply` for one expiry."""

import argparse
from pathlib import Path
from typing import Any

from jaxtree.calibration.chains.chain import Chain
from jaxtree.calibration.densities.density import QUANTILES, quantile_rows
from jaxtree.calibration.densities.fit import ChainFit, fit_chain
from jaxtree.cli.console import print_table
from jaxtree.core.printing import counted
from jaxtree.io.market_data.saved_trees import save_tree
from jaxtree.markets.curves import Curve


def fit(arguments: argparse.Namespace, chain: Chain, rate: float | Curve | None) -> ChainFit:
    flags = {name: getattr(arguments, name) for name in ("exercise", "density", "scenarios")}
    given = {name: value for name, value in flags.items() if value is not None}
    return fit_chain(chain, spot=arguments.spot, rate=rate, **given)


def save(path: Path, fit: ChainFit) -> None:
    save_tree(path, fit)


def summarise(fit: ChainFit) -> dict[str, Any]:
    parity = fit.parity
    return {
        "date": fit.date,
        "expiry": fit.expiry,
        "maturity": fit.maturity,
        "spot": None if parity.div_yield is None else fit.market.spot.item(),
        **{name: getattr(parity, name) for name in ("forward", "discount", "rate", "div_yield")},
        "moments": {k: getattr(fit.moments, k).item() for k in ("mean", "std", "skew", "kurt")},
        "quantiles": quantile_rows(fit.density),
        "report": {name: own._asdict() for name, own in fit.report.samples.items()},
        "dropped": fit.report.dropped,
        "notes": fit.report.notes,
        "warnings": fit.report.warnings,
        "scenarios": fit.scenarios.tolist(),
        "state_prices": fit.state_prices.tolist(),
        "quotes": fit.quote_rows,
    }


def show(summary: dict[str, Any]) -> None:
    scenarios, moments = len(summary["scenarios"]), summary["moments"]
    print(f"expiry {summary['expiry']}, quoted on {summary['date']}, {scenarios} scenarios\n")
    formats = {
        "spot": ".7g",
        "forward": ".7g",
        "discount": ".6f",
        "rate": ".2%",
        "div_yield": ".2%",
    }
    cells = ["unknown" if summary[k] is None else format(summary[k], f) for k, f in formats.items()]
    print_table(list(formats), [cells], ())
    print("\nreturn to expiry")
    print_table(list(moments), [[f"{value:.4f}" for value in moments.values()]], ())
    print("\nquantiles (* lies beyond the quoted strikes)")
    cells = [f"{q['price']:.6g}{'*' if q['extrapolated'] else ''}" for q in summary["quantiles"]]
    print_table([f"{100 * p:g}%" for p in QUANTILES], [cells], ())
    print("\nrelative errors")
    rows = [
        [name.replace("_", " "), str(count), *(f"{figure:.2%}" for figure in figures)]
        for name, (count, *figures) in ((k, v.values()) for k, v in summary["report"].items())
        if count
    ]
    print_table(["", "quotes", "mean", "median", "std", "inside spread"], rows, [""])
    for reason, count in summary["dropped"].items():
        print(f"left out {counted(count, 'quote')}: {reason}")
