"""The method that a batch of deals names."""

import dataclasses

from jaxtree.contracts.option import Option
from jaxtree.io.batch import Batch
from jaxtree.markets.market import Market
from jaxtree.method import Method
from jaxtree.pricing.defaults import default_method
from jaxtree.scenario.count_lattice import CountLattice
from jaxtree.scenario.full_tree import FullTree

METHODS: dict[str, type[Method]] = {method.name: method for method in (FullTree, CountLattice)}


def build_method(batch: Batch, option: Option, market: Market, force: bool) -> Method:
    name = batch.setting("method", None)
    method = default_method(option, market) if name is None else METHODS[name]()
    return dataclasses.replace(method, force=True) if force else method
