"""Each underlying's market: a chain, a saved fit, a row of a table, or a value in memory."""

import dataclasses
import datetime
import functools
import os
import re
import tomllib
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

from jaxtree.calibration.chains.chain import Chain
from jaxtree.calibration.chains.roots import underlying_of
from jaxtree.calibration.notes import FitWarning
from jaxtree.core.batches import length
from jaxtree.core.threads import cores, one_blas_thread, side_by_side
from jaxtree.io.deals.vocabulary import MARKET_KEYS, CheckedDeal, day_of, read_fields
from jaxtree.io.files import FileError, decode, read_bytes
from jaxtree.io.json_text import parse_json
from jaxtree.io.market_data.saved_fits import is_saved
from jaxtree.io.market_data.underlyings import files_in, reason_of, underlyings_in
from jaxtree.io.positions.instruments import same_name
from jaxtree.io.positions.market_rows import MarketRow, market_rows
from jaxtree.io.tables.table import Hints
from jaxtree.markets.market import Market

if TYPE_CHECKING:
    from jaxtree.calibration.surface.fit import SurfaceFit


class Quoted(NamedTuple):
    """One underlying's market: a `whole` one, or some of a deal's `keys`, or else an `error`."""

    source: str
    whole: "SurfaceFit | Market | None" = None
    keys: CheckedDeal | None = None
    date: datetime.date | None = None
    error: str | None = None

    @property
    def has_vol(self) -> bool:
        return self.whole is not None or bool({"vol", "heston_v0"} & set(self.keys or ()))


class _Offer(NamedTuple):
    """A market that is read or fitted only if a position needs it. The lowest `rank` is taken."""

    name: str
    source: str
    rank: int
    load: Callable[[], Quoted]


_FIT, _CHAIN, _ROW = range(3)


def read_markets(
    given: object, names: Iterable[str], hints: Hints, note: Callable[[str], None]
) -> dict[str, Quoted]:
    """The market of each name that has one. The chains among them are fitted side by side."""
    names, unread = list(dict.fromkeys(names)), []
    hints = Hints(hints.encoding, None, hints.decimal, hints.day_first)
    offers = list(_offers(given, hints, unread, note))
    chosen = {name: offer for name in names if (offer := _chosen(name, names, offers, note))}
    if not offers and unread:
        raise FileError(unread[0])
    if len(chosen) < len(names):
        for reason in unread:
            note(f"found no market in {reason}")
    distinct = list(dict.fromkeys(chosen.values()))
    with (
        warnings.catch_warnings(action="ignore", category=FitWarning),  # they are in the reports
        one_blas_thread,
        side_by_side(_loaded, distinct, min(cores(), len(distinct))) as results,
    ):
        loaded = dict(zip(distinct, results, strict=True))
    for name, offer in chosen.items():
        if (report := getattr(loaded[offer].whole, "report", None)) is not None:
            for warning in getattr(report, "warnings", ()):
                note(f"{name}: {warning}")
    return {name: loaded[offer] for name, offer in chosen.items()}


def _loaded(offer: _Offer) -> Quoted:
    try:
        return offer.load()
    except Exception as error:  # whatever one chain does, the others go on
        return Quoted(offer.source, error=f"{offer.source}: {reason_of(error)}")


def _chosen(
    name: str, names: list[str], offers: list[_Offer], note: Callable[[str], None]
) -> _Offer | None:
    """By its name; else by a word of a file's name; else the only market, if that has no name."""
    key = same_name(name)
    found = [offer for offer in offers if same_name(offer.name) == key]
    if not found:
        filed = (offer for offer in offers if Path(offer.source).stem == offer.name)
        found = [own for own in filed if key in map(same_name, re.split(r"[\W_]+", own.name))]
    if not found and len(names) == len(offers) == 1:
        only = offers[0]
        if only.name in ("", Path(only.source).stem):
            note(f"took {only.source} for the market of {name or 'the positions'}")
            found = offers
    if len(found) < 2:
        return found[0] if found else None
    best, second, *_ = sorted(found, key=lambda offer: offer.rank)
    if best.rank < second.rank:
        note(f"{name}: took {best.source}, and not {second.source}")
        return best
    error = f"{name} has two markets, {best.source} and {second.source}: give one"
    return best._replace(load=lambda: Quoted(best.source, error=error))


