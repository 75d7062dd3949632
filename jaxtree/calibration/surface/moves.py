"""What a report says of a fit's events and clock."""

from collections.abc import Iterator

import numpy as np

from jaxtree.calibration.black import black_time_values
from jaxtree.calibration.black_vols import model_vols
from jaxtree.calibration.chains.listing import Listing
from jaxtree.calibration.forwards.carry import Carry
from jaxtree.calibration.surface.report import ImpliedEvent, SurfaceReport
from jaxtree.calibration.surface.timing import Timing
from jaxtree.core.host import on_device
from jaxtree.core.rules import on_host
from jaxtree.core.values import updated
from jaxtree.markets.events import JumpLaw
from jaxtree.markets.local_vol import LocalVol


def with_timing(report: SurfaceReport, market: LocalVol, timing: Timing) -> SurfaceReport:
    return report._replace(
        notes=(*report.notes, *timing.notes),
        events=tuple(_implied_events(market, timing, report.listing)),
        closed_weight=1.0 if timing.days is None else timing.closed_weight,
    )


def _implied_events(market: LocalVol, timing: Timing, listing: Listing) -> Iterator[ImpliedEvent]:
    if market.events is None:
        return
    events = on_host(market.events)
    rows = np.searchsorted(listing.maturity + 1e-12, events.times)
    lives, law = listing.maturity[rows], JumpLaw.of(events.moves, events.separation, events.up_prob)
    calm = updated(market, events=updated(market.events, moves=on_device(0 * events.moves)))
    with_them, without = (model_vols(m, Carry.of(m).forward(lives), lives) for m in (market, calm))
    width = np.sqrt(np.maximum(law.variance, 1e-20))
    straddles = (p * (abs(f - 1) + 2 * f * black_time_values(1 / f, width)) for p, f in law.peaks)  # type: ignore[arg-type]
    columns = {
        "date": [event.date for event in timing.events[: len(rows)]],
        "time": events.times,
        "move": events.moves,
        "mean_move": sum(straddles),
        "separation": events.separation,
        "up_prob": events.up_prob,
        "expiry": listing.expiry[rows],
        "vol": with_them,
        "ex_event_vol": without,
    }
    for row in zip(*(np.asarray(column).tolist() for column in columns.values()), strict=True):
        yield ImpliedEvent(**dict(zip(columns, row, strict=True)))
