"""The chain and the rate that the flags of `jaxtree imply` name."""

import argparse
import dataclasses
import re
from pathlib import Path

from jaxtree.calibration.chains.chain import Chain
from jaxtree.cli.hints import date_of, hints_of, shared_hints
from jaxtree.io.deals.value_readers import fraction
from jaxtree.io.market_data.chains import read_chain
from jaxtree.markets.curves import Curve


def chain_of(arguments: argparse.Namespace, paths: list[Path]) -> Chain:
    return read_chain(
        paths,
        date=date_of(arguments, "date"),
        expiry=date_of(arguments, "expiry"),
        spot=arguments.spot,
        root=arguments.root,
        settlement=arguments.settlement,
        **dataclasses.asdict(hints_of(arguments)),
    )


def rate_of(arguments: argparse.Namespace, chain: Chain) -> float | Curve | None:
    if arguments.rate is None:
        return None
    if (path := rate_file(arguments)) is None:
        return fraction(1)("--rate", arguments.rate)
    from jaxtree.io.market_data.rate_files import read_rates

    return read_rates(path, date=chain.on_one_day().date[0], **shared_hints(arguments))


def rate_file(arguments: argparse.Namespace) -> Path | None:
    """What has no letters but an exponent's is a number."""
    is_a_name = re.search(r"[^\W\deE]", arguments.rate or "")
    return Path(arguments.rate) if is_a_name else None
