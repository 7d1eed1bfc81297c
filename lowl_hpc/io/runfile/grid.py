"""The [grid] section."""

from dataclasses import dataclass


@dataclass(frozen=True)
class GridSection:
    pass
