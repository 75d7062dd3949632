"""What all markets have in common."""

import abc

from jaxtree.core.values import Value


class Market(Value):
    """A law for the prices of one or more assets, and a rate to discount at."""

    @property
    @abc.abstractmethod
    def assets(self) -> int: ...