def _offers(
    given: object, hints: Hints, unread: list[str], note: Callable[[str], None]
) -> Iterator[_Offer]:
    if isinstance(given, Mapping):
        for name, own in given.items():
            found = list(_named(str(name), own, hints, unread, note))
            found = found if len(found) < 2 else [o for o in found if _is_of(o, str(name))]
            yield from (offer._replace(name=str(name)) for offer in found)
    elif isinstance(given, str | os.PathLike):
        yield from _in_files([Path(given)], hints, unread, note)
    elif isinstance(given, list | tuple) and not hasattr(given, "market"):
        paths = [Path(own) for own in given if isinstance(own, str | os.PathLike)]
        yield from _in_files(paths, hints, unread, note) if paths else ()
        for own in (own for own in given if not isinstance(own, str | os.PathLike)):
            yield from _offers(own, hints, unread, note)
    elif hasattr(given, "columns") and (rows := market_rows(given, hints, note)) is not None:
        yield from map(_of_row, rows)
    elif hasattr(given, "columns") or isinstance(given, Chain):
        read = functools.partial(_read_chain, hints, given)
        for source in underlyings_in([Path("the chain")], lambda _: read()):
            name = "" if source.name == "the_chain" else source.name
            yield from _of_chain(name, "the chain", source.chain, source.error, unread)
    else:
        yield _in_memory(given)


def _is_of(offer: _Offer, name: str) -> bool:
    return same_name(offer.name) == same_name(name)


def _named(
    name: str, given: object, hints: Hints, unread: list[str], note: Callable[[str], None]
) -> Iterator[_Offer]:
    if not isinstance(given, Mapping):
        yield from _offers(given, hints, unread, note)
        return

    def load() -> Quoted:
        keys = read_fields(given)
        date: Any = keys.pop("valuation_date", None)
        if other := keys.keys() - set(MARKET_KEYS):
            raise ValueError(f"{min(other)} is no key of a market")
        return Quoted("given numbers", keys=keys, date=date and day_of(date))

    yield _Offer(name, f"the keys of {name}", _ROW, load)


def _in_memory(given: Any) -> _Offer:
    market = getattr(given, "market", given)
    if not isinstance(market, Market):
        raise TypeError(
            f"markets has a {type(given).__name__}: give a path, a DataFrame, a chain, a fit or a "
            "market, or a dictionary of those by underlying"
        )
    if market.assets != 1 or length(market) != 1:
        raise ValueError("a market has a batch or several assets: give one for each underlying")
    listing = getattr(getattr(given, "report", None), "listing", None)
    roots = set() if listing is None else set(map(underlying_of, listing.root.tolist()))
    whole, source = given if listing is not None else market, f"a {type(market).__name__}"
    quoted = Quoted(source, whole, date=None if listing is None else given.date)
    return _Offer(roots.pop() if len(roots) == 1 else "", source, _FIT, lambda: quoted)


def _in_files(
    paths: list[Path], hints: Hints, unread: list[str], note: Callable[[str], None]
) -> Iterator[_Offer]:
    chains = []
    for path in files_in(paths):
        if not path.exists():
            raise FileError(f"{path}: No such file or directory")
        try:
            if path.suffix.lower() == ".json" and is_saved(path):
                yield _Offer(path.stem, path.name, _FIT, functools.partial(_saved, path))
            elif (tables := _keys_by_name(path)) is not None:
                yield from _offers(tables, hints, unread, note)
            elif (rows := market_rows(path, hints, note)) is not None:
                yield from map(_of_row, rows)
            else:
                chains.append(path)
        except FileError as error:
            unread.append(str(error))
    for source in underlyings_in(chains, functools.partial(_read_chain, hints)):
        yield from _of_chain(source.name, source.paths[0].name, source.chain, source.error, unread)


def _keys_by_name(path: Path) -> dict[str, Any] | None:
    """The content of a TOML or JSON file with a table of keys for each underlying."""
    if (suffix := path.suffix.lower()) not in (".toml", ".json"):
        return None
    text = decode(read_bytes(path), path)
    try:
        content = tomllib.loads(text) if suffix == ".toml" else parse_json(text, path)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise FileError(f"{path} is not valid TOML: {error}") from None
    if not (isinstance(content, dict) and content):
        return None
    return content if all(isinstance(v, dict) and "spot" in v for v in content.values()) else None


def _saved(path: Path) -> Quoted:
    from jaxtree.io.market_data.saved_surfaces import load_surface

    fit = load_surface(path)
    return Quoted(path.name, fit, date=fit.date)


def _of_row(row: MarketRow) -> _Offer:
    def load() -> Quoted:
        if row.error is not None:
            raise ValueError(row.error)
        if isinstance(surface := row.keys.get("surface"), Path):
            return _saved(surface)
        return Quoted(row.place, keys=row.keys, date=row.date)

    return _Offer(row.name, row.place, _ROW, load)


def _read_chain(hints: Hints, source: Any) -> Chain:
    from jaxtree.io.market_data.chains import read_chain

    return source if isinstance(source, Chain) else read_chain(source, **dataclasses.asdict(hints))


def _of_chain(
    name: str, source: str, chain: Chain | None, error: str | None, unread: list[str]
) -> Iterator[_Offer]:
    def fit() -> Quoted:
        from jaxtree.calibration.surface.fit import fit_surface

        assert chain is not None
        found = fit_surface(chain)
        return Quoted(source, found, date=found.date)

    if chain is None:
        unread.append(str(error) if source in str(error) else f"{source}: {error}")
    else:
        yield _Offer(name, source, _CHAIN, fit)
