"""A desk's profit in 500 scenarios, beside pricing each with `jt.price` and with QuantLib."""

import tempfile
import warnings
from pathlib import Path

import desk_quantlib
import numpy as np
import pandas as pd
from desk_book import RATE, random_desk
from harness import run, seconds
from shell import COMMAND, ROOT, python

import jaxtree as jt

QUANTLIB_SCENARIOS, QUANTLIB_OPTIONS = 10, 200
warnings.simplefilter("ignore", UserWarning)


def inputs(options, scenarios):
    """The desk, its positions, each one's column, and every underlying's own moves and shifts."""
    desk, rng = random_desk(options), np.random.default_rng(1)
    with tempfile.TemporaryDirectory() as folder:
        desk.write_csv(Path(folder, "desk.csv"))
        table = pd.read_csv(Path(folder, "desk.csv"), keep_default_na=False)
    columns, spots = pd.factorize(desk.spot)
    quantities = rng.integers(1, 21, options) * rng.choice([-1, 1], options)
    table = table.assign(underlying=[f"S{n}" for n in columns], quantity=quantities, multiplier=100)
    shape = scenarios, len(spots)
    return desk, table, columns, rng.uniform(-0.25, 0.25, shape), rng.uniform(-0.08, 0.15, shape)


def each_scenario(desk, sizes, moves, shifts):
    option, market = desk.values()

    def value(move, shift):
        moved = jt.BlackScholes(desk.spot * (1 + move), desk.vol + shift, RATE, 0, market.dividends)
        return sizes @ np.asarray(jt.price(option, moved))

    return np.array(list(map(value, moves, shifts))) - value(0, 0)


def by_quantlib(table, moves, shifts):
    """A plain script: each option's quotes are moved, and its grid is solved again."""
    pnl = np.zeros(len(moves))
    for index, row in enumerate(table.to_dict("records")):
        option, spot, vol, _ = desk_quantlib.option_of(row)
        today = option.NPV()
        for scenario in range(len(moves)):
            spot.setValue(row["spot"] * (1 + moves[scenario, index]))
            vol.setValue(row["vol"] + shifts[scenario, index])
            pnl[scenario] += 100 * row["quantity"] * (option.NPV() - today)
    return pnl


def main():
    desk, table, columns, moves, shifts = inputs(2000, 500)
    first = seconds(lambda: jt.read_portfolio(table).pnl(moves, shifts))[0]
    reading, portfolio = min(
        (seconds(lambda: jt.read_portfolio(table)) for _ in range(3)), key=lambda own: own[0]
    )
    sizes, moved = 100 * table.quantity.to_numpy(), (moves[:, columns], shifts[:, columns])
    each_scenario(desk, sizes, *(own[:20] for own in moved))
    ours = min(seconds(lambda: portfolio.pnl(moves, shifts))[0] for _ in range(3))
    each, expected = seconds(lambda: each_scenario(desk, sizes, *moved))
    miss = abs(portfolio.pnl(moves, shifts) - expected).max() / abs(expected).max()
    print(
        f"pnl: {ours:.2f} s, after {reading:.2f} s to read and value; the first time {first:.0f} s"
    )
    print(f"jt.price in each: {each:.1f} s, {each / ours:.0f}× as long; {miss:.3%} apart")

    few = [own[:QUANTLIB_SCENARIOS, :QUANTLIB_OPTIONS] for own in moved]
    theirs, peer = seconds(lambda: by_quantlib(table.head(QUANTLIB_OPTIONS), *few))
    theirs *= 2000 * 501 / (QUANTLIB_OPTIONS * (QUANTLIB_SCENARIOS + 1))
    own = portfolio.pnl(moves, shifts, quantities=table.quantity * (table.index < QUANTLIB_OPTIONS))
    apart = abs(own[:QUANTLIB_SCENARIOS] - peer).max() / abs(own).max()
    print(
        f"QuantLib, from a sample: {theirs:.0f} s, {theirs / ours:.0f}× as long; {apart:.3%} apart"
    )

    with tempfile.TemporaryDirectory() as folder:
        examples, out = ROOT / "examples", ("-o", Path(folder, "report.html"))
        table.to_csv(book := Path(folder, "desk.csv"), index=False)
        names = [*portfolio.underlyings, *(f"{name} vol" for name in portfolio.underlyings)]
        pd.DataFrame(np.hstack([moves, shifts]), columns=names).to_csv(Path(folder, "s.csv"))
        chains = "--market", examples / "market", "--history", examples / "market" / "history.csv"
        for name, flags in (
            ("the example", (examples / "positions.csv", *chains)),
            ("the desk", (book, "--scenarios", Path(folder, "s.csv"))),
        ):
            runs = [python(*COMMAND, "risk", *flags, *out, cache=Path(folder, name)) for _ in "12"]
            print(
                f"{name} from the shell: {runs[0].seconds:.0f} s, and then {runs[1].seconds:.1f} s"
            )


def larger(options, scenarios):
    def timed(*sizes):
        _, table, _, moves, shifts = inputs(*sizes)
        portfolio = jt.read_portfolio(table)
        return min(seconds(lambda: portfolio.pnl(moves, shifts))[0] for _ in range(3))

    return f"{timed(options, scenarios) / timed(2000, 500):.1f}× as long"


if __name__ == "__main__":
    run(main, {"positions": lambda: larger(20_000, 500), "scenarios": lambda: larger(2000, 5000)})
