"""Writes the synthetic chains and history that the autocallable example reads. No market data.

Each chain comes from a mixture of three lognormals, whose weakest part is a crash. Give a folder to
write into; without one, it checks that the files beside it are these.
"""

import datetime
import sys
from pathlib import Path

import numpy as np
from scipy.special import ndtr

TODAY, RATE, DAYS = datetime.date(2026, 1, 5), 0.035, (32, 95, 186, 368, 732, 1103)
ASSETS = {"index": (100, 0.16, 0.015), "bank": (48, 0.22, 0.03), "chips": (210, 0.27, 0.0)}
WEIGHTS, WIDTHS, SHIFTS = np.array([[0.55, 0.35, 0.1], [0.6, 1.0, 1.7], [0.4, -0.25, -1.3]])
CORR = [[1, 0.7, 0.65], [0.7, 1, 0.45], [0.65, 0.45, 1]]


def chain(spot, vol, div_yield):
    yield "date,expiry,type,strike,bid,ask,spot,style"
    for days in DAYS:
        life, expiry = days / 365, TODAY + datetime.timedelta(days)
        forwards = np.exp(SHIFTS * vol * life**0.5)
        forwards *= spot * np.exp((RATE - div_yield) * life) / (WEIGHTS @ forwards)
        deviations = WIDTHS * vol * life**0.5
        for strike in np.unique(np.round(spot * np.exp(np.linspace(-3.6, 2, 24) * deviations[1]))):
            for right, side in (("call", 1), ("put", -1)):
                scores = np.log(forwards / strike) / deviations + deviations / 2
                parts = forwards * ndtr(side * scores) - strike * ndtr(side * (scores - deviations))
                price = np.exp(-RATE * life) * side * WEIGHTS @ parts
                half = 0.01 + spot * 1e-4 + 0.01 * price
                quote = f"{max(price - half, 0):.2f},{price + half:.2f}"
                yield f"{TODAY},{expiry},{right},{strike:g},{quote},{spot},european"


def history(weeks=260):
    yield f"date,{','.join(ASSETS)}"
    spots, vols, _ = np.transpose(list(ASSETS.values()))
    scores = np.random.RandomState(0).standard_normal((weeks, 3)) @ np.linalg.cholesky(CORR).T
    logs = np.cumsum(scores * vols / 52**0.5, axis=0)
    for week, prices in enumerate(spots * np.exp(logs - logs[-1]), 1 - weeks):
        yield f"{TODAY + datetime.timedelta(7 * week)},{','.join(f'{p:.2f}' for p in prices)}"


files = {f"{name}.csv": chain(*terms) for name, terms in ASSETS.items()} | {
    "history.csv": history()
}
for name, lines in files.items():
    text = "\n".join(["# Synthetic, not market data.", *lines, ""])
    if len(sys.argv) > 1:
        Path(sys.argv[1], name).write_text(text)
    else:
        assert (Path(__file__).parent / "market" / name).read_text() == text, name
