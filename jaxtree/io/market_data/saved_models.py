"""What the file of a fitted model has, beside what that of a surface has (`saved_surfaces.py`)."""

import math
from typing import Any

import numpy as np

from jaxtree.calibration.surface.report import FittedModel
from jaxtree.io.market_data.saved_fits import Format
from jaxtree.markets.heston import Heston
from jaxtree.markets.jump_diffusion import JumpDiffusion
from jaxtree.markets.jumps import KouJumps, MertonJumps
from jaxtree.markets.local_stochastic_vol import LocalStochasticVol
from jaxtree.markets.local_vol import LocalVol
from jaxtree.markets.one_asset import OneAsset

FORMAT = Format("jaxtree-model", 1, "a model of `jaxtree imply --all`")


def content_of(market: Any, fitted: FittedModel) -> dict[str, object]:
    """JSON has no infinity, so such an error is null."""
    errors = {k: e if math.isfinite(e) else None for k, e in fitted["standard_errors"].items()}
    content: dict[str, object] = {"fitted_model": {**fitted, "standard_errors": errors}}
    if (process := market.variance_process) is not None:
        content["heston"] = {name: float(value) for name, value in process._asdict().items()}
    else:
        content["vol"] = float(market.vol)
    if (jumps := market.random_jumps) is not None:
        content["jumps"] = {name: float(value) for name, value in vars(jumps).items()}
    if isinstance(market, LocalVol) and np.all(market.levels == market.levels[0]):
        content["levels"] = market.levels[0].tolist()
    return content


def market_in(content: dict[str, Any], carry: dict[str, Any], table: LocalVol | None) -> OneAsset:
    if table is not None:
        return LocalStochasticVol(table, **content["heston"])
    jumps: Any = content.get("jumps")
    jumps = jumps and (KouJumps if "up_prob" in jumps else MertonJumps)(**jumps)
    if "heston" in content:
        return Heston(content["spot"], **content["heston"], **carry, jumps=jumps)
    return JumpDiffusion(content["spot"], content["vol"], jumps, **carry)


def report_in(content: dict[str, Any]) -> FittedModel | None:
    if content["format"] != FORMAT.name:
        return None
    fitted = {name: content["fitted_model"][name] for name in FittedModel.__annotations__}
    errors = dict(fitted["standard_errors"]).items()
    fitted["standard_errors"] = {name: math.inf if e is None else e for name, e in errors}
    return FittedModel(**fitted)
