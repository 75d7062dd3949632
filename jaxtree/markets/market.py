"""What all markets have in common."""

import abc
from typing import ClassVar

from jaxtree.core.values import Value


class Market(Value):
    """A law for the prices of one or more assets, and a rate to discount at."""

    has_periods: ClassVar[bool] = False
    """Whether prices move once a period, and not continuously."""

    @property
    @abc.abstractmethod
    def assets(self) -> int: ...
