"""The [simall] and [hl] sections."""

from dataclasses import dataclass


@dataclass(frozen=True)
class SimallSection:
    pass


@dataclass(frozen=True)
class HlSection:
    pass
